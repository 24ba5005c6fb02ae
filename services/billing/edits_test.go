package billing_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

func TestAHoldThatIsChangedAndChangedBackLosesNoUsage(t *testing.T) {
	w := newWorld(t, later, holding("10h"))
	for day := 1; day <= 5; day++ {
		// Each pause lets the meter read what came before, and is much shorter than it lets a batch gather.
		// Any wait on the meter would make it flush the batch, and so end the case.
		const pause = 30 * time.Millisecond
		w.Send(level("acme", "2026-03-30", "0"))
		time.Sleep(pause)
		w.ApplyCatalog(holding("5m"))
		time.Sleep(pause)
		w.Send(level("acme", fmt.Sprintf("2026-03-%02d", day), "1"))
		time.Sleep(pause)
		w.ApplyCatalog(holding("10h"))
		time.Sleep(pause)
		if draft := must(w.session().Show(t.Context(), "acme", "draft")); draft.Total != money(
			fmt.Sprint(day, "0.00"),
		) {
			t.Fatalf("%d levels of 10 hours come to %s", day, draft.Total)
		}
	}
}

func TestAnOrdinaryCloseFindsAdjustmentsWhateverTheCatalogSaysNow(t *testing.T) {
	catalog := `
resources:
  calls: {kind: amount}
  vcpu: {kind: level, hold: 3h}
  units: {kind: work, formula: "vcpu + calls"}
  sent: {kind: counter}
plans:
  p:
    currency: USD
    charges:
      - {name: calls, resource: calls, price: 0}
      - {name: units, resource: units, price: 1}
      - {name: sent, resource: sent, price: 1}
accounts:
  "*": {plan: p, start: 2026-03-01, end: 2026-05-01}`
	w := newWorld(t, later, catalog)
	ofJob := func(r usage.Record, closes bool) usage.Record {
		r.Work = "job"
		r.WorkClosed = closes
		return r
	}
	w.Send(ofJob(level("hold", "2026-03-20T20:00", "10"), false),
		ofJob(record("hold", "calls", "2026-04-02", "0", "end"), true),
		ofJob(record("work", "calls", "2026-03-20", "10", "start"), false),
		ofJob(record("work", "calls", "2026-04-02", "0", "end"), true),
		record("counter", "sent", "2026-03-01", "0", "first"), record("counter", "sent", "2026-03-20", "60", "middle"),
		record("counter", "sent", "2026-04-02", "100", "last"))
	w.close(invoicing.CloseOptions{})
	lines := slices.DeleteFunc(strings.Split(catalog, "\n"), func(line string) bool {
		return strings.Contains(line, "units") || strings.Contains(line, "sent")
	})
	w.ApplyCatalog(strings.Replace(strings.Join(lines, "\n"), "3h", "15m", 1))
	// This lets the meter sum everything under the new catalog, and billing see that it has.
	w.call("another", "2026-04-30", "0")
	w.close(invoicing.CloseOptions{Adjust: true})

	w.Send(level("hold", "2026-03-20T22:00", "0"), ofJob(record("work", "calls", "2026-03-21", "5", "late"), false))
	w.void("counter", "middle")
	w.close(invoicing.CloseOptions{})
	w.expectSums("hold", "USD 20.00, due 20.00")
	w.expectSums("work", "USD 15.00, due 15.00")
	w.expectSums("counter", "USD 100.00, due 100.00")
}

func seatsAndPeak(account string) string {
	return `
resources: {calls: {kind: amount}, vcpu: {kind: level}}
plans:
  v1: &plan
    currency: USD
    charges:
      - {name: seats, resource: calls, measure: unique, field: user, price: 5}
      - {name: peak, resource: vcpu, measure: peak, price: 10}
  v2: *plan
accounts: {acme: {plan: v1, start: 2026-04-01, ` + account + `}}`
}

// sendSeatsAndPeak sends 3 users on each of some days, and a level of 4 from April on.
func (w *world) sendSeatsAndPeak(days ...string) {
	steady := level("acme", "2026-04-01", "4")
	steady.EndMs = at("2026-07-01").UnixMilli()
	w.Send(steady)
	for _, day := range days {
		for _, user := range []string{"ann", "bo", "cy"} {
			call := record("acme", "calls", day, "1", day+user)
			call.User = user
			w.Send(call)
		}
	}
}

func TestAChangeToAnIdenticalPlanMovesNoSeatsOrPeak(t *testing.T) {
	w := newWorld(t, later, seatsAndPeak("end: 2026-05-01, changes: [{from: 2026-04-11, plan: v2}]"))
	w.sendSeatsAndPeak("2026-04-25")
	w.close(invoicing.CloseOptions{})
	w.expect("acme",
		"cycle issued 04-01..05-01 seats (v1)=5.00 peak (v1)=13.33 seats (v2)=10.00 peak (v2)=26.67")
}

func TestSeatsAndPeakOfACyclesRemainderAreProrated(t *testing.T) {
	w := newWorld(t, later, seatsAndPeak("end: 2026-06-16"))
	w.sendSeatsAndPeak("2026-04-25", "2026-05-05", "2026-05-25")
	w.close(through("2026-05-01"))
	w.ApplyCatalog(seatsAndPeak("end: 2026-06-16, anchor: 2026-04-16"))
	w.close(invoicing.CloseOptions{})
	w.expect("acme",
		"cycle issued 04-01..05-01 seats=15.00 peak=40.00",
		"cycle issued 05-01..05-16 seats=7.50 peak=20.00",
		"cycle issued 05-16..06-16 seats=15.00 peak=40.00")
}

func TestStatusGoesByTheCatalogThatAnInvoiceNames(t *testing.T) {
	w := newWorld(t, later, perCall(`acme: {plan: p, start: 2026-01-01, end: 2026-02-01}`))
	w.call("acme", "2026-01-10", "10")
	w.call("acme", "2026-03-10", "100")
	w.close(invoicing.CloseOptions{})
	w.ApplyCatalog(
		strings.Replace(
			perCall(`acme: {plan: p, start: 2026-05-10}`),
			"calls: {",
			"extra: {kind: amount}, calls: {",
			1,
		),
	)
	w.Send(record("acme", "extra", "2026-01-10", "1", "new"))
	must(w.Usage.WaitAll(t.Context()))
	const want = "1 [{acme calls 1 before the subscription's start} " +
		"{acme extra 1 the catalog of its invoice lacks the resource}]"
	if s := must(w.Status.Read(t.Context())); fmt.Sprint(s.Counted, " ", s.UnbilledUsage) != want {
		t.Errorf("the status is %+v", s)
	}
}
