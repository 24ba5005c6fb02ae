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
		invoices = append(
			invoices,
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

// sheet is an invoice being written.
type sheet struct {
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
	sh := &sheet{subscriber: s, cycle: s.steps(startMs, endMs), places: 2, sum: zero()}
	if places, ok := map[string]int{"JPY": 0, "KRW": 0, "KWD": 3, "BHD": 3}[currency]; ok {
		sh.places = places
	}
	wholeDays := s.days(s.steps(s.cycleStart(n), s.cycleStart(n+1)))
	from := startMs
	for _, change := range append(slices.Clone(s.Changes), Change{}) {
		if until := min(endMs, s.date(change.From, endMs)); until > from {
			steps := s.steps(from, until)
			sh.plan(s.terms.Plans[s.planAt(from)], steps, div(s.days(steps), wholeDays))
			from = until
		}
	}
	if number(s.Tax).Sign() != 0 {
		sh.write("tax", "tax", "", whole(1), percent(s.Tax, sh.sum))
	}
	return Invoice{s.name, startMs, endMs, currency, fixed(sh.sum, sh.places), sh.lines}
}

func (s *subscriber) days(steps []int64) *big.Rat {
	days := zero()
	for _, day := range s.group("day", steps) {
		days = add(days, big.NewRat(int64(len(day)), s.size("day", day[0])))
	}
	return days
}

func (sh *sheet) write(name, kind, scope string, quantity, cost *big.Rat) {
	if quantity.Sign() != 0 || cost.Sign() != 0 {
		sh.lines = append(sh.lines, Line{name, kind, scope, shown(quantity), fixed(cost, sh.places)})
		sh.sum = add(sh.sum, round(cost, sh.places))
	}
}

func (sh *sheet) note(name string, step int64, cost *big.Rat) {
	if sh.costs[name] == nil {
		sh.costs[name] = Steps{}
	}
	sh.costs[name][step] = add(sh.costs[name].at(step), larger(cost, zero()))
}

func (sh *sheet) plan(plan Plan, steps []int64, share *big.Rat) {
	before := sh.sum
	sh.costs = map[string]Steps{}
	if number(plan.Fee).Sign() != 0 {
		sh.write("fee", "fee", "", whole(1), mul(number(plan.Fee), share))
	}
	for _, c := range plan.Charges {
		for _, scope := range sh.scopes(c, sh.cycle, steps[0]) {
			sh.charge(c, scope, steps)
		}
	}
	taken := map[string]map[label]bool{}
	for _, rule := range plan.Rules {
		if rule.Group == "" || taken[rule.Group] == nil {
			taken[rule.Group] = map[label]bool{}
		}
		sh.rule(rule, steps, taken[rule.Group])
	}
	short := sub(round(mul(number(plan.Minimum), share), sh.places), sub(sh.sum, before))
	if plan.Minimum != "" && short.Sign() > 0 {
		sh.write("minimum", "minimum", "", whole(1), short)
	}
}

func (sh *sheet) charge(c Charge, scope string, steps []int64) {
	measure := sh.measurer(c, scope)
	quantity := zero()
	cost := zero()
	spare := zero()
	for _, period := range sh.group(c.Period, sh.keep(c.Timing, steps)) {
		measured := measure(period)
		if c.Bill == "overage" && measured.Sign() < 0 {
			spare = sub(spare, measured)
			continue
		}
		quantity = add(quantity, measured)
		cost = add(cost, c.cost(measured))
		sh.note(c.Name, period[0], c.cost(measured))
	}
	sh.write(c.Name, cmp.Or(c.Bill, "usage"), scope, quantity, cost)
	if c.Credit != "" {
		sh.write(c.Name, "credit", scope, spare, sub(zero(), mul(spare, number(c.Credit))))
	}
}

func (sh *sheet) rule(rule Rule, steps []int64, taken map[label]bool) {
	usage := map[string]Steps{}
	for resource := range rule.When {
		usage[resource] = sh.terms.Steps(sh.matching(resource))
	}
	count := int64(0)
	total := zero()
	for _, period := range sh.group(rule.Period, sh.keep(rule.Timing, steps)) {
		key := sh.label(rule.Period, period[0])
		if taken[key] || !sh.holds(rule, usage, period) {
			continue
		}
		taken[key] = true
		base := zero()
		for _, name := range rule.Of {
			for _, step := range period {
				base = add(base, sh.costs[name].at(step))
			}
		}
		if cost := add(number(rule.Fee), percent(rule.Percent, base)); cost.Sign() != 0 {
			count = count + 1
			total = add(total, cost)
			sh.note(rule.Name, period[0], cost)
		}
	}
	sh.write(rule.Name, "rule", "", whole(count), total)
}
