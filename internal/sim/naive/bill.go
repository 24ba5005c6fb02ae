package naive

import (
	"cmp"
	"math/big"
	"slices"
	"strings"
	"sync"
)

// Invoice is one cycle's bill.
type Invoice struct {
	Account         string
	StartMs, EndMs  int64
	Currency, Total string
	Lines           []Line
}

// Line is a row of an invoice, with decimals written as the product writes them.
type Line struct{ Name, Kind, Scope, Quantity, Amount string }

// Bill rates the cycles from each account's first counted record to its last, in order of account and time.
func (t Terms) Bill(records []Record) []Invoice {
	times := map[string][]int64{}
	for _, r := range t.Counted(records) {
		times[r.Account] = append(times[r.Account], r.TimeMs)
	}
	var invoices []Invoice
	uses := t.Meter(records)
	for _, account := range sorted(times) {
		invoices = append(invoices,
			t.Invoices(uses, account, slices.Min(times[account]), slices.Max(times[account])+1)...)
	}
	return invoices
}

// Invoices rates, whole, each of an account's cycles that overlaps a range.
func (t Terms) Invoices(uses []Use, account string, fromMs, toMs int64) []Invoice {
	s := t.subscriber(account, uses)
	if s.Plan == "" {
		return nil
	}
	var invoices []Invoice
	for atMs := fromMs; atMs < toMs; atMs = s.cycleAt(atMs).nextMs {
		steps := s.subscribedSteps(s.cycleAt(atMs).startMs, s.cycleAt(atMs).nextMs)
		if len(between(steps, fromMs-s.stepMs+1, toMs)) > 0 {
			invoices = append(invoices, s.invoice(Stretch{StartMs: steps[0], EndMs: steps[len(steps)-1] + s.stepMs}))
		}
	}
	return invoices
}

// Stretch is one invoice's part of an account's history.
type Stretch struct {
	// The invoice is for this time, which is a cycle or what an earlier invoice left of one.
	StartMs, EndMs int64
	// BeforeMs, unless 0, keeps only what accrued before it.
	BeforeMs int64
	// NotBegun is set if the account owed nothing under its plan yet.
	NotBegun bool
	// Advance keeps only the fees that are billed in advance, with their discounts and tax.
	Advance  bool
	Postings []Posting
}

// Posting is a charge or a credit that is not rated from usage.
type Posting struct {
	Name, Kind, Amount string
	TimeMs             int64
}

// Invoice rates one stretch.
func (t Terms) Invoice(uses []Use, account string, stretch Stretch) Invoice {
	return t.subscriber(account, uses).invoice(stretch)
}

const never = 1 << 62

// draft is an invoice that is being computed.
type draft struct {
	*subscriber
	Stretch
	// cycle is the subscribed steps that are rated, and wholeCycle those of the cycle before anything cut it.
	cycle, wholeCycle []int64
	places            int
	lines             []Line
	sum               *big.Rat
	// costs holds each charge's and rule's positive costs, at their periods' first kept steps.
	costs map[string]Steps
}

// Places returns the decimal places of a currency.
func Places(currency string) int {
	if places, ok := map[string]int{"JPY": 0, "KRW": 0, "KWD": 3, "BHD": 3}[currency]; ok {
		return places
	}
	return 2
}

func (s *subscriber) invoice(stretch Stretch) Invoice {
	currency := s.terms.Plans[s.planAt(stretch.StartMs)].Currency
	uncut := s.cycleAt(stretch.StartMs)
	beforeMs := cmp.Or(stretch.BeforeMs, never)
	d := &draft{
		subscriber: s,
		Stretch:    stretch,
		cycle:      s.subscribedSteps(stretch.StartMs, min(stretch.EndMs, beforeMs)),
		wholeCycle: s.steps(uncut.startMs, uncut.endMs),
		places:     Places(currency),
		sum:        zero(),
	}
	wholeDays := s.days(d.wholeCycle)
	for _, steps := range s.byPlan(s.subscribedSteps(stretch.StartMs, stretch.EndMs)) {
		if steps[0] >= beforeMs || stretch.NotBegun {
			continue
		}
		plan := s.ownPlan(steps[0])
		if steps[len(steps)-1] >= beforeMs {
			plan.Minimum = "" // it accrues at the end
		}
		if stretch.Advance && plan.FeeTiming != "advance" {
			continue
		}
		if stretch.Advance {
			plan = Plan{Fee: plan.Fee}
		}
		d.plan(plan, between(steps, 0, beforeMs), div(s.days(steps), wholeDays))
	}
	d.discount(uncut)
	for _, posting := range stretch.Postings {
		if posting.TimeMs < beforeMs {
			d.write(posting.Name, posting.Kind, "", whole(1), number(posting.Amount))
		}
	}
	tax := s.taxAt(stretch.EndMs - s.stepMs)
	if number(tax).Sign() != 0 {
		d.write("tax", "tax", "", whole(1), percent(tax, d.sum))
	}
	return Invoice{s.name, stretch.StartMs, stretch.EndMs, currency, fixed(d.sum, d.places), d.lines}
}

func (d *draft) discount(uncut cycle) {
	if d.sum.Sign() <= 0 {
		return
	}
	startMs := d.subscribedSteps(uncut.startMs, uncut.nextMs)[0]
	for _, discount := range d.Discounts {
		if startMs < d.date(discount.From, 0) || startMs >= d.date(discount.Until, never) {
			continue
		}
		off := percent(discount.Percent, d.sum)
		// The remainder of a cycle doesn't get the amount a second time.
		if discount.Amount != "" && d.StartMs == startMs {
			off = smaller(number(discount.Amount), d.sum)
		}
		if round(off, d.places).Sign() > 0 {
			d.write(discount.Name, "discount", "", whole(1), sub(zero(), off))
		}
	}
}

func (s *subscriber) days(steps []int64) *big.Rat {
	days := zero()
	for _, day := range s.group("day", steps) {
		days = add(days, big.NewRat(int64(len(day)), s.size("day", day[0])))
	}
	return days
}

func (d *draft) write(name, kind, scope string, quantity, cost *big.Rat) {
	if quantity.Sign() != 0 || cost.Sign() != 0 {
		d.lines = append(d.lines, Line{name, kind, scope, shown(quantity), fixed(cost, d.places)})
		d.sum = add(d.sum, round(cost, d.places))
	}
}

func (d *draft) note(name string, step int64, cost *big.Rat) {
	if d.costs[name] == nil {
		d.costs[name] = Steps{}
	}
	d.costs[name][step] = add(d.costs[name].at(step), larger(cost, zero()))
}

func (d *draft) plan(plan Plan, steps []int64, share *big.Rat) {
	before := d.sum
	d.costs = map[string]Steps{}
	if number(plan.Fee).Sign() != 0 {
		d.write("fee", "fee", "", whole(1), mul(number(plan.Fee), share))
	}
	for _, c := range plan.Charges {
		if c.Price == "image" {
			d.imageCharge(c, steps)
			continue
		}
		for _, scope := range d.scopes(c, d.cycle, steps[0]) {
			d.charge(c, scope, steps)
		}
	}
	taken := map[string]map[label]bool{}
	for _, rule := range plan.Rules {
		if rule.Group == "" || taken[rule.Group] == nil {
			taken[rule.Group] = map[label]bool{}
		}
		d.rule(rule, steps, taken[rule.Group])
	}
	short := sub(round(mul(number(plan.Minimum), share), d.places), sub(d.sum, before))
	if plan.Minimum != "" && short.Sign() > 0 {
		d.write("minimum", "minimum", "", whole(1), short)
	}
}

// period is what a charge bills of one of its periods.
type period struct {
	// kept is the steps that are measured, and share the part of the result that is billed.
	kept  []int64
	share *big.Rat
	// dated is the step at which rules find its cost.
	dated int64
}

// periods returns a charge's periods in the steps of its plan.
func (d *draft) periods(c Charge, steps []int64) (periods []period) {
	if cmp.Or(c.Measure, "total") == "total" {
		for _, kept := range d.group(c.Period, d.keep(c.Timing, steps)) {
			periods = append(periods, period{kept, whole(1), kept[0]})
		}
		return periods
	}
	// Any other measure takes in the whole period, and each plan bills its share of the time.
	for _, uncut := range d.counting(d.StartMs).group(c.Period, d.wholeCycle) {
		rated := between(d.cycle, uncut[0], uncut[len(uncut)-1]+1)
		own := between(steps, uncut[0], uncut[len(uncut)-1]+1)
		kept := d.keep(c.Timing, rated)
		if len(own) == 0 || len(kept) == 0 {
			continue
		}
		share := mul(big.NewRat(int64(len(own)), int64(len(rated))), d.invoicedShare(c.Period, uncut))
		periods = append(periods, period{kept, share, append(d.keep(c.Timing, own), own[0])[0]})
	}
	return periods
}

// invoicedShare returns the part of one of the cycle's periods that this invoice bills.
func (d *draft) invoicedShare(period string, uncut []int64) *big.Rat {
	cycle := d.cycleAt(d.StartMs)
	endMs := uncut[len(uncut)-1] + d.stepMs
	invoiced := d.subscribedSteps(max(uncut[0], d.StartMs), min(endMs, d.EndMs))
	if len(invoiced) < len(d.subscribedSteps(uncut[0], min(endMs, cycle.nextMs))) {
		return div(d.days(invoiced), d.days(uncut))
	}
	// Where a change of plan cut the cycle before this one, the period goes back into that.
	startMs := uncut[0]
	before := d.cycleAt(cycle.startMs - 1)
	counting := d.counting(d.StartMs)
	for before.endMs > cycle.startMs && startMs > before.startMs &&
		counting.label(period, startMs-d.stepMs) == counting.label(period, uncut[0]) &&
		counting.cutsNoPeriod(period, startMs) {
		startMs -= d.stepMs
	}
	return big.NewRat(int64(len(invoiced)), int64(len(d.subscribedSteps(startMs, endMs))))
}

// cutsNoPeriod is false where a count of days starts again with a cycle.
func (s *subscriber) cutsNoPeriod(period string, step int64) bool {
	return !strings.HasSuffix(period, "d") || s.cycleAt(step).startMs != step
}

func between(steps []int64, fromMs, toMs int64) []int64 {
	return slices.DeleteFunc(slices.Clone(steps), func(step int64) bool { return step < fromMs || step >= toMs })
}

func (d *draft) charge(c Charge, scope string, steps []int64) {
	// The charge is measured against its own plan's limits, even in steps that are under another.
	underPlan := *d.counting(steps[0])
	underPlan.Plan = d.planAt(steps[0])

	lending := underPlan
	lending.lending = true
	measure := underPlan.measurer(c, scope)
	measureLending := sync.OnceValue(func() func([]int64) *big.Rat { return lending.measurer(c, scope) })
	quantity := zero()
	cost := zero()
	spare := zero()
	for _, p := range d.periods(c, steps) {
		if measured := measure(p.kept); c.Bill != "overage" || measured.Sign() >= 0 {
			quantity = add(quantity, mul(measured, p.share))
			cost = add(cost, mul(c.cost(measured), p.share))
			d.note(c.Name, p.dated, mul(c.cost(measured), p.share))
		}
		if c.Credit != "" {
			// Headroom that was lent out is not paid back as well.
			spare = sub(spare, mul(smaller(measureLending()(p.kept), zero()), p.share))
		}
	}
	d.write(c.Name, cmp.Or(c.Bill, "usage"), scope, quantity, cost)
	if c.Credit != "" {
		d.write(c.Name, "credit", scope, spare, sub(zero(), mul(spare, number(c.Credit))))
	}
}

func (d *draft) rule(rule Rule, steps []int64, taken map[label]bool) {
	usage := map[string]Steps{}
	for resource := range rule.When {
		usage[resource] = d.terms.Steps(d.matching(resource))
	}
	count := int64(0)
	total := zero()
	for _, period := range d.group(rule.Period, d.keep(rule.Timing, steps)) {
		key := d.label(rule.Period, period[0])
		if taken[key] || !d.holds(rule, usage, period) {
			continue
		}
		taken[key] = true
		base := zero()
		for _, name := range rule.Of {
			for _, step := range period {
				base = add(base, d.costs[name].at(step))
			}
		}
		if cost := add(number(rule.Fee), percent(rule.Percent, base)); cost.Sign() != 0 {
			count++
			total = add(total, cost)
			d.note(rule.Name, period[0], cost)
		}
	}
	d.write(rule.Name, "rule", "", whole(count), total)
}
