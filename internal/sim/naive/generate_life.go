package naive

import "fmt"

// addLife gives an account some of what can happen to a subscription. Its dates keep clear of the account's start
// and end, and of each other, since a clock change can reorder those of one night.
func (g generator) addLife(account *Account, plans map[string]Plan) {
	first := plans[account.Plan]
	first.FeeTiming = g.sometimes(3, "advance")
	plans[account.Plan] = first
	day := g.date.Format("2006-01-02")
	if g.oneIn(2) {
		name := account.Plan + "-other"
		plans[name] = g.plan(g.pick(first.Currency, "EUR", "JPY"), g.pick(first.Cycle, "day", "week", "month"))
		account.Changes = []Change{{From: day + g.pick("", "T01:45", "T16:00"), Plan: name, Tax: g.sometimes(3, "5")}}
		if g.oneIn(3) {
			account.Changes = append(account.Changes, Change{From: day + "T19:30", Plan: account.Plan})
		}
	}
	if g.oneIn(3) && (len(account.Changes) == 0 || account.Changes[len(account.Changes)-1].From < day+"T21") {
		account.Changes = append(account.Changes, Change{From: day + "T21:00", Tax: g.pick("0", "21")})
	}
	if g.oneIn(2) {
		account.Pauses = g.pauses(day)
	}
	if g.oneIn(3) {
		account.Overrides = g.overrides(first, plans, account.Changes)
	}
	for i := range g.IntN(3) {
		discount := Discount{Name: fmt.Sprint("discount-", i), Percent: g.pick("10", "33.3", "100")}
		if g.oneIn(2) {
			discount.Percent = ""
			discount.Amount = g.decimal(400)
		}
		discount.From = g.sometimes(4, g.local(-1))
		discount.Until = g.sometimes(4, g.local(1))
		account.Discounts = append(account.Discounts, discount)
	}
}

func (g generator) pauses(day string) []Pause {
	pause := Pause{From: day + g.pick("", "T01:45", "T09:15"), Until: day + g.pick("T12:00", "T16:00", "T17:30")}
	switch g.IntN(4) {
	case 0:
		pause.Until = g.sometimes(2, g.local(2))
	case 1:
		return []Pause{pause, {From: day + "T20:15", Until: g.local(1)}}
	}
	return []Pause{pause}
}

func (g generator) overrides(first Plan, plans map[string]Plan, changes []Change) Overrides {
	name := first.Charges[0].Name
	takesTiers := func(plan Plan) bool { return plan.Charges[0].Period != "adaptive" && plan.Charges[0].Package == "" }
	tiered := g.oneIn(2) && takesTiers(first)
	for _, change := range changes {
		tiered = tiered && (change.Plan == "" || takesTiers(plans[change.Plan]))
	}
	override := Override{Price: g.decimal(9)}
	if tiered {
		override = Override{Tiers: []Tier{{"4", g.decimal(9)}, {"", g.decimal(9)}}}
	}
	return Overrides{
		Fee:     g.sometimes(2, g.decimal(500)),
		Minimum: g.sometimes(3, g.decimal(2000)),
		Charges: map[string]Override{name: override},
	}
}
