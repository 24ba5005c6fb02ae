package naive

import (
	"cmp"
	"math/big"
	"slices"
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
		end := min(s.cycleStart(n+1), s.date(s.End, 1<<62))
		if max(start, fromMs) < min(end, toMs) {
			invoices = append(invoices, s.invoice(n, start, end))
		}
	}
	return invoices
}

// draft is an invoice that is being computed.
type draft struct {
	*subscriber
	cycle  []int64
	places int
	lines  []Line
	sum    *big.Rat
	// costs holds each charge's and rule's positive costs, at their periods' first kept steps.
	costs map[string]Steps
}

func (s *subscriber) invoice(n int, startMs, endMs int64) Invoice {
	currency := s.terms.Plans[s.Plan].Currency
	d := &draft{subscriber: s, cycle: s.steps(startMs, endMs), places: 2, sum: zero()}
	if places, ok := map[string]int{"JPY": 0, "KRW": 0, "KWD": 3, "BHD": 3}[currency]; ok {
		d.places = places
	}
	wholeDays := s.days(s.steps(s.cycleStart(n), s.cycleStart(n+1)))
	from := startMs
	for _, change := range append(slices.Clone(s.Changes), Change{}) {
		if until := min(endMs, s.date(change.From, endMs)); until > from {
			steps := s.steps(from, until)
			d.plan(s.terms.Plans[s.planAt(from)], steps, div(s.days(steps), wholeDays))
			from = until
		}
	}
	if number(s.Tax).Sign() != 0 {
		d.write("tax", "tax", "", whole(1), percent(s.Tax, d.sum))
	}
	return Invoice{s.name, startMs, endMs, currency, fixed(d.sum, d.places), d.lines}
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

func (d *draft) charge(c Charge, scope string, steps []int64) {
	measure := d.measurer(c, scope)
	quantity := zero()
	cost := zero()
	spare := zero()
	for _, period := range d.group(c.Period, d.keep(c.Timing, steps)) {
		measured := measure(period)
		if c.Bill == "overage" && measured.Sign() < 0 {
			spare = sub(spare, measured)
			continue
		}
		quantity = add(quantity, measured)
		cost = add(cost, c.cost(measured))
		d.note(c.Name, period[0], c.cost(measured))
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
