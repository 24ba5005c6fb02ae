package catalog

import (
	"fmt"
	"math/big"
	"slices"
)

// BillingAlert watches a sum of money, in the currency in force. Exactly one of SpendAbove and CreditBelow is set.
type BillingAlert struct {
	Name string
	// SpendAbove is what the running cycle may come to, with tax, before the alert fires.
	SpendAbove *big.Rat
	// CreditBelow is the least prepaid credit that may be left, once the drafts have drawn on it.
	CreditBelow *big.Rat
}

// BillingAlertsAt returns the billing alerts in force at a moment: the account's own, and those of its plan that
// have other names. There are none while it isn't subscribed.
func (a *Account) BillingAlertsAt(atMs int64) []BillingAlert {
	if !a.Subscribed(atMs) {
		return nil
	}
	alerts := slices.Clone(a.BillingAlerts)
	for _, inherited := range a.PlanAt(atMs).BillingAlerts {
		if !slices.ContainsFunc(a.BillingAlerts, func(own BillingAlert) bool { return own.Name == inherited.Name }) {
			alerts = append(alerts, inherited)
		}
	}
	return alerts
}

// HasBillingAlerts reports whether an account has a billing alert at any time.
// It doesn't parse the account's entry unless that or some plan may have one.
func (c *Catalog) HasBillingAlerts(name string) bool {
	possible := c.Mentions(name, "billing_alerts")
	for _, plan := range c.Plans {
		possible = possible || len(plan.BillingAlerts) > 0
	}
	if !possible {
		return false
	}
	account, covered := c.Account(name)
	inPlan := func(phase Phase) bool { return len(phase.Plan.BillingAlerts) > 0 }
	return covered && (len(account.BillingAlerts) > 0 || slices.ContainsFunc(account.Phases, inPlan))
}

// readBillingAlerts reads those of a plan or an account. None may share its name with a usage alert of the plans.
func (p *parser) readBillingAlerts(v value, plans ...*Plan) (alerts []BillingAlert) {
	names := map[string]int{}
	for _, item := range p.list(v) {
		o := p.object(item, "billing_alert")
		alert := BillingAlert{
			Name:        p.uniqueName(o, names),
			SpendAbove:  p.decimal(o.get("spend_above")),
			CreditBelow: p.positive(o.get("credit_below")),
		}
		if o.has("spend_above") {
			p.forbid(o, "can't go with spend_above", "credit_below")
		} else if !o.has("credit_below") {
			p.fail(item, "spend_above or credit_below is required")
		}
		for _, plan := range plans {
			if slices.ContainsFunc(plan.Alerts, func(other *Alert) bool { return other.Name == alert.Name }) {
				p.fail(o.get("name"), fmt.Sprintf("plan %q has an alert of that name", plan.Name))
			}
		}
		alerts = append(alerts, alert)
	}
	return alerts
}
