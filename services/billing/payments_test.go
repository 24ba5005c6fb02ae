package billing_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	files "github.com/headroom-metering/headroom/internal/billing/export"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

func (w *world) pay(account string, number int, amount, reference string) error {
	_, err := w.Invoicing.RecordPayment(w.t.Context(), account, number,
		ledger.Payment{Amount: money(amount), Reference: reference, By: "test"})
	return err
}

func (w *world) credit(account string, number int, amount string) (*ledger.Invoice, error) {
	return w.session().IssueCreditNote(w.t.Context(), account, number,
		invoicing.CreditOrder{Amount: money(amount), Reason: "goodwill", By: "test"})
}

func (w *world) is(got, want error) {
	w.t.Helper()
	if !errors.Is(got, want) {
		w.t.Fatalf("got the error %v, want %v", got, want)
	}
}

func (w *world) same(got, want string) {
	w.t.Helper()
	if got != want {
		w.t.Fatalf("got\n%s\nwant\n%s", got, want)
	}
}

// expectBalances compares each document's status, due and outstanding.
func (w *world) expectBalances(account, want string) {
	w.t.Helper()
	var got []string
	for _, i := range w.book(account).Invoices {
		got = append(got, fmt.Sprint(i.Status, " ", i.Due, " ", i.Outstanding))
	}
	w.same(strings.Join(got, "; "), want)
}

func (w *world) eventTypes(account string) string {
	var types []string
	ids := map[string]bool{}
	w.is(bus.Replay(w.t.Context(), w.Bus, bus.Invoices.Subject(account), 0, func(s bus.Stored[ledger.Event]) error {
		types = append(types, strings.TrimPrefix(s.Type, "headroom.invoice."))
		ids[s.ID] = true
		return nil
	}), nil)
	if len(ids) != len(types) {
		w.t.Fatalf("%d events have %d ids", len(types), len(ids))
	}
	return strings.Join(types, " ")
}

func TestPaymentsRefundsAndReversalsLeaveNoMoneyUnaccounted(t *testing.T) {
	w := newWorld(t, "2025-02-02", `issuer: {name: Nimbus, iban: DE89370400440532013000}`+contract("1",
		`acme: {plan: p, start: 2025-01-01, payment_terms: 14, timezone: Asia/Tokyo, billing: {name: Acme KK}},
  late: {plan: p, start: 2025-01-01, end: 2025-02-01, payment_terms: 0}`))
	w.SetClock(at("2025-02-02T16:00")) // the 3rd in Tokyo
	w.close(invoicing.CloseOptions{})
	w.ApplyCatalog(contract("1", `acme: {plan: p, start: 2025-01-01}`))
	first := w.book("acme").Invoice(1)
	w.same(fmt.Sprint(first.DocumentNumber, first.Issuer.IBAN, first.Customer.Name, first.DueDate),
		"acme/1DE89370400440532013000Acme KK2025-02-17")

	w.is(w.pay("acme", 1, "10", "a"), nil)
	w.is(w.pay("acme", 1, "10.00", "a"), nil)
	w.is(w.pay("acme", 1, "11", "a"), errs.ErrConflict)
	w.is(w.pay("acme", 1, "0.001", ""), errs.ErrInvalid)
	w.is(w.pay("acme", 1, "0", ""), errs.ErrInvalid)
	w.is(w.pay("acme", 1, "-1", ""), errs.ErrConflict)
	w.is(w.pay("acme", 2, "1", ""), errs.ErrNotFound)
	w.expectBalances("acme", "issued 31.00 21.00")

	overdue := func(when, fromAccount string) (names []string) {
		filter := ledger.Filter{OverdueAt: at(when)}
		for _, invoice := range must(w.Invoicing.Index.Find(t.Context(), filter, fromAccount, 0, 10)) {
			names = append(names, invoice.Name()+" "+invoice.Outstanding.String())
		}
		return names
	}
	w.same(fmt.Sprint(overdue("2025-02-17T14:59", ""), overdue("2025-02-17T15:00", ""), overdue("2025-03-01", "b")),
		"[late/1 31.00] [acme/1 21.00 late/1 31.00] [late/1 31.00]")
	w.same(fmt.Sprint(must(w.Invoicing.Index.Receivables(t.Context(), at("2025-03-10"), "", "", 0, 10))),
		"[{acme USD 1 21.00 0.00 0.00 21.00 21.00 0.00 0.00 0.00} {late USD 1 31.00 0.00 0.00 31.00 0.00 31.00 0.00 "+
			"0.00}]")

	w.is(w.pay("acme", 1, "25", "b"), nil)
	w.expectBalances("acme", "paid 31.00 -4.00")
	w.is(w.pay("acme", 1, "-5", "c"), errs.ErrConflict)
	w.is(w.pay("acme", 1, "-4", "c"), nil)
	bounced := ledger.Payment{Amount: money("-10"), Reference: "a", Reversal: true}
	must(w.Invoicing.RecordPayment(t.Context(), "acme", 1, bounced))
	w.expectBalances("acme", "issued 31.00 10.00")
	must(w.Invoicing.MarkPaid(t.Context(), "acme", 1, "d", "test"))
	must(w.Invoicing.Void(t.Context(), "acme", 1, "a free month", "test"))
	w.expectBalances("acme", "void 31.00 -31.00; issued -31.00 0.00")
	revenue := must(ledger.Revenues(t.Context(), w.Bus))[0]
	w.same(fmt.Sprint(revenue.Paid, revenue.Outstanding), "0.00 0.00")
	w.is(w.pay("acme", 1, "1", ""), errs.ErrConflict)
	w.is(w.pay("acme", 2, "-31", ""), errs.ErrConflict)
	w.is(w.pay("acme", 1, "-31", ""), nil)
	w.same(w.eventTypes("acme"), "issued payment paid payment payment paid voided payment")
	w.same(fmt.Sprint(overdue("2026-01-01", "")), "[late/1 31.00]")
}

func TestCreditNotesGiveBackNoMoreThanWasBilledAndAreNeverBilledAgain(t *testing.T) {
	const catalog = `
resources: {calls: {kind: amount}}
plans:
  p: {currency: USD, fee: 31, charges: [{name: calls, resource: calls, price: 1}]}
  ahead: {currency: USD, fee: 28, fee_timing: advance}
accounts:
  taxed: {plan: p, start: 2025-01-01, end: 2025-02-01, tax: 7.7}
  gifted: {plan: p, start: 2025-01-01, end: 2025-02-01, credits: [{name: gift, amount: 25}]}
  ahead: {plan: ahead, start: 2025-02-01, credits: [{name: gift, amount: 100}]}
  lapsing: {plan: ahead, start: 2025-02-01}`
	w := newWorld(t, "2025-02-02", catalog)
	w.close(invoicing.CloseOptions{})

	// Each rounded by itself, the parts would have 2.40 of tax.
	var taxes []string
	for _, amount := range []string{"10.33", "10.33", "10.34"} {
		taxes = append(taxes, must(w.credit("taxed", 1, amount)).Tax().String())
	}
	w.same(fmt.Sprint(w.book("taxed").Invoice(1).Tax(), taxes), "2.39 [-0.80 -0.79 -0.80]")
	_, err := w.credit("taxed", 1, "0.01")
	w.is(err, errs.ErrConflict)
	_, err = w.credit("taxed", 2, "1")
	w.is(err, errs.ErrConflict)
	w.call("taxed", "2025-01-10", "10")

	// What is due goes first. The rest returns to the credit, and is not paid out.
	order := invoicing.CreditOrder{Amount: money("10"), Reason: "goodwill", RequestID: "one"}
	for range 2 {
		must(w.session().IssueCreditNote(t.Context(), "gifted", 1, order))
	}
	w.expectBalances("gifted", "paid 6.00 0.00; issued -6.00 0.00")
	w.same(must(w.Invoicing.Credits(t.Context(), "gifted"))[0].Left.String(), "4.00")

	must(w.credit("ahead", 1, "8"))
	must(w.credit("lapsing", 1, "8"))
	edited := strings.Replace(catalog, "lapsing: {plan: ahead, start: 2025-02-01}",
		"lapsing: {plan: ahead, start: 2025-01-01, end: 2025-02-01, overrides: {fee: 0}}", 1)
	w.ApplyCatalog(edited)
	w.SetClock(at("2025-03-01T01:00"))
	w.close(invoicing.CloseOptions{Adjust: true})
	w.expectAudit()
	w.expectBalances("taxed",
		"paid 33.39 0.00; issued -11.13 0.00; issued -11.12 0.00; issued -11.14 0.00; issued 10.77 10.77")
	w.expectBalances("ahead", "paid 0.00 0.00; issued 0.00 0.00; issued 0.00 0.00; issued 0.00 0.00")
	w.same(must(w.Invoicing.Credits(t.Context(), "ahead"))[0].Left.String(), "52.00")
	w.expectBalances("lapsing", "issued 28.00 20.00; issued -8.00 0.00; issued -20.00 -20.00")
	_, err = w.credit("ahead", 1, "1")
	w.is(err, errs.ErrConflict)
	w.same(w.book("ahead").Creditable(w.book("ahead").Invoice(3)).String(), "20.00")

	note := must(w.Invoicing.Void(t.Context(), "gifted", 1, "a free month", "test"))
	w.same(describe(note), "credit_note issued 01-01..02-01 fee=-31.00 Credit for invoice gifted/1=10.00 "+
		"[gift -25.00] [gift 4.00]")
	w.expectBalances("gifted", "void 6.00 0.00; issued -6.00 0.00; issued 0.00 0.00")
	w.same(must(w.Invoicing.Credits(t.Context(), "gifted"))[0].Left.String(), "25.00")
}

func TestWhatIsOwedBackPaysTheNextInvoicesOnceThroughVoids(t *testing.T) {
	w := newWorld(t, "2025-01-15", contract("1", `acme: {plan: p, start: 2025-01-01, negative_due: carry}`))
	order := invoicing.ChargeOrder{Title: "Apology", Amount: money("-71"), RequestID: "one"}
	for range 2 {
		must(w.session().AddCharge(t.Context(), "acme", order))
	}
	w.SetClock(at("2025-02-02"))
	w.close(invoicing.CloseOptions{})
	draft := must(w.session().Show(t.Context(), "acme", "draft"))
	w.same(fmt.Sprint(draft.Payments[0].Carried, draft.DueDate), "12025-03-31")
	w.SetClock(at("2025-03-02"))
	w.close(invoicing.CloseOptions{})
	w.expectBalances("acme", "issued -40.00 -9.00; paid 31.00 0.00")

	must(w.Invoicing.Void(t.Context(), "acme", 2, "wrong address", "test"))
	must(w.session().Reissue(t.Context(), "acme", 2, "test"))
	w.expectBalances("acme", "paid -40.00 0.00; void 31.00 -9.00; issued -31.00 0.00; paid 31.00 0.00")

	// The apology moves to the reissued invoice, which takes on the debt that this leaves on the void one.
	must(w.Invoicing.Void(t.Context(), "acme", 1, "wrong address", "test"))
	must(w.session().Reissue(t.Context(), "acme", 1, "test"))
	w.SetClock(at("2025-04-02"))
	w.close(invoicing.CloseOptions{})
	w.expectBalances("acme", "void -40.00 0.00; void 31.00 0.00; issued -31.00 0.00; paid 31.00 0.00; "+
		"issued 40.00 0.00; paid -40.00 0.00; issued 31.00 22.00")
	w.same(fmt.Sprint(must(w.Invoicing.Index.Receivables(t.Context(), w.Now(), "acme", "", 0, 10))),
		"[{acme USD 1 22.00 22.00 0.00 0.00 0.00 0.00 0.00 0.00}]")
	w.expectAudit()
}

func TestTheBooksFollowEachCloudThroughAdjustmentsAndVoids(t *testing.T) {
	w := newWorld(t, "2025-01-15", contract("1", `"=acme": {plan: p, start: 2025-01-01, tax: 10}`))
	call := func(when, cloud, quantity string) {
		w.Send(usage.Record{
			TimeMs: at(when).UnixMilli(), Account: "=acme", Resource: "calls", Cloud: cloud, Quantity: quantity,
			ID: when + cloud,
		})
	}
	revenue := func(period invoicing.Period) string {
		return fmt.Sprint(must(w.Invoicing.MonthlyRevenues(t.Context(), period, ledger.Split{Plan: true, Cloud: true})))
	}
	call("2025-01-10", "aws", "5")
	w.SetClock(at("2025-02-02"))
	w.close(invoicing.CloseOptions{})
	for _, cloud := range []string{"@gcp", "aws"} {
		call("2025-01-11", cloud, "2")
		w.close(invoicing.CloseOptions{Adjust: true})
	}
	must(w.Invoicing.Void(t.Context(), "=acme", 2, "disputed", "test"))
	w.same(revenue(invoicing.Period{}), "[{2025-01 USD p  31.00} {2025-01 USD p aws 7.00}]")
	w.SetClock(at("2025-03-02"))
	w.close(invoicing.CloseOptions{})
	w.same(revenue(invoicing.Period{To: "2025-02"}),
		"[{2025-01 USD p  31.00} {2025-01 USD p @gcp 2.00} {2025-01 USD p aws 7.00}]")
	must(w.Invoicing.Void(t.Context(), "=acme", 1, "a free month", "test"))
	w.same(revenue(invoicing.Period{}), "[{2025-02 USD p  31.00}]")

	var text strings.Builder
	w.is(files.WriteJournal(&text, must(w.Invoicing.Journal(t.Context(), invoicing.Period{From: "2025-03-02"}))), nil)
	_, rows, _ := strings.Cut(text.String(), "\n")
	w.same(rows, `2025-03-02,5,'=acme,'=acme/5,receivable,36.30,,USD,,,,Invoice
2025-03-02,5,'=acme,'=acme/5,revenue,,2.00,USD,2025-01,p,'@gcp,Invoice
2025-03-02,5,'=acme,'=acme/5,revenue,,31.00,USD,2025-02,p,,Invoice
2025-03-02,5,'=acme,'=acme/5,tax,,3.30,USD,,,,Invoice
2025-03-02,6,'=acme,'=acme/6,receivable,,44.00,USD,,,,Void of =acme/1: a free month
2025-03-02,6,'=acme,'=acme/6,revenue,31.00,,USD,2025-01,p,,Void of =acme/1: a free month
2025-03-02,6,'=acme,'=acme/6,revenue,2.00,,USD,2025-01,p,'@gcp,Void of =acme/1: a free month
2025-03-02,6,'=acme,'=acme/6,revenue,7.00,,USD,2025-01,p,aws,Void of =acme/1: a free month
2025-03-02,6,'=acme,'=acme/6,tax,4.00,,USD,,,,Void of =acme/1: a free month
`)
}

func TestAnAccountThatCannotBeRatedLeavesTheJournalWhole(t *testing.T) {
	w := newWorld(t, "2025-02-02", contract("1", `acme: {plan: p, start: 2025-01-01}`))
	w.close(invoicing.CloseOptions{})
	lost := *w.book("acme").Invoice(1)
	lost.Account = "odd"
	lost.DocumentNumber = "odd/1"
	lost.CatalogVersion = 99
	event := ledger.Event{Type: ledger.IssuedEvent, Invoice: lost}
	w.is(ledger.Append(t.Context(), w.Bus, ledger.NewBook("odd"), event), nil)
	revenues := must(w.Invoicing.MonthlyRevenues(t.Context(), invoicing.Period{}, ledger.Split{Plan: true}))
	w.same(fmt.Sprint(revenues), "[{2025-01 USD   31.00} {2025-01 USD p  31.00}]")
}
