package rating

import (
	"errors"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// Question asks which total limit on a resource would have cost least.
type Question struct {
	Resource *catalog.Resource
	Cycles   []calendar.Cycle
	// UnitPrice is what one unit of limit costs for a whole cycle.
	UnitPrice *big.Rat
	// Increment is the size in which limits are sold. Default 1.
	Increment *big.Rat
	// ThroughMs, unless 0, leaves out later usage, and the cost of the limit after it.
	ThroughMs int64
}

// Recommendation compares the best limit found with the account's own.
type Recommendation struct {
	Account  string  `json:"account"`
	Resource string  `json:"resource"`
	Currency string  `json:"currency"`
	Cycles   int     `json:"cycles"`
	Current  Outcome `json:"current"`
	// Best is Current if no other limit costs less.
	Best   Outcome     `json:"best"`
	Saving exact.Money `json:"saving"`
}

// Outcome is what the cycles cost, before tax, under one limit.
type Outcome struct {
	// Limit is the mean over time, where a schedule or a change of plan moves it.
	Limit     string      `json:"limit"`
	LimitCost exact.Money `json:"limit_cost"`
	Invoiced  exact.Money `json:"invoiced"`
	Total     exact.Money `json:"total"`

	total *big.Rat
}

// gridPoints is how many limits one round of the search rates.
const gridPoints = 32

// Recommend rates the cycles in full under a grid of limits from 0 to the
// peak, then under finer grids around the cheapest. That finds the optimum
// under flat overage prices, whose cost is convex. With tiers, packages or
// rules it may miss a dip narrower than the first grid.
func Recommend(terms margin.Terms, source timeline.Source, q Question) (Recommendation, error) {
	if q.Increment == nil {
		q.Increment = one()
	}
	if len(q.Cycles) == 0 || q.UnitPrice == nil || q.UnitPrice.Sign() < 0 || q.Increment.Sign() <= 0 {
		return Recommendation{}, errors.New(
			"a recommendation needs a cycle, a price that isn't negative and an increment above 0",
		)
	}
	// Costs in two currencies can't be added, so only the cycles in the last one count.
	currency := terms.Account.CurrencyAt(q.Cycles[len(q.Cycles)-1].Start)
	q.Cycles = slices.DeleteFunc(slices.Clone(q.Cycles), func(cycle calendar.Cycle) bool {
		return terms.Account.CurrencyAt(cycle.Start) != currency
	})
	s := search{terms, timeline.Cached(source), q}
	current, err := s.outcome(terms)
	if err != nil {
		return Recommendation{}, err
	}
	best, err := s.cheapest()
	if err != nil {
		return Recommendation{}, err
	}
	if best.total.Cmp(current.total) >= 0 {
		best = current
	}
	return Recommendation{
		Account:  terms.Account.Name,
		Resource: q.Resource.Name,
		Currency: currency.Code,
		Cycles:   len(q.Cycles),
		Current:  current,
		Best:     best,
		Saving:   exact.NewMoney(new(big.Rat).Sub(current.total, best.total), currency.Places),
	}, nil
}

type search struct {
	terms  margin.Terms
	source timeline.Source
	Question
}

func (s search) under(limit exact.Quantity) margin.Terms {
	terms := s.terms
	terms.Account = terms.Account.WithTotal(s.Resource.Name, limit)
	return terms
}

func (s search) cheapest() (Outcome, error) {
	high, err := s.highest()
	if err != nil {
		return Outcome{}, err
	}
	var best Outcome
	for low, bestAt := int64(0), int64(0); ; {
		stride := max(1, (high-low+gridPoints-1)/gridPoints)
		for at := low; at < high+stride; at += stride {
			limit, err := exact.NewQuantity(times(big.NewRat(min(at, high), 1), s.Increment))
			if err != nil {
				break // No catalog can hold a limit this large.
			}
			outcome, err := s.outcome(s.under(limit))
			if err != nil {
				return Outcome{}, err
			}
			if best.total == nil || outcome.total.Cmp(best.total) < 0 {
				best = outcome
				bestAt = min(at, high)
			}
		}
		if stride == 1 {
			return best, nil
		}
		low = max(low, bestAt-stride)
		high = min(high, bestAt+stride)
	}
}

// highest returns, in increments, the least limit that no step goes over.
func (s search) highest() (int64, error) {
	unit, _ := exact.NewQuantity(one())
	terms := s.under(unit)
	highest := new(big.Rat)
	terms.Shifts = nil
	for _, cycle := range s.Cycles {
		span := newWorkings(terms, cycle, s.source, s.ThroughMs).span
		groups, err := s.source(timeline.Query{Resource: s.Resource.Name, Span: span})
		if err != nil {
			return 0, err
		}
		gauge := terms.Gauge(s.Resource, catalog.Scope{}, span, timeline.Total(groups))
		for _, stretch := range gauge.Allowance {
			needed := gauge.Peak(stretch.Span)
			if needed.Mul(needed, big.NewRat(stretch.Den, 1)).Cmp(highest) > 0 {
				highest = needed
			}
		}
	}
	const most = 1 << 61
	if count := ceiling(highest.Quo(highest, s.Increment)); count.Cmp(big.NewInt(most)) < 0 {
		return count.Int64(), nil
	}
	return most, nil
}

func (s search) outcome(terms margin.Terms) (Outcome, error) {
	invoiced := new(big.Rat)
	limitCycles := new(big.Rat)
	cycles := new(big.Rat)
	unleased := margin.Terms{Catalog: terms.Catalog, Account: terms.Account}
	for _, cycle := range s.Cycles {
		b, err := rate(terms, cycle, s.source, Options{ThroughMs: s.ThroughMs})
		if err != nil {
			return Outcome{}, err
		}
		var limitMs exact.Int
		subscribed := terms.Account.SubscribedIn(b.span)
		for _, stretch := range unleased.Allowance(s.Resource, catalog.Scope{}, b.span) {
			limitMs = limitMs.Add(stretch.Limit.Mul(subscribed.Clip(stretch.Span).Length()))
		}
		mean := ratio(limitMs.Over(quantityScale), big.NewRat(subscribed.Length(), 1))
		share := terms.Account.Share(cycle, b.span)
		invoiced.Add(invoiced, b.untaxed)
		limitCycles.Add(limitCycles, times(mean, share))
		cycles.Add(cycles, share)
	}
	places := terms.Account.CurrencyAt(s.Cycles[0].Start).Places
	limitCost := exact.Round(times(limitCycles, s.UnitPrice), places)
	total := new(big.Rat).Add(invoiced, limitCost)
	return Outcome{
		Limit: exact.Shown(ratio(limitCycles, cycles)), LimitCost: exact.NewMoney(limitCost, places),
		Invoiced: exact.NewMoney(invoiced, places), Total: exact.NewMoney(total, places), total: total,
	}, nil
}
