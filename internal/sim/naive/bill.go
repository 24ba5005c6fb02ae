package naive

import (
	"cmp"
	"math/big"
	"slices"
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
	for n := s.cycleOf(fromMs); s.cycleStart(n) < toMs; n++ {
		start := max(s.cycleStart(n), s.date(s.Start, 0))
		end := min(s.cycleStart(n+1), s.date(s.End, never))
		if max(start, fromMs) < min(end, toMs) {
			invoices = append(invoices, s.invoice(Stretch{StartMs: start, EndMs: end}))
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

// Subscription returns the time that an account subscribes for.
func (t Terms) Subscription(account string) (startMs, endMs int64) {
	s := t.subscriber(account, nil)
	return s.date(s.Start, 0), s.date(s.End, never)
}

const never = 1 << 62

// draft is an invoice that is being computed.
type draft struct {
	*subscriber
	Stretch
	// cycle is the steps that are rated, and wholeCycle those of the cycle before anything cut it.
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
	currency := s.terms.Plans[s.Plan].Currency
	n := s.cycleOf(stretch.StartMs)
	beforeMs := cmp.Or(stretch.BeforeMs, never)
	d := &draft{
		subscriber: s,
		Stretch:    stretch,
		cycle:      s.steps(stretch.StartMs, min(stretch.EndMs, beforeMs)),
		wholeCycle: s.steps(s.cycleStart(n), s.cycleStart(n+1)),
		places:     Places(currency),
		sum:        zero(),
	}
	wholeDays := s.days(d.wholeCycle)
	from := stretch.StartMs
	for _, change := range append(slices.Clone(s.Changes), Change{}) {
		until := min(stretch.EndMs, s.date(change.From, stretch.EndMs))
		if until <= from || from >= beforeMs || stretch.NotBegun {
			continue
		}
		plan := s.terms.Plans[s.planAt(from)]
		if until > beforeMs {
			plan.Minimum = "" // it accrues at the end
		}
		d.plan(plan, s.steps(from, min(until, beforeMs)), div(s.days(s.steps(from, until)), wholeDays))
		from = until
	}
	for _, posting := range stretch.Postings {
		if posting.TimeMs < beforeMs {
			d.write(posting.Name, posting.Kind, "", whole(1), number(posting.Amount))
		}
	}
	if number(s.Tax).Sign() != 0 {
		d.write("tax", "tax", "", whole(1), percent(s.Tax, d.sum))
	}
	return Invoice{s.name, stretch.StartMs, stretch.EndMs, currency, fixed(d.sum, d.places), d.lines}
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
	for _, uncut := range d.group(c.Period, d.wholeCycle) {
		rated := between(uncut, d.cycle[0], d.cycle[len(d.cycle)-1]+1)
		own := between(uncut, steps[0], steps[len(steps)-1]+1)
		kept := d.keep(c.Timing, rated)
		if len(own) == 0 || len(kept) == 0 {
			continue
		}
		share := big.NewRat(int64(len(own)), int64(len(rated)))
		invoiced := between(uncut, d.StartMs, d.EndMs)
		if len(invoiced) < len(between(uncut, d.date(d.Start, 0), d.date(d.End, never))) {
			share = mul(share, div(d.days(invoiced), d.days(uncut)))
		}
		periods = append(periods, period{kept, share, append(d.keep(c.Timing, own), own[0])[0]})
	}
	return periods
}

func between(steps []int64, fromMs, toMs int64) []int64 {
	return slices.DeleteFunc(slices.Clone(steps), func(step int64) bool { return step < fromMs || step >= toMs })
}

func (d *draft) charge(c Charge, scope string, steps []int64) {
	// The charge is measured against its own plan's limits, even in steps that are under another.
	underPlan := *d.subscriber
	underPlan.Plan = d.planAt(steps[0])
	underPlan.Changes = nil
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
