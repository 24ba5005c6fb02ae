package catalog

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

const wholeLife = `
resources: {calls: {kind: amount}}
plans:
  yearly: {currency: USD, cycle: year, fee: 1000, fee_timing: advance}
  monthly:
    currency: EUR
    alerts: [{name: burst, resource: calls, above: 100}]
    billing_alerts: [{name: budget, spend_above: 900}, {name: low, credit_below: 5}]
    charges:
      - {name: calls, resource: calls, tiers: [{up_to: 5, price: 1}, {price: 2}]}
      - {name: packs, resource: calls, package: 10, price: 3}
accounts:
  other: {plan: monthly, start: 2025-03-01}
  acme:
    plan: yearly
    start: 2025-03-01
    end: 2027-06-01
    changes: [{from: 2026-04-10, plan: monthly}, {from: 2027-01-01, tax: 21}]
    pauses: [{from: 2026-06-15, until: 2026-09-01}, {from: 2027-02-01}]
    overrides: {fee: 800, charges: {calls: {price: 0.008}}}
    discounts: [{name: launch, percent: 20, until: 2026-06-01}, {name: goodwill, amount: 50}]
    credits: [{name: first, amount: 10}, {name: top-up, amount: 10, from: 2026-05-01}]
    billing_alerts: [{name: budget, spend_above: 70}]
    billing: {name: Acme GmbH, email: ap@acme.example, tax_id: DE123456789,
              address: {street: Hauptstr. 1, postcode: 01115, city: Berlin, country: DE}}
`

func day(text string) int64 { return int64(must(calendar.ParseLocal(text))) }

func TestASubscriptionsTermsFollowItsLife(t *testing.T) {
	c := must(parse(wholeLife))
	a, _ := c.Account("acme")
	for date, want := range map[string]string{
		"2025-02-28": "scheduled USD 0",
		"2026-04-09": "active USD 0",
		"2026-04-10": "active EUR 0",
		"2026-06-15": "paused EUR 0",
		"2026-09-01": "active EUR 0",
		"2027-01-01": "active EUR 21",
		"2027-05-31": "paused EUR 21",
		"2027-06-01": "ended EUR 21",
	} {
		atMs := day(date)
		got := fmt.Sprintf("%s %s %s", a.StateAt(atMs), a.CurrencyAt(atMs).Code, a.TaxAt(atMs).RatString())
		if got != want {
			t.Errorf("%s: got %s, want %s", date, got, want)
		}
	}
	var cycles []string
	for _, cycle := range a.Overlapping(timeline.Span{End: day("2026-09-11")}) {
		cycles = append(cycles, fmt.Sprint(a.Clock.Local(cycle.Start), " ", a.Clock.Local(cycle.End), " ",
			a.Share(cycle, cycle.Span).RatString()))
	}
	want := []string{
		"2025-03-01 2026-03-01 1", "2026-03-01 2026-04-10 8/73", "2026-04-10 2026-05-10 1", "2026-05-10 2026-06-10 1",
		"2026-06-10 2026-06-15 1/6", "2026-09-01 2026-09-10 9/31", "2026-09-10 2026-10-10 1",
	}
	if !slices.Equal(cycles, want) {
		t.Errorf("the cycles are %q, and should be %q", cycles, want)
	}
	own := a.PlanAt(day("2026-05-01"))
	shared := c.Plans["monthly"]
	for name, pair := range map[string][2]string{
		"overrides":          {fmt.Sprint(own.Fee, own.Charges[0].Price, own.Charges[0].Tiers), "800/1 1/125 []"},
		"the plan as it was": {fmt.Sprint(shared.Fee, len(shared.Charges[0].Tiers)), "0/1 2"},
		"credits":            {a.Credits[0].Currency.Code + " " + a.Credits[1].Currency.Code, "USD EUR"},
		"billing alerts": {fmt.Sprint(a.BillingAlertsAt(day("2026-05-01"))),
			"[{budget 70/1 <nil>} {low <nil> 5/1}]"},
		"billing": {
			fmt.Sprint(a.Billing), "{Acme GmbH ap@acme.example DE123456789 {Hauptstr. 1 01115 Berlin DE}}",
		},
	} {
		if pair[0] != pair[1] {
			t.Errorf("%s: got %s, want %s", name, pair[0], pair[1])
		}
	}
}

func TestImpossibleSubscriptionsAreRefusedOnTheirLine(t *testing.T) {
	for _, c := range [][3]string{
		{"fee_timing: advance", "fee_timing: advanced", `did you mean "advance"`},
		{", tax: 21}", "}", "plan or tax is required"},
		{"tax: 21", "tax: -1", "negative"},
		{"from: 2026-06-15", "from: 2025-01-01", "not before start"},
		{"{from: 2027-02-01}", "{from: 2026-08-01}", "an earlier pause"},
		{"{from: 2027-02-01}", "{from: 2027-02-01}, {from: 2027-03-01}", "an earlier pause"},
		{"{from: 2027-02-01}", "{from: 2027-06-01}", "before end"},
		{"until: 2026-09-01", "until: 2026-06-15", "after from"},
		{"{calls: {price", "{cals: {price", `did you mean "calls"`},
		{"{price: 0.008}", "{}", "price or tiers is required"},
		{"{price: 0.008}", "{price: 1, tiers: [{price: 1}]}", "can't go with tiers"},
		{"{calls: {price: 0.008}", "{packs: {tiers: [{price: 1}]}", "has a package"},
		{"percent: 20", "percent: 120", "at most 100"},
		{"percent: 20", "percent: 20, amount: 1", "can't go with percent"},
		{"percent: 20", "percent: 20, from: 2026-06-01", "after from"},
		{", amount: 50", "", "percent or amount is required"},
		{"name: goodwill", "name: launch", "already used"},
		{"ap@acme.example", "Acme <ap@acme.example>", "not one email address"},
		{", spend_above: 70", "", "spend_above or credit_below is required"},
		{"spend_above: 70", "spend_above: 70, credit_below: 1", "can't go with spend_above"},
		{"budget, spend_above: 70", "burst, spend_above: 70", "has an alert of that name"},
		{"credit_below: 5", "credit_below: 0", "above 0"},
		{"country: DE", "country: DEU", "ISO 3166-1"},
		{"country: DE", "country: EU", "ISO 3166-1"},
	} {
		_, err := parse(strings.Replace(wholeLife, c[0], c[1], 1))
		before, _, _ := strings.Cut(wholeLife, c[0])
		var problems LineErrors
		if !errors.As(err, &problems) || len(problems) != 1 || problems[0].Line != 1+strings.Count(before, "\n") ||
			!strings.Contains(problems[0].Reason, c[2]) {
			t.Errorf("%q: got %v", c, err)
		}
	}
}
