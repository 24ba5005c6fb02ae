package rating

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// linear reports whether cost is quantity times one price, so that periods can be summed as integers and priced once.
func (m *meter) linear() bool {
	return m.charge.Measure == catalog.Sum && m.charge.Price != nil && m.charge.Package == nil
}

// total returns the meter's line and its credit.
func (m *meter) total() (billed, credited priced) {
	billed = nothing()
	credited = nothing()
	switch {
	case m.charge.Bill == catalog.Usage && (m.linear() || m.charge.ByImage):
		// Where periods fall makes no difference to these.
		return m.settle(slot{m.kept.hull(), m.kept})
	case m.linear():
		over, under := m.sides()
		return m.billed(slot{}, over.Over(m.ledger.scale)), m.credited(under.Over(m.ledger.scale))
	}
	for s := range m.slots() {
		cost, credit := m.settle(s)
		billed.add(cost)
		credited.add(credit)
	}
	return billed, credited
}

// sides sums the periods' positive nets and their negative ones.
func (m *meter) sides() (over, under exact.Int) {
	for first, net := range m.nets {
		if length := first.Length(); length != m.ledger.StepMs {
			net = net.Mul(length / m.ledger.StepMs)
		}
		if net.Sign() > 0 {
			over = over.Add(net)
		} else if m.charge.Credit != nil {
			under = under.Add(net)
		}
	}
	return over, under
}

// settle prices one period.
func (m *meter) settle(s slot) (billed, credited priced) {
	quantity := m.measure(s)
	if m.charge.Bill == catalog.Overage && quantity.Sign() < 0 {
		return nothing(), m.credited(quantity)
	}
	return m.billed(s, quantity), nothing()
}

func (m *meter) credited(margin *big.Rat) priced {
	if m.charge.Credit == nil {
		return nothing()
	}
	return priced{new(big.Rat).Neg(margin), times(margin, m.charge.Credit)}
}

func (m *meter) billed(s slot, quantity *big.Rat) priced {
	switch c := m.charge; {
	case quantity.Sign() <= 0 && (c.Price == nil || c.Package != nil):
		return priced{quantity, new(big.Rat)}
	case c.ByImage:
		return priced{quantity, m.imageCost(s)}
	case c.Tiers != nil:
		return priced{quantity, tieredCost(c.Tiers, c.Mode, quantity)}
	case c.Package != nil:
		started := ceiling(new(big.Rat).Quo(quantity, c.Package))
		return priced{quantity, times(new(big.Rat).SetInt(started), c.Price)}
	default:
		return priced{quantity, times(quantity, c.Price)}
	}
}

func tieredCost(tiers []catalog.Tier, mode catalog.TierMode, quantity *big.Rat) *big.Rat {
	cost := new(big.Rat)
	below := new(big.Rat)
	for ; tiers[0].UpTo != nil && quantity.Cmp(tiers[0].UpTo) > 0; tiers = tiers[1:] {
		if mode == catalog.Graduated {
			cost.Add(cost, times(new(big.Rat).Sub(tiers[0].UpTo, below), tiers[0].Price))
			below = tiers[0].UpTo
		}
	}
	return cost.Add(cost, times(new(big.Rat).Sub(quantity, below), tiers[0].Price))
}

// imageCost prices each UTC date's usage at that date's price.
func (m *meter) imageCost(s slot) *big.Rat {
	cost := new(big.Rat)
	for _, span := range s.kept {
		for at := span.Start; at < span.End; {
			day := timeline.Span{Start: at, End: min(span.End, timeline.Floor(at, timeline.Day)+timeline.Day)}
			if usage := m.ledger.Usage.Sum(day, m.ledger.StepMs); !usage.IsZero() {
				cost.Add(cost, times(usage.Over(m.ledger.scale), m.image.Price(m.version, at)))
			}
			at = day.End
		}
	}
	return cost
}
