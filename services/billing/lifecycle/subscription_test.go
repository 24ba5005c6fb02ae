package lifecycle

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/sim/naive"
)

// This file holds the terms of a subscription's life: changes, pauses, overrides and discounts.

// otherCycle gives each cycle another that makes neither too many invoices nor too many steps.
var otherCycle = map[string]string{"day": "week", "week": "month", "month": "week"}

func (w *world) drawChanges() []naive.Change {
	changes := []naive.Change{{From: w.local(0.7, 1.6), Plan: pick(w, "first", "second", "third", "third")}}
	if w.oneIn(4) {
		changes[0].From = w.secondCycle()
	}
	if w.oneIn(2) {
		next := naive.Change{From: w.local(1.7, 2), Tax: pick(w, "0", "21")}
		next.Plan = w.sometimes(2, pick(w, "first", "third"))
		changes = append(changes, next)
	}
	return changes
}

// secondCycle returns the date on which the second cycle starts, unless an edit has moved it.
func (w *world) secondCycle() string {
	if w.cycleLength > 7*24*time.Hour {
		return w.origin.AddDate(0, 1, 0).Format(time.DateOnly)
	}
	return w.origin.Add(w.cycleLength).Format(time.DateOnly)
}

func (w *world) drawPauses() []naive.Pause {
	inFirstCycle := naive.Pause{From: w.local(0.55, 0.7), Until: w.local(0.8, 0.95)}
	inSecondCycle := naive.Pause{From: w.local(1.1, 1.4), Until: w.local(1.5, 1.9)}
	long := naive.Pause{From: pick(w, w.local(0.6, 1.4), w.secondCycle()), Until: w.local(1.6, 2.5)}
	endless := naive.Pause{From: w.local(1.95, 2.05)}
	return pick(w, []naive.Pause{inFirstCycle}, []naive.Pause{inSecondCycle}, []naive.Pause{long}, []naive.Pause{long},
		[]naive.Pause{inFirstCycle, inSecondCycle, endless}, []naive.Pause{{From: long.From}})
}

func (w *world) drawDiscounts() []naive.Discount {
	discounts := []naive.Discount{
		{Name: "launch", Percent: pick(w, "20", "33.3", "100"), Until: w.sometimes(2, w.local(0.5, 2))},
		{Name: "goodwill", Amount: w.number(80), From: w.sometimes(2, w.local(0.5, 2))},
	}
	if w.oneIn(2) {
		slices.Reverse(discounts)
	}
	return discounts[:1+w.random.IntN(2)]
}

func (w *world) drawOverrides(plan naive.Plan) naive.Overrides {
	overrides := naive.Overrides{Fee: w.sometimes(2, w.number(100)), Minimum: w.sometimes(3, w.number(200))}
	if len(plan.Charges) == 0 {
		return overrides
	}
	name := pick(w, plan.Charges...).Name
	override := naive.Override{Price: w.number(9)}
	// The charge "over" may be adaptive, which takes no tiers.
	if name != "over" && w.oneIn(2) {
		override = naive.Override{Tiers: []naive.Tier{{UpTo: "5", Price: "4"}, {Price: "1"}}}
	}
	overrides.Charges = map[string]naive.Override{name: override}
	return overrides
}

// dropUnusedOverrides keeps the catalog valid when an edit takes a charge out of the account's first plan.
func (d *draft) dropUnusedOverrides() {
	d.own.Overrides.Charges = maps.Clone(d.own.Overrides.Charges)
	maps.DeleteFunc(d.own.Overrides.Charges, func(name string, _ naive.Override) bool {
		return !slices.ContainsFunc(d.Plans[d.own.Plan].Charges, func(c naive.Charge) bool { return c.Name == name })
	})
}

// subscriptionEdits each change one term of the account's, and say how.
var subscriptionEdits = []func(*world, *draft) string{
	func(w *world, d *draft) string {
		d.own.Changes = w.drawChanges()
		return fmt.Sprint("the changes ", d.own.Changes)
	},
	func(w *world, d *draft) string {
		d.own.Pauses = w.drawPauses()
		return fmt.Sprint("the pauses ", d.own.Pauses)
	},
	func(_ *world, d *draft) string {
		d.own.Pauses = nil
		return "no pauses"
	},
	func(w *world, d *draft) string {
		d.own.Discounts = w.drawDiscounts()
		return fmt.Sprint("the discounts ", d.own.Discounts)
	},
	func(w *world, d *draft) string {
		d.own.Overrides = w.drawOverrides(d.Plans[d.own.Plan])
		return fmt.Sprint("the overrides ", d.own.Overrides)
	},
	func(w *world, d *draft) string {
		timing := pick(w, "advance", "advance", "arrears")
		d.eachPlan(func(plan *naive.Plan) { plan.FeeTiming = timing })
		return "fees in " + timing
	},
}

func (w *world) editSubscription() {
	d := w.newDraft()
	told := pick(w, subscriptionEdits...)(w, d)
	w.edit(d, told)
}
