package rating

import (
	"maps"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// sharePlaces cuts each period's shares, whose denominators would otherwise multiply without bound.
const sharePlaces = 24

// attribution divides a scoped charge's costs among clouds or users.
//
// A period's overage goes to those over their own limit, by how far, and its
// credit to those under it. Where that singles out no one, it goes by usage.
type attribution struct {
	names  []string
	gauges []*marginGauge
	// byMargin is set where the charge is measured against the plan's total, which their limits are parts of.
	byMargin bool
}

func (sc *scopedCharge) attribution(by catalog.Split) (*attribution, error) {
	c := sc.charge
	groups, field, err := sc.part.split(c, string(by))
	if err != nil {
		return nil, err
	}
	a := &attribution{byMargin: c.Bill == catalog.Overage && c.Limit == nil && c.By == catalog.Total}
	usage := map[string]timeline.Steps{}
	if a.byMargin {
		for _, name := range sc.part.phase.Limit(c.Resource.Name).Names(by) {
			usage[name] = nil
		}
	}
	if c.By == by {
		usage[sc.scope] = nil
	}
	for _, group := range groups {
		if slices.Equal(group.Values[:len(sc.values)], sc.values) {
			usage[group.Values[field]] = group.Steps
		}
	}
	if len(usage) == 0 {
		usage[""] = nil
	}
	a.names = slices.Sorted(maps.Keys(usage))
	for _, name := range a.names {
		g, err := sc.part.planGauge(c.Resource, catalog.Scope{By: by, Name: name}, usage[name])
		if err != nil {
			return nil, err
		}
		a.gauges = append(a.gauges, g)
	}
	return a, nil
}

// divide returns each name's part of a period's billed or credited figure. The parts sum to it exactly.
func (a *attribution) divide(s slot, whole priced, kind Kind) []priced {
	weights, sum := a.weights(s, kind)
	parts := make([]priced, len(weights))
	given := nothing()
	reached := new(big.Rat)
	for i, weight := range weights {
		if weight.Sign() == 0 {
			parts[i] = nothing()
			continue
		}
		share := exact.Round(new(big.Rat).Quo(reached.Add(reached, weight), sum), sharePlaces)
		upTo := priced{times(whole.quantity, share), times(whole.cost, share)}
		parts[i] = priced{given.quantity.Sub(upTo.quantity, given.quantity), given.cost.Sub(upTo.cost, given.cost)}
		given = upTo
	}
	return parts
}

// weights tries margins, then usage, then equal parts, until they don't sum to 0.
func (a *attribution) weights(s slot, kind Kind) ([]*big.Rat, *big.Rat) {
	byMargin := func(g *marginGauge) *big.Rat {
		margin := g.margin(s.kept)
		if kind == CreditLine {
			margin = margin.Neg()
		}
		if !a.byMargin || margin.Sign() <= 0 {
			return new(big.Rat)
		}
		return margin.Over(g.scale)
	}
	byUsage := func(g *marginGauge) *big.Rat { return new(big.Rat).SetInt(g.usage(s.kept).Big()) }
	weights := make([]*big.Rat, len(a.gauges))
	sum := new(big.Rat)
	weighings := []func(*marginGauge) *big.Rat{
		byMargin, byUsage, func(*marginGauge) *big.Rat { return one() },
	}
	for _, weigh := range weighings {
		for i, g := range a.gauges {
			weights[i] = weigh(g)
			sum.Add(sum, weights[i])
		}
		if sum.Sign() != 0 {
			break
		}
	}
	return weights, sum
}

// allocator rounds parts so that they sum to their rounded total: each is the
// rounded running total less the one before.
type allocator struct {
	places int
	total  big.Rat
}

func (a *allocator) next(part *big.Rat) *big.Rat {
	before := exact.Round(&a.total, a.places)
	return before.Sub(exact.Round(a.total.Add(&a.total, part), a.places), before)
}

func (a *allocator) money(part *big.Rat) exact.Money { return exact.NewMoney(a.next(part), a.places) }
