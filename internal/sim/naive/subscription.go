package naive

import (
	"cmp"
	"slices"
)

// Span is a half-open range of time.
type Span struct{ StartMs, EndMs int64 }

// Subscription returns, in order, the times that an account subscribes for.
func (t Terms) Subscription(account string) []Span {
	s := t.subscriber(account, nil)
	startMs := s.date(s.Start, 0)
	endMs := s.date(s.End, never)
	var spans []Span
	for _, pause := range s.Pauses {
		spans = append(spans, Span{startMs, s.date(pause.From, 0)})
		startMs = s.date(pause.Until, never)
	}
	spans = append(spans, Span{startMs, endMs})
	return slices.DeleteFunc(spans, func(span Span) bool { return span.EndMs <= span.StartMs })
}

// PlanAt returns the plan that an account has at a moment, with its own prices.
func (t Terms) PlanAt(account string, atMs int64) Plan {
	return t.subscriber(account, nil).ownPlan(atMs)
}

// TaxAt returns an account's percentage of tax at a moment.
func (t Terms) TaxAt(account string, atMs int64) string {
	return t.subscriber(account, nil).taxAt(atMs)
}

// Moment places a date of the catalog on an account's clock.
func (t Terms) Moment(account, date string) int64 {
	return t.subscriber(account, nil).date(date, never)
}

func (s *subscriber) subscribedSteps(fromMs, toMs int64) []int64 {
	steps := s.steps(max(fromMs, s.date(s.Start, 0)), min(toMs, s.date(s.End, never)))
	for _, pause := range s.Pauses {
		steps = slices.DeleteFunc(steps, func(step int64) bool {
			return s.date(pause.From, 0) <= step && step < s.date(pause.Until, never)
		})
	}
	return steps
}

// byPlan divides steps at each change of plan, and leaves out the parts that are empty.
func (s *subscriber) byPlan(steps []int64) [][]int64 {
	var parts [][]int64
	fromMs := int64(0)
	for _, change := range s.Changes {
		if change.Plan != "" {
			parts = append(parts, between(steps, fromMs, s.date(change.From, 0)))
			fromMs = s.date(change.From, 0)
		}
	}
	parts = append(parts, between(steps, fromMs, never))
	return slices.DeleteFunc(parts, func(part []int64) bool { return len(part) == 0 })
}

func (s *subscriber) ownPlan(step int64) Plan {
	plan := s.terms.Plans[s.planAt(step)]
	plan.Fee = cmp.Or(s.Overrides.Fee, plan.Fee)
	plan.Minimum = cmp.Or(s.Overrides.Minimum, plan.Minimum)
	plan.Charges = slices.Clone(plan.Charges)
	for i, charge := range plan.Charges {
		override, overridden := s.Overrides.Charges[charge.Name]
		if overridden {
			plan.Charges[i].Price = override.Price
			plan.Charges[i].Tiers = override.Tiers
		}
	}
	return plan
}

func (s *subscriber) taxAt(step int64) string {
	tax := s.Tax
	for _, change := range s.Changes {
		if step >= s.date(change.From, 0) {
			tax = cmp.Or(change.Tax, tax)
		}
	}
	return tax
}

// restarts returns the changes to a plan with another cycle or currency.
func (s *subscriber) restarts() (changes []Change) {
	was := s.terms.Plans[s.Plan]
	for _, change := range s.Changes {
		if change.Plan == "" {
			continue
		}
		is := s.terms.Plans[change.Plan]
		if is.Currency != was.Currency || cmp.Or(is.Cycle, "month") != cmp.Or(was.Cycle, "month") {
			changes = append(changes, change)
		}
		was = is
	}
	return changes
}

// counting returns a subscriber with no changes, who at all times has the cycles that this one has at a moment.
func (s *subscriber) counting(atMs int64) *subscriber {
	if len(s.Changes) == 0 {
		return s
	}
	var last Change
	for _, change := range s.restarts() {
		if atMs >= s.date(change.From, 0) {
			last = change
		}
	}
	if s.anchored[last.From] == nil {
		other := *s
		other.Plan = cmp.Or(last.Plan, s.Plan)
		other.Anchor = cmp.Or(last.From, s.Anchor)
		other.Changes = nil
		other.cycleStarts = map[int]int64{}
		s.anchored[last.From] = &other
	}
	return s.anchored[last.From]
}

// cycle runs from startMs to endMs if nothing cuts it. The next one starts at nextMs.
type cycle struct{ startMs, endMs, nextMs int64 }

func (s *subscriber) cycleAt(atMs int64) cycle {
	counting := s.counting(atMs)
	n := counting.cycleOf(atMs)
	c := cycle{counting.cycleStart(n), counting.cycleStart(n + 1), counting.cycleStart(n + 1)}
	for _, change := range s.restarts() {
		if s.date(change.From, 0) > atMs {
			c.nextMs = min(c.nextMs, s.date(change.From, 0))
		}
	}
	return c
}
