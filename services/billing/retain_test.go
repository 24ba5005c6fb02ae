package billing_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/services/billing"
)

func TestRetentionDropsOnlyWhatIsFinal(t *testing.T) {
	const retentionMs = 40 * timeline.Day
	catalog := strings.NewReplacer("resources: {", "resources: {sent: {kind: counter, unit: GB}, ",
		"charges:", "charges:\n      - {name: sent, resource: sent, price: 1}").
		Replace(contract("1", "acme: {plan: p, start: 2026-01-01}"))
	w := newWorld(t, "2026-02-02", catalog)
	reading := func(when, quantity string) {
		w.Send(usage.Record{TimeMs: at(when).UnixMilli(), Account: "acme", Resource: "sent", Quantity: quantity})
	}
	prune := func(wantDeleted uint64, wantHeld string) {
		t.Helper()
		if p := must(w.Invoicing.Prune(t.Context(), "acme", retentionMs)); p.Deleted != wantDeleted ||
			!strings.Contains(p.Held, wantHeld) {
			t.Fatalf("pruning gave %+v, want %d deleted and %q", p, wantDeleted, wantHeld)
		}
	}
	w.call("acme", "2025-12-31", "1000")
	first := w.call("acme", "2026-01-10", "5")
	reading("2026-01-05", "100")
	reading("2026-01-06", "110")
	w.Send(
		usage.Record{
			TimeMs:   at("2026-01-31T23:00").UnixMilli(),
			EndMs:    at("2026-02-01T01:00").UnixMilli(),
			Account:  "acme",
			Resource: "vcpu",
			Quantity: "12",
		},
	)
	w.close(invoicing.CloseOptions{})
	prune(0, "")

	w.SetClock(at("2026-03-20"))
	w.call("acme", "2026-01-11", "2")
	prune(0, "awaits an adjustment")
	late := usage.Record{TimeMs: at("2026-01-12").UnixMilli(), Account: "acme", Resource: "calls", Quantity: "1"}
	late.ID = "x"
	if err := w.Submitter.NewSubmission().Add(t.Context(), &late); err == nil {
		t.Error("a record was accepted for time past retention")
	}
	w.close(invoicing.CloseOptions{})
	w.Start(func(ctx context.Context, b *deployment.Deployment) error { return billing.Retain(ctx, b, retentionMs) })
	deploymenttest.Eventually(t, func() error {
		// What stays: the unbilled call, the counter's last reading, and the level that holds into February.
		if left := must(w.Store.ListRecords(t.Context(), store.RecordFilter{Account: "acme"}, 0, 10)); len(left) != 3 {
			return fmt.Errorf("%d records are left", len(left))
		}
		return nil
	})
	prune(0, "")

	// Later usage still builds on what was kept, and a new resolution refunds nothing.
	reading("2026-02-10", "117")
	w.ApplyCatalog("resolution: 5m" + catalog)
	w.close(invoicing.CloseOptions{Adjust: true})
	w.expect("acme",
		"cycle issued 01-01..02-01 fee=31.00 sent=10.00 calls=5.00 over=2.00",
		"cycle issued 02-01..03-01 fee=31.00 over=2.00 calls#1=2.00",
		"supplement issued 02-01..03-01 sent#2=7.00")
	w.expectAudit()
	deploymenttest.Eventually(t, func() error {
		if s := must(w.Status.Read(t.Context())); !s.Balanced || s.Counted != 6 || s.Unbilled != 1 {
			return fmt.Errorf("the status is %+v", s)
		}
		return nil
	})

	_, voiding := w.Invoicing.Void(t.Context(), "acme", 1, "a test", "test")
	_, correcting := w.Corrections.Correct(
		t.Context(),
		corrections.Correction{
			Kind:   corrections.Void,
			Reason: "a test",
			Target: corrections.Target{Account: "acme", IDs: []string{first}},
		},
		nil,
	)
	_, asking := must(w.Usage.Read(t.Context(), "acme")).Source(t.Context(), "acme")(
		timeline.Query{Resource: "calls", Span: w.book("acme").Invoices[0].Span()},
	)
	if !errors.Is(voiding, errs.ErrConflict) || correcting == nil || !errors.Is(asking, query.ErrPruned) {
		t.Errorf("voiding: %v; correcting: %v; asking: %v", voiding, correcting, asking)
	}
}

func TestRetentionKeepsWhatEachStartOfACounterGoesOnFrom(t *testing.T) {
	w := newWorld(t, "2026-02-02", `
resources: {sent: {kind: counter, unit: GB}}
plans: {p: {currency: USD, charges: [{name: sent, resource: sent, price: 1}]}}
accounts: {acme: {plan: p, start: 2026-01-01}}`)
	reading := func(started, when, quantity string) {
		stream := usage.Stream{StartNs: uint64(at(started).UnixNano()), FromZero: started[:10] == when[:10]}
		w.Send(usage.Record{
			TimeMs: at(when).UnixMilli(), Account: "acme", Resource: "sent", Quantity: quantity,
			Source: stream.Source(),
		})
	}
	reading("2026-01-05", "2026-01-05T00:30", "100")
	reading("2026-01-05", "2026-01-06", "110")
	reading("2026-01-07", "2026-01-07T00:30", "5")
	reading("2026-01-07", "2026-01-08", "6")
	w.close(invoicing.CloseOptions{})
	w.SetClock(at("2026-03-20"))
	if pruned := must(w.Invoicing.Prune(t.Context(), "acme", 40*timeline.Day)); pruned.Deleted != 2 {
		t.Fatalf("pruning gave %+v", pruned)
	}
	reading("2026-01-05", "2026-02-10", "130")
	reading("2026-01-07", "2026-02-11", "9")
	w.close(invoicing.CloseOptions{})
	w.expect("acme", "cycle issued 01-01..02-01 sent=116.00", "cycle issued 02-01..03-01 sent=23.00")
	w.expectAudit()
}

func TestRetentionKeepsUnbilledRecords(t *testing.T) {
	catalog := perCall(`acme: {plan: p, start: 2026-03-01, end: 2026-04-01}`)
	w := newWorld(t, later, strings.Replace(catalog, "calls: {", "extra: {kind: amount}, calls: {", 1))
	w.Send(record("acme", "extra", "2026-03-05", "5", "a"), record("acme", "extra", "2026-03-06", "5", "b"))
	w.call("acme", "2026-03-05", "1")
	w.ApplyCatalog(catalog)
	w.close(invoicing.CloseOptions{})
	for _, wantDeleted := range []uint64{1, 0} {
		if p := w.prune("acme"); p.Deleted != wantDeleted {
			t.Errorf("pruning gave %+v, want %d deleted", p, wantDeleted)
		}
	}
	left := must(w.Store.ListRecords(t.Context(), store.RecordFilter{}, 0, 10))
	if s := must(w.Status.Read(t.Context())); len(left) != 2 || !s.Balanced || s.Unbilled != 2 || s.Counted != 1 {
		t.Errorf("%d records are left, and the status is %+v", len(left), s)
	}
}

func TestRetentionWaitsForAnEarlierCycleThatIsVoid(t *testing.T) {
	w := newWorld(t, later, `
resources: {sent: {kind: counter}}
plans: {p: {currency: USD, charges: [{name: sent, resource: sent, price: 1}]}}
accounts: {acme: {plan: p, start: 2026-03-01, end: 2026-05-01}}`)
	w.Send(record("acme", "sent", "2026-03-01", "0", ""), record("acme", "sent", "2026-04-02", "100", ""))
	w.close(invoicing.CloseOptions{})
	must(w.Invoicing.Void(t.Context(), "acme", 1, "disputed", "test"))
	if p := w.prune("acme"); !p.Final.IsZero() || !strings.Contains(p.Held, "acme/2") {
		t.Errorf("pruning gave %+v", p)
	}
	w.Send(record("acme", "sent", "2026-03-20", "60", ""))
	must(w.session().Reissue(t.Context(), "acme", 1, "test"))
	w.close(invoicing.CloseOptions{})
	w.expectSums("acme", "USD 100.00, due 100.00")

	// Once both are final, a reading from before them would still change the first.
	if p := w.prune("acme"); !p.Final.Equal(at("2026-05-01")) {
		t.Errorf("pruning gave %+v", p)
	}
	if err := w.Submitter.NewSubmission().
		Add(t.Context(), new(record("acme", "sent", "2026-02-20", "0", ""))); err == nil {
		t.Error("a reading from before the final cycles was accepted")
	}
}
