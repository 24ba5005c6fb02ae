package book

import (
	"cmp"
	"math/big"
	"slices"
)

// Lender identifies the owner of some capacity.
type Lender struct {
	Account string `json:"account"`
	// User is empty for the account as a whole.
	User     string `json:"user,omitempty"`
	Resource string `json:"resource"`
}

// Lot is capacity that is free to be lent, at one rate and period.
type Lot struct {
	Lender
	// Pledge is empty for capacity that was estimated.
	Pledge string
	// Rate is the asking price per unit-hour, and Floor the lowest acceptable one.
	Rate, Floor *big.Rat
	// The lot is paid in whole periods of PeriodMs, counted from Origin, even if only part of one is used.
	Origin   Time
	PeriodMs int64
	// Reserve keeps the lot for failover.
	Reserve bool
	Free    Profile
}

// Take is the part of a lot that a bundle uses.
type Take struct {
	*Lot
	Taken Profile
}

// paidHours returns the unit-hours that the lot is paid for.
func (t Take) paidHours() *big.Rat { return t.Taken.inWholePeriods(t.Origin, t.PeriodMs).UnitHours() }

// Bundle combines lots of one resource so that they meet a need at every moment, and never
// exceed it. short is the part of the need that they can't meet.
//
// Because lots are paid in whole periods, finding the cheapest combination is a knapsack problem.
// So Bundle always finds a combination if there is one, but only approximates the lowest cost. It
// books lots cheapest first, a period at a time. It then releases whatever later bookings made
// unnecessary. Finally it draws on the longest bookings first, which keeps hand-overs few.
func Bundle(lots []*Lot, need Profile) (takes []Take, short Profile) {
	takes = candidates(lots, need.Hull())
	s := newSchedule(takes, need)
	for i := range takes {
		if s.uncovered == 0 {
			takes = takes[:i]
			break
		}
		s.book(&takes[i])
	}
	for i := len(takes) - 1; i >= 0; i-- {
		s.release(&takes[i])
	}
	all := need.Hull()
	slices.SortStableFunc(takes, func(a, b Take) int {
		return cmp.Compare(b.Taken.coveredMs(all), a.Taken.coveredMs(all))
	})
	s.spread(need, s.wanted)
	for i := range takes {
		first, end := s.spread(takes[i].Taken, s.levels)
		for at := first; at < end; at++ {
			s.levels[at] = min(s.levels[at], s.wanted[at])
			s.wanted[at] -= s.levels[at]
		}
		takes[i].Taken = s.gather(s.levels, first, end)
	}
	takes = slices.DeleteFunc(takes, func(t Take) bool { return len(t.Taken) == 0 })
	return takes, s.gather(s.wanted, 0, len(s.wanted))
}

// candidates returns what each lot has free in an interval. They are sorted by cost per
// usable unit-hour, then longest first, then largest first.
func candidates(lots []*Lot, interval Interval) []Take {
	type ranked struct {
		Take
		cost     *big.Rat
		lengthMs int64
		highest  Quantity
	}
	var all []ranked
	for _, lot := range lots {
		if take := (Take{lot, lot.Free.Within(interval)}); len(take.Taken) > 0 {
			cost := mul(lot.Rate, quo(take.paidHours(), take.Taken.UnitHours()))
			all = append(all, ranked{take, cost, take.Taken.coveredMs(interval), take.Taken.Highest(interval)})
		}
	}
	slices.SortFunc(all, func(a, b ranked) int {
		order := cmp.Or(a.cost.Cmp(b.cost), cmp.Compare(b.lengthMs, a.lengthMs), cmp.Compare(b.highest, a.highest))
		if order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(a.User, b.User), cmp.Compare(a.Pledge, b.Pledge))
	})
	takes := make([]Take, len(all))
	for i := range all {
		takes[i] = all[i].Take
	}
	return takes
}

// schedule cuts time into segments in which no level changes.
type schedule struct {
	// Segment i runs from edges[i] to edges[i+1].
	edges []Time
	// wanted is each segment's need less what is booked, and so negative for a surplus.
	wanted []Quantity
	// uncovered counts the segments that still want something.
	uncovered int
	levels    []Quantity
}

// maxPeriodEdges bounds the extra segment boundaries that are added where a lot's periods
// end. They make costs more accurate, but don't affect whether a need can be met.
const maxPeriodEdges = 4096

func newSchedule(takes []Take, need Profile) *schedule {
	type grid struct {
		first    Time
		periodMs int64
	}
	s := &schedule{}
	all := need.Hull()
	seen := map[grid]bool{}
	budget := int64(maxPeriodEdges)
	for _, piece := range need {
		s.edges = append(s.edges, piece.Start, piece.End)
	}
	for _, take := range takes {
		for _, piece := range take.Taken {
			s.edges = append(s.edges, piece.Start, piece.End)
		}
		g := grid{all.Start.floor(take.Origin, take.PeriodMs).Add(take.PeriodMs), take.PeriodMs}
		if count := all.lengthMs()/g.periodMs + 1; !seen[g] && count <= budget {
			seen[g] = true
			budget -= count
			for at := g.first; at < all.End; at = at.Add(g.periodMs) {
				s.edges = append(s.edges, at)
			}
		}
	}
	slices.Sort(s.edges)
	s.edges = slices.Compact(s.edges)
	segments := max(0, len(s.edges)-1)
	s.wanted = make([]Quantity, segments)
	s.levels = make([]Quantity, segments)
	s.spread(need, s.wanted)
	for _, q := range s.wanted {
		if q > 0 {
			s.uncovered++
		}
	}
	return s
}

// spread writes a profile's level for each segment into levels, and returns the range of segments that it wrote.
func (s *schedule) spread(p Profile, levels []Quantity) (first, end int) {
	first, _ = slices.BinarySearch(s.edges, p.Hull().Start)
	end = first
	for _, piece := range p {
		for ; s.edges[end] < piece.End; end++ {
			levels[end] = piece.Quantity
			if s.edges[end] < piece.Start {
				levels[end] = 0
			}
		}
	}
	return first, end
}

// gather is the inverse of spread.
func (s *schedule) gather(levels []Quantity, first, end int) (p Profile) {
	for from, to := first, first; from < end; from = to {
		for to < end && levels[to] == levels[from] {
			to++
		}
		p = p.with(Interval{s.edges[from], s.edges[to]}, levels[from])
	}
	return p
}

// byPeriod calls change with the segments of each of a take's periods, and stores the levels that it leaves.
func (s *schedule) byPeriod(take *Take, change func(levels, wanted []Quantity)) {
	first, end := s.spread(take.Taken, s.levels)
	periodEnd := take.Taken.Hull().Start.floor(take.Origin, take.PeriodMs)
	for from := first; from < end; {
		// Nearly always the next period follows, which saves a division.
		periodEnd = periodEnd.Add(take.PeriodMs)
		if s.edges[from] >= periodEnd {
			periodEnd = s.edges[from].floor(take.Origin, take.PeriodMs).Add(take.PeriodMs)
		}
		to := from + 1
		for to < end && s.edges[to] < periodEnd {
			to++
		}
		change(s.levels[from:to], s.wanted[from:to])
		from = to
	}
	take.Taken = s.gather(s.levels, first, end)
}

// book reserves, for each whole period, the most that any moment in it still needs. The
// period is paid in full anyway, so the rest of it is free.
func (s *schedule) book(take *Take) {
	s.byPeriod(take, func(levels, wanted []Quantity) {
		var booked Quantity
		for i := range levels {
			booked = max(booked, min(levels[i], wanted[i]))
		}
		for i := range levels {
			levels[i] = min(levels[i], booked)
			if wanted[i] > 0 && wanted[i] <= levels[i] {
				s.uncovered--
			}
			// Clamp to avoid overflow. An understated surplus is harmless.
			wanted[i] = max(wanted[i]-levels[i], -MaxQuantity)
		}
	})
}

// release lowers each period's booking as far as the others' surplus allows.
func (s *schedule) release(take *Take) {
	s.byPeriod(take, func(levels, wanted []Quantity) {
		var kept Quantity
		for i := range levels {
			kept = max(kept, levels[i]+min(0, wanted[i]))
		}
		for i := range levels {
			freed := max(0, levels[i]-kept)
			levels[i] -= freed
			wanted[i] += freed
		}
	})
}
