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
	catalog := strings.NewReplacer("resources: {", "resources: {sent: {kind: counter, unit: GB}, ", "charges:", "charges:\n      - {name: sent, resource: sent, price: 1}").
		Replace(contract("1", "acme: {plan: p, start: 2026-01-01}"))
	w := newWorld(t, "2026-02-02", catalog)
	reading := func(when, quantity string) {
		w.Send(usage.Record{TimeMs: at(when).UnixMilli(), Account: "acme", Resource: "sent", Quantity: quantity})
	}
	prune := func(wantDeleted uint64, wantHeld string) {
		t.Helper()
		if p := must(
			w.Invoicing.Prune(t.Context(), "acme", retentionMs),
		); p.Deleted != wantDeleted ||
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
	if err := w.Submitter.NewSubmission().
		Add(t.Context(), &usage.Record{TimeMs: at("2026-01-12").UnixMilli(), Account: "acme", Resource: "calls", Quantity: "1", ID: "x"}); err == nil {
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
	_, asking := must(
		w.Usage.Read(t.Context(), "acme"),
	).Source(t.Context(), "acme")(
		timeline.Query{Resource: "calls", Span: w.book("acme").Invoices[0].Span()},
	)
	if !errors.Is(voiding, errs.ErrConflict) || correcting == nil || !errors.Is(asking, query.ErrPruned) {
		t.Errorf("voiding: %v; correcting: %v; asking: %v", voiding, correcting, asking)
	}
}
