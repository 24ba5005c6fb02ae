package billing_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/services/billing"
)

func TestCreditKeepsItsCurrency(t *testing.T) {
	catalog := func(plan, stated string) string {
		return `
resources: {calls: {kind: amount}}
plans: {yen: {currency: JPY, fee: 4500}, dollar: {currency: USD, fee: 30}}
accounts: {acme: {plan: ` + plan + `, start: 2026-03-01, credits: [{name: bought, amount: 10000` + stated + `}]}}`
	}
	w := newWorld(t, later, catalog("yen", ""))
	w.close(through("2026-04-01"))
	w.ApplyCatalog(catalog("dollar", ""))
	w.close(through("2026-05-01"))
	w.expectSums("acme", "JPY 4500, due 0; USD 30.00, due 30.00")
	// Another process has only what is stored to go by.
	w.Deployment = w.Connect()
	w.expectCredit("acme", "JPY 5500")
	_, _, err := w.Terms.Apply(t.Context(), "catalog.yaml", []byte(catalog("dollar", ", currency: USD")), "test")
	if !errors.Is(err, errs.ErrInvalid) || !strings.Contains(err.Error(), "is in JPY") {
		t.Errorf("stating another currency gave %v", err)
	}
}

func TestCreditPaysLateUsageFromBeforeItExpired(t *testing.T) {
	w := newWorld(t, later, perCall(`acme: {plan: p, start: 2026-03-01, end: 2026-04-01,
		credits: [{name: promo, amount: 50, expires: 2026-03-16}, {name: bought, amount: 100}]}`))
	w.call("acme", "2026-03-10", "20")
	w.call("acme", "2026-03-20", "100")
	w.close(invoicing.CloseOptions{})
	w.call("acme", "2026-03-12", "25")
	w.close(invoicing.CloseOptions{})
	w.expectSums("acme", "USD 145.00, due 0.00")
	w.expectCredit("acme", "USD 5.00", "USD 0.00")
}

func TestExpiredCreditPaysNoLaterUsageAfterACorrection(t *testing.T) {
	w := newWorld(t, later, perCall(`acme: {plan: p, start: 2026-03-01, end: 2026-04-01,
		credits: [{name: trial, amount: 100, expires: 2026-03-10}]}`))
	early := w.call("acme", "2026-03-05", "60")
	w.call("acme", "2026-03-20", "40")
	w.close(invoicing.CloseOptions{})
	w.void("acme", early)
	finding := must(w.session().Audit(t.Context(), "acme")).Findings[0]
	if got := fmt.Sprint(finding.Verdict, " ", finding.RatedDue,
		finding.Prepaid); got != "awaiting_adjustment 40.00 [{trial -60.00 1}]" {
		t.Errorf("the audit finds %s", got)
	}
	w.close(invoicing.CloseOptions{})
	w.expectSums("acme", "USD 40.00, due 40.00")
	w.expectCredit("acme", "USD 100.00")
}

func TestDraftsShareTheCreditInOrderOfTime(t *testing.T) {
	w := newWorld(t, later, perCall(`acme: {plan: p, start: 2026-03-01, end: 2026-05-01,
		credits: [{name: prepaid, amount: 100}]}`))
	w.call("acme", "2026-03-05", "100")
	w.call("acme", "2026-04-05", "100")
	drafts := must(w.session().List(t.Context(), []string{"acme"}, ledger.Draft))[0]
	alone := must(w.session().Show(t.Context(), "acme", "draft@2026-04-01"))
	if got := fmt.Sprint(drafts[0].Due, drafts[1].Due, alone.Due); got != "0.00 100.00 100.00" {
		t.Errorf("due on March, on April, and on April shown alone: %s", got)
	}
	w.close(invoicing.CloseOptions{})
	w.expect("acme", "cycle issued 03-01..04-01 calls=100.00 [prepaid 100.00]",
		"cycle issued 04-01..05-01 calls=100.00")
}

func TestAFeeAccruesAtTheStartAndAMinimumAtTheEnd(t *testing.T) {
	w := newWorld(t, later, `
resources: {calls: {kind: amount}}
plans: {p: {currency: USD, fee: 10, minimum: 100, charges: [{name: calls, resource: calls, price: 1}]}}
accounts:
  acme: {plan: p, start: 2026-03-01, end: 2026-04-01, tax: 10, credits: [
    {name: early, amount: 500, expires: 2026-03-10},
    {name: middle, amount: 500, from: 2026-03-10, expires: 2026-03-31},
    {name: late, amount: 500, from: 2026-03-31}]}`)
	w.call("acme", "2026-03-09T23:59", "5")
	w.call("acme", "2026-03-10", "20")
	w.close(invoicing.CloseOptions{})
	w.expectCredit("acme", "USD 483.50", "USD 478.00", "USD 428.50")
}

func TestAnEditOfCreditsIsPreviewedAndThenBilled(t *testing.T) {
	const account = `acme: {plan: p, start: 2026-03-01, end: %s, credits: [%s]}`
	w := newWorld(t, later, perCall(fmt.Sprintf(account, "2026-04-01", "{name: prepaid, amount: 100}")))
	w.call("acme", "2026-03-05", "120")
	w.close(invoicing.CloseOptions{})
	next := perCall(fmt.Sprintf(account, "2026-03-20", "{name: prepaid, amount: 70}, {name: more, amount: 500}"))
	proposal := must(w.Terms.Propose(t.Context(), "next.yaml", []byte(next)))
	var got []string
	for _, effect := range must(w.session().Preview(t.Context(), proposal)) {
		got = append(got, fmt.Sprint(effect.Warning, " ", effect.Message))
	}
	want := []string{
		"true invoice 1 runs past the new end, 2026-03-20: it stays as issued until it is voided",
		`true credit "prepaid" is now below the 100.00 USD spent of it: the difference becomes due`,
		`false credit "more" of 500.00 USD is new: it pays no invoice that is already issued`,
		"false what is due for invoice 1 changes by 30.00 USD, on the next invoice",
	}
	if !slices.Equal(got, want) {
		t.Errorf("the effects are\n%s", strings.Join(got, "\n"))
	}
	if warnings := w.Invoicing.Warnings(t.Context(), proposal); len(warnings) != 2 {
		t.Errorf("the warnings are %+v", warnings)
	}
	w.expectAudit()

	w.ApplyCatalog(next)
	w.Start(billing.Run)
	w.SetClock(w.Now().Add(24 * time.Hour))
	w.expect("acme", "cycle issued 03-01..04-01 calls=120.00 [prepaid 100.00]",
		"supplement issued 03-01..04-01 [prepaid -30.00]")
	w.expectCredit("acme", "USD 0.00", "USD 500.00")
}
