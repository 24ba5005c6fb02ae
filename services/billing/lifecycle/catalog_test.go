package lifecycle

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/sim/naive"
)

// This file holds the operations on the catalog.

var currencies = []string{"USD", "USD", "EUR", "JPY", "KWD"}

func (w *world) drawTerms(cycle string) naive.Terms {
	currency := pick(w, currencies...)
	terms := naive.Terms{
		Resolution: w.drawResolution(cycle),
		Resources:  w.drawResources(),
		Plans:      map[string]naive.Plan{"first": w.drawPlan(currency, cycle), "second": w.drawPlan(currency, cycle)},
		Images: map[string]naive.Image{"os": {
			Versions: map[string]naive.Version{"1": {Released: "2025-01-10"}},
			Points:   [][2]string{{"0d", "0.5"}, {"90d", "1"}, {"400d", "3"}},
		}},
	}
	if w.oneIn(2) {
		terms.Plans["second"] = terms.Plans["first"]
	}
	own := naive.Account{
		Plan:     "first",
		Start:    w.origin.Format(time.DateOnly),
		End:      w.local(2.6, 3.2),
		Timezone: w.drawZone(),
		Tax:      w.sometimes(2, pick(w, "19", "7.7")),
	}
	// A change to this one mostly cuts the running cycle.
	terms.Plans["third"] = w.drawPlan(pick(w, currencies...), pick(w, cycle, otherCycle[cycle]))
	if w.oneIn(2) {
		own.Changes = w.drawChanges()
	}
	if w.oneIn(3) {
		own.Pauses = w.drawPauses()
	}
	if w.oneIn(3) {
		own.Discounts = w.drawDiscounts()
	}
	if w.oneIn(4) {
		own.Overrides = w.drawOverrides(terms.Plans[own.Plan])
	}
	entry := pick(w, account, account, "*")
	terms.Accounts = map[string]naive.Account{entry: own}
	for range w.random.IntN(3) {
		own.Credits = append(own.Credits, w.drawCredit(terms))
	}
	terms.Accounts[entry] = own
	return terms
}

// drawResolution keeps the finest steps to the shortest cycles, since the model visits each.
func (w *world) drawResolution(cycle string) string {
	if cycle == "day" {
		return pick(w, "1m", "5m", "15m", "15m")
	}
	return "15m"
}

func (w *world) drawZone() string {
	return pick(w, "UTC", "Europe/Berlin", "Asia/Kathmandu", "Atlantic/Azores")
}

func (w *world) drawResources() map[string]naive.Resource {
	return map[string]naive.Resource{
		"calls": {Kind: "amount"},
		"sent":  {Kind: "counter"},
		"vcpu":  {Kind: "level", Hold: pick(w, "15m", "3h", "20h")},
		"jobs":  {Kind: "work", Formula: naive.Weights{"vcpu": w.number(3), "calls": "1"}},
	}
}

func (w *world) drawPlan(currency, cycle string) naive.Plan {
	every := func(period ...string) naive.Timing { return naive.Timing{Period: pick(w, period...)} }
	menu := []naive.Charge{
		{Name: "calls", Resource: "calls", Price: w.number(9)},
		{Name: "tiers", Resource: "calls", Mode: pick(w, "", "volume"),
			Tiers: []naive.Tier{{UpTo: "12", Price: "7"}, {Price: "2"}}},
		{Name: "seats", Resource: "calls", Measure: "unique", Field: "user", Price: "50", Timing: every("", "day")},
		{Name: "peak", Resource: "vcpu", Measure: pick(w, "peak", "p99"), Price: "10", Timing: every("", "", "8h"),
			Bill: pick(w, "", "overage")},
		{Name: "vcpu", Resource: "vcpu", Price: "1.25", By: pick(w, "", "cloud")},
		{Name: "over", Resource: "vcpu", Bill: "overage", Price: "2", Credit: w.sometimes(2, "0.01"),
			Timing: every("1h", "day", "adaptive")},
		{Name: "image", Resource: "vcpu", Price: "image"},
		{Name: "sent", Resource: "sent", Price: "3"},
		{Name: "jobs", Resource: "jobs", Price: "0.5"},
	}
	plan := naive.Plan{
		Currency:  currency,
		Cycle:     cycle,
		Fee:       pick(w, "", w.number(100), w.number(100)),
		FeeTiming: w.sometimes(2, "advance"),
		Minimum:   w.sometimes(4, w.number(200)),
		Limits:    map[string]naive.Limit{"vcpu": {Total: w.number(5)}},
	}
	for _, i := range w.random.Perm(len(menu))[:2+w.random.IntN(2)] {
		plan.Charges = append(plan.Charges, menu[i])
	}
	if w.oneIn(5) {
		plan.Rules = []naive.Rule{{Name: "surcharge", Percent: "10", Of: []string{plan.Charges[0].Name}}}
	}
	return plan
}

// drawCredit draws one that is there from early on, or a top-up.
func (w *world) drawCredit(terms naive.Terms) naive.Credit {
	credit := naive.Credit{
		Name:    w.name("credit"),
		Amount:  w.number(pick(w, 60, 400)),
		From:    w.sometimes(3, w.local(0.1, 0.6)),
		Expires: w.sometimes(2, w.local(0.7, 2.6)),
	}
	if w.oneIn(4) {
		credit.From = w.local(1, 2.5)
		credit.Expires = ""
	}
	credit.Currency = terms.PlanAt(account, terms.Moment(account, cmp.Or(credit.From, entryOf(terms).Start))).Currency
	return credit
}

// draft is a copy of the present terms to edit.
type draft struct {
	naive.Terms
	// entry is the name that the account goes by in the catalog: its own, or the wildcard.
	entry string
	own   naive.Account
}

func (w *world) newDraft() *draft {
	d := &draft{Terms: w.present()}
	d.Resources = maps.Clone(d.Resources)
	d.Plans = maps.Clone(d.Plans)
	d.Images = maps.Clone(d.Images)
	for entry, own := range d.Accounts {
		d.entry = entry
		d.own = own
	}
	d.own.Credits = slices.Clone(d.own.Credits)
	return d
}

func (d *draft) eachPlan(change func(*naive.Plan)) {
	for _, name := range []string{"first", "second", "third"} {
		plan := d.Plans[name]
		change(&plan)
		d.Plans[name] = plan
	}
}

// terms returns the edited terms, without whatever needs a resource that they lack.
func (d *draft) terms() naive.Terms {
	lacks := func(resource string) bool { return d.Resources[resource].Kind == "" }
	if lacks("vcpu") || lacks("calls") {
		delete(d.Resources, "jobs")
	}
	d.eachPlan(func(plan *naive.Plan) {
		before := len(plan.Charges)
		plan.Charges = slices.DeleteFunc(slices.Clone(plan.Charges),
			func(c naive.Charge) bool { return lacks(c.Resource) })
		if len(plan.Charges) < before {
			plan.Rules = nil
		}
		if lacks("vcpu") {
			plan.Limits = nil
		}
	})
	if lacks("vcpu") {
		d.own.Limits = nil
	}
	d.dropUnusedOverrides()
	d.Accounts = map[string]naive.Account{d.entry: d.own}
	return d.Terms
}

// edits each change one key of the catalog, and say how.
var edits = []func(*world, *draft) string{
	func(w *world, d *draft) string {
		d.Resolution = w.drawResolution(d.Plans["first"].Cycle)
		d.Grace = pick(w, "0s", "1h", "6h")
		return "resolution " + d.Resolution + ", grace " + d.Grace
	},
	func(w *world, d *draft) string {
		d.Resources = w.drawResources()
		return "every resource, with the hold " + d.Resources["vcpu"].Hold
	},
	func(w *world, d *draft) string {
		name := pick(w, "sent", "sent", "vcpu", "calls", "jobs")
		delete(d.Resources, name)
		return "no resource " + name
	},
	func(w *world, d *draft) string {
		name := pick(w, "first", "second", "third")
		d.Plans[name] = w.drawPlan(d.Plans[name].Currency, d.Plans[name].Cycle)
		return "other prices in plan " + name
	},
	func(w *world, d *draft) string {
		currency := pick(w, currencies...)
		third := d.Plans["third"]
		d.eachPlan(func(plan *naive.Plan) { plan.Currency = currency })
		d.Plans["third"] = third
		return "currency " + currency
	},
	func(w *world, d *draft) string {
		// A shorter cycle than the first would make too many invoices.
		cycle := "month"
		if w.cycleLength <= 7*24*time.Hour {
			cycle = "week"
		}
		if w.cycleLength <= 24*time.Hour {
			cycle = pick(w, "day", "week")
		}
		d.Resolution = w.drawResolution(cycle)
		d.eachPlan(func(plan *naive.Plan) { plan.Cycle = cycle })
		return "cycle " + cycle
	},
	func(w *world, d *draft) string {
		d.own.Timezone = w.drawZone()
		return "zone " + d.own.Timezone
	},
	func(w *world, d *draft) string {
		d.own.Anchor = w.local(-1, 1)
		return "anchor " + d.own.Anchor
	},
	func(w *world, d *draft) string {
		d.own.Start = w.local(-0.6, 0.5)
		return "start " + d.own.Start
	},
	func(w *world, d *draft) string {
		d.own.End = w.local(2.1, 3.6)
		return "end " + d.own.End
	},
	func(w *world, d *draft) string {
		d.own.Plan = pick(w, "first", "second")
		d.own.Changes = w.drawChanges()
		return fmt.Sprint("plan ", d.own.Plan, " and then ", d.own.Changes)
	},
	func(w *world, d *draft) string {
		d.own.Tax = pick(w, "", "5", "21")
		d.own.Limits = map[string]naive.Limit{"vcpu": {Total: w.number(6)}}
		return "tax " + d.own.Tax + ", own limit " + d.own.Limits["vcpu"].Total
	},
	func(w *world, d *draft) string {
		d.Images["os"] = naive.Image{
			Versions: map[string]naive.Version{"1": {Released: "2025-01-10"}, "2": {Released: "2025-03-01"}},
			Points:   [][2]string{{"0d", "0.25"}, {"300d", w.number(4)}},
		}
		return "image version 2, and other image prices"
	},
	func(_ *world, d *draft) string {
		d.entry = map[string]string{account: "*", "*": account}[d.entry]
		return "the account under " + d.entry
	},
}

func (w *world) editCatalog() {
	d := w.newDraft()
	told := pick(w, edits...)(w, d)
	w.edit(d, told)
}

func (w *world) editCredits() {
	d := w.newDraft()
	if len(d.own.Credits) == 0 || w.oneIn(3) {
		d.own.Credits = append(d.own.Credits, w.drawCredit(d.Terms))
	} else if i := w.random.IntN(len(d.own.Credits)); w.oneIn(4) {
		d.own.Credits = slices.Delete(d.own.Credits, i, i+1)
	} else if w.oneIn(2) {
		d.own.Credits[i].Amount = w.number(200)
	} else {
		d.own.Credits[i].Expires = w.local(0.7, 2.6)
	}
	w.edit(d, fmt.Sprint("the credits ", d.own.Credits))
}

// editAndUndo sends a level while a short hold is in force, all within one batch of the meter.
func (w *world) editAndUndo() {
	before := w.present()
	if before.Resources["vcpu"].Kind == "" {
		return
	}
	d := w.newDraft()
	d.Resources["vcpu"] = naive.Resource{Kind: "level", Hold: "1m"}
	w.apply(d.terms(), "for a moment, a hold of 1m:")
	_, err := w.meter.Terms.Refresh(w.ctx())
	w.ok(err)
	level := w.drawRecord("vcpu")
	level.EndMs = 0
	level.ID = w.name("brief")
	// The level is sent twice, since the count of repeats shows when the meter has read it.
	repeats := w.meterRepeats()
	w.submit("send", []naive.Record{level, level})
	deploymenttest.Eventually(w.tb, func() error {
		if !w.refusable(level) && w.meterRepeats() == repeats {
			return errors.New("the meter has not read the level")
		}
		return nil
	})
	w.apply(before, "back to")
	_, err = w.meter.Terms.Refresh(w.ctx())
	w.ok(err)
}

// retireResource takes a resource that is charged for out of the catalog, while it still has records.
func (w *world) retireResource() {
	d := w.newDraft()
	charges := d.Plans[d.own.Plan].Charges
	if len(charges) == 0 {
		return
	}
	resource := pick(w, charges...).Resource
	invoicedFirst := !w.oneIn(3)
	if invoicedFirst {
		w.closeAll()
	}
	delete(d.Resources, resource)
	w.edit(d, "no resource "+resource)
	w.closeAll()
	if invoicedFirst {
		w.voidBeforeLastInvoice(resource)
	} else {
		w.prune()
	}
}

// edit applies an edit, unless the catalog would be invalid, or the model could not follow it.
func (w *world) edit(d *draft, told string) {
	terms := d.terms()
	if w.held() && !w.editEntry(terms, told) {
		return
	}
	proposal, err := w.Terms.Propose(w.ctx(), "catalog.yaml", w.file(terms))
	if errors.Is(err, errs.ErrInvalid) {
		return
	}
	w.ok(err)
	if w.mark().ClosedMs > 0 && w.changesThePast(terms) {
		return
	}
	if w.oneIn(3) {
		_, err := w.session().Preview(w.ctx(), proposal)
		w.ok(err)
	}
	w.apply(terms, "apply "+told+":")
}

// changesThePast reports whether terms could move credit to or from a final invoice. The deployment then keeps to what
// that invoice drew, since it can no longer rate it, and the model, which still has its records, would not.
func (w *world) changesThePast(terms naive.Terms) bool {
	before := w.present()
	closed := timeline.Span{End: w.mark().ClosedMs}
	coversMore := slices.ContainsFunc(subscribed(terms).Clip(closed), func(span timeline.Span) bool {
		return !subscribed(before).Covers(span)
	})
	amounts := func(t naive.Terms) (all []string) {
		for _, c := range entryOf(t).Credits {
			all = append(all, c.Name, c.Amount)
		}
		return all
	}
	was := amounts(before)
	is := amounts(terms)
	creditsKept := len(is) >= len(was) && slices.Equal(was, is[:len(was)])
	return coversMore || !creditsKept || named(terms) && !named(before)
}

func (w *world) apply(terms naive.Terms, told string) {
	version, changed, err := w.Terms.Apply(w.ctx(), "catalog.yaml", w.file(terms), operator)
	w.ok(err)
	if !changed {
		return
	}
	w.addVersion(terms)
	w.tell("%s version %d", told, version.Version)
	if version.Version == 1 {
		text, err := json.Marshal(terms)
		w.ok(err)
		w.tell("  %s", text)
	}
}
