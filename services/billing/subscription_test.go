package billing_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/services/billing"
)

// subscription returns a catalog in which acme has an entry.
func subscription(entry string) string {
	return `
resources: {calls: {kind: amount, unit: call}}
plans:
  annual: {currency: USD, cycle: year, fee: 365}
  monthly: {currency: USD, fee: 40}
  euro: {currency: EUR, fee: 30, charges: [{name: calls, resource: calls, price: 2}]}
  metered: {currency: USD, fee: 31, charges: [{name: calls, resource: calls, price: 1}]}
  upfront: {currency: USD, fee: 31, fee_timing: advance, charges: [{name: calls, resource: calls, price: 1}]}
accounts:
  acme: {` + entry + `}`
}

func TestAYearlyPlanChangesToAMonthlyOneAtTheYearsEnd(t *testing.T) {
	w := newWorld(t, "2026-05-02", subscription("plan: annual, start: 2025-03-01"))
	w.ApplyCatalog(subscription("plan: annual, start: 2025-03-01, changes: [{from: 2026-03-01, plan: monthly}]"))
	w.close(invoicing.CloseOptions{})
	w.expect("acme",
		"cycle issued 03-01..03-01 fee=365.00",
		"cycle issued 03-01..04-01 fee=40.00",
		"cycle issued 04-01..05-01 fee=40.00")
}

func TestLateUsageIsBilledInTheCurrencyAndAtTheTaxOfItsCycle(t *testing.T) {
	w := newWorld(t, "2026-01-01", subscription(
		"plan: metered, start: 2026-01-01, tax: 10, changes: [{from: 2026-01-11, plan: euro}, {from: 2026-02-10, "+
			"tax: 20}]"))
	w.SetClock(at("2026-01-12"))
	w.close(invoicing.CloseOptions{})
	w.call("acme", "2026-01-05", "5")
	w.call("acme", "2026-01-11", "5")
	w.SetClock(at("2026-02-12"))
	w.close(invoicing.CloseOptions{})
	w.expect("acme",
		"cycle issued 01-01..01-11 fee=10.00 tax=1.00",
		"cycle issued 01-11..02-11 fee=30.00 calls=10.00 tax=8.00",
		"supplement issued 01-01..01-11 calls#1=5.00 tax#1=0.50")
	w.expectAudit()
}

func TestADraftShowsAnAdjustmentInACurrencyThatWillReturn(t *testing.T) {
	w := newWorld(t, "2026-01-01", subscription("plan: metered, start: 2026-01-01, "+
		"changes: [{from: 2026-01-11, plan: euro}, {from: 2026-01-21, plan: metered}]"))
	w.SetClock(at("2026-01-12"))
	w.close(invoicing.CloseOptions{})
	w.call("acme", "2026-01-05", "5")
	draft := must(w.session().Show(t.Context(), "acme", "draft@USD"))
	if got, want := describe(&draft.Invoice), "supplement draft 01-01..01-11 calls#1=5.00"; got != want {
		t.Errorf("the draft is %q, want %q", got, want)
	}
}

func TestAFeeInAdvanceIsBilledWhenItsCycleStartsAndACutIsSettled(t *testing.T) {
	const entry = "plan: upfront, start: 2026-01-01, tax: 10, credits: [{name: gift, amount: 50}]"
	w := newWorld(t, "2026-01-01", subscription(entry))
	w.Start(billing.Run)
	w.Start(billing.Run)
	want := []string{"advance issued 01-01..02-01 fee=31.00 tax=3.10 [gift 34.10]"}
	w.expect("acme", want...)

	// January's usage draws on the credit before February's fee does, though it is invoiced after it.
	w.call("acme", "2026-01-01", "10")
	w.SetClock(at("2026-02-01"))
	want = append(want, "advance issued 02-01..03-01 fee=31.00 tax=3.10 [gift 4.90]")
	w.expect("acme", want...)
	w.SetClock(at("2026-02-02"))
	want = append(want, "cycle issued 01-01..02-01 fee=31.00 calls=10.00 tax=4.10 "+
		"fee, billed in advance on invoice 1=-31.00 tax, billed in advance on invoice 1=-3.10 [gift -34.10] [gift "+
		"45.10]")
	w.expect("acme", want...)
	if _, err := w.Invoicing.Void(t.Context(), "acme", 1, "too late", "test"); !errors.Is(err, errs.ErrConflict) {
		t.Errorf("voiding a settled advance gave %v", err)
	}

	w.ApplyCatalog(subscription(entry + ", end: 2026-02-15"))
	w.SetClock(at("2026-02-16"))
	want = append(want, "cycle issued 02-01..02-15 fee=15.50 tax=1.55 "+
		"fee, billed in advance on invoice 2=-31.00 tax, billed in advance on invoice 2=-3.10 [gift -4.90] [gift 4.90]")
	w.expect("acme", want...)
	w.expectAudit()
	for line, note := range map[string]string{"1": "1/2 of a cycle", "3": "invoice 2 billed in advance"} {
		e := must(w.session().Explain(t.Context(), invoicing.Question{Account: "acme", Invoice: "4", Line: line}))
		if !strings.Contains(e.Note, note) {
			t.Errorf("line %s is explained as %q", line, e.Note)
		}
	}
}

func TestAnAdvanceIsReissuedOnlyWhenAskedAndRefundedIfItsCycleNeverComes(t *testing.T) {
	const entry = "plan: upfront, start: 2026-01-01"
	w := newWorld(t, "2026-01-02", subscription(entry))
	w.close(invoicing.CloseOptions{})
	must(w.Invoicing.Void(t.Context(), "acme", 1, "no discount", "test"))
	w.ApplyCatalog(subscription(entry + ", discounts: [{name: launch, amount: 11}]"))
	w.close(invoicing.CloseOptions{})
	issued := len(w.book("acme").Invoices)
	if issued != 2 {
		t.Fatalf("the ledger has %d documents before the reissue", issued)
	}
	must(w.session().Reissue(t.Context(), "acme", 1, "test"))
	w.Start(billing.Run)
	w.ApplyCatalog(subscription(entry + ", pauses: [{from: 2026-01-01, until: 2026-06-01}]"))
	w.SetClock(at("2026-01-03"))
	w.expect("acme",
		"advance void 01-01..02-01 fee=31.00",
		"credit_note issued 01-01..02-01 fee=-31.00",
		"advance issued 01-01..02-01 fee=31.00 launch=-11.00",
		"supplement issued 01-01..02-01 fee, billed in advance on invoice 3=-31.00 "+
			"launch, billed in advance on invoice 3=11.00")
	open := w.book("acme").OpenAdvances()
	if len(open) > 0 {
		t.Errorf("%s is still open", open[0].Name())
	}
}

func TestUsageInAPauseIsKeptAndBilledOnceThePauseIsTakenBack(t *testing.T) {
	const entry = "plan: metered, start: 2026-01-01, discounts: [{name: goodwill, amount: 1}], pauses: "
	const long = "{from: 2026-02-01, until: 2026-03-11}"
	w := newWorld(t, "2026-04-02", subscription(entry+"[{from: 2026-01-11, until: 2026-01-21}, "+long+"]"))
	for _, day := range []string{"2026-01-05", "2026-01-15", "2026-01-25", "2026-02-15", "2026-03-15"} {
		w.call("acme", day, "5")
	}
	w.close(invoicing.CloseOptions{})
	want := []string{
		"cycle issued 01-01..02-01 fee=21.00 calls=10.00 goodwill=-1.00",
		"cycle issued 03-11..04-01 fee=21.00 calls=5.00 goodwill=-1.00",
	}
	w.expect("acme", want...)
	expectUnbilled := func(records uint64) {
		t.Helper()
		for _, unbilled := range must(w.Status.Read(t.Context())).UnbilledUsage {
			if !strings.Contains(unbilled.Reason, "pause") {
				t.Errorf("unbilled: %+v", unbilled)
			}
			records -= unbilled.Records
		}
		if records != 0 {
			t.Errorf("the count of unbilled records is off by %d", int64(records))
		}
	}
	expectUnbilled(2)

	w.SetClock(at("2026-05-20"))
	pruning := must(w.Invoicing.Prune(t.Context(), "acme", 35*timeline.Day))
	left := must(w.Store.ListRecords(t.Context(), store.RecordFilter{Account: "acme"}, 0, 10))
	if !pruning.Final.Equal(at("2026-04-01")) || pruning.Deleted != 3 || len(left) != 2 {
		t.Fatalf("pruning gave %+v, and left %d records", pruning, len(left))
	}
	expectUnbilled(2)

	w.ApplyCatalog(subscription(entry + "[" + long + "]"))
	w.close(invoicing.CloseOptions{})
	w.expect("acme", append(want,
		"cycle issued 01-11..01-21 fee=10.00 calls=5.00",
		"cycle issued 04-01..05-01 fee=31.00 goodwill=-1.00")...)
	expectUnbilled(1)
	pauses := w.book("acme").Invoice(1).Pauses
	if len(pauses) != 1 || !pauses[0].End.Equal(at("2026-01-21")) {
		t.Errorf("the first invoice shows the pauses %v", pauses)
	}
}
