// Package credit decides what prepaid credit pays for.
//
// There is no running balance. Allocate is a pure function of all an account's costs and credits, so its result
// can't depend on the order in which usage arrived or invoices were issued. A document carries the difference
// between that result and what earlier documents carried.
package credit

import (
	"cmp"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Claim is one invoice's own costs, in the currency of the credits.
type Claim struct {
	// Credits are those that the invoice's terms have.
	Credits []catalog.Credit
	// Stretches cut the time of the costs wherever one of Credits starts or expires. The last one ends at the total.
	Stretches []Stretch
	// Final, unless nil, replaces Stretches for an invoice that can no longer be rated: it is what it had drawn.
	Final Payments
}

// Stretch is a span of time, and what a claim had come to by the end of it.
type Stretch struct {
	timeline.Span
	Accrued *big.Rat
}

// Payments holds what each credit pays, by name. A credit that pays nothing has no entry.
type Payments map[string]*big.Rat

// Of returns what a credit pays.
func (p Payments) Of(name string) *big.Rat { return cmp.Or(p[name], new(big.Rat)) }

// Add changes what a credit pays by an amount.
func (p Payments) Add(name string, amount *big.Rat) {
	p[name] = new(big.Rat).Add(p.Of(name), amount)
	if p[name].Sign() == 0 {
		delete(p, name)
	}
}

// Cut divides a span at each moment inside it at which a credit starts or expires.
func Cut(span timeline.Span, credits []catalog.Credit) []timeline.Span {
	bounds := []int64{span.Start, span.End}
	for _, c := range credits {
		for _, atMs := range []int64{c.Valid.Start, c.Valid.End} {
			if span.Contains(atMs) {
				bounds = append(bounds, atMs)
			}
		}
	}
	slices.Sort(bounds)
	bounds = slices.Compact(bounds)
	spans := make([]timeline.Span, len(bounds)-1)
	for i := range spans {
		spans[i] = timeline.Span{Start: bounds[i], End: bounds[i+1]}
	}
	return spans
}

// Allocate returns what the credits pay of each claim. The claims must be in order of time, since earlier ones draw
// first. amounts holds each credit's amount as last stated, which no claim's own terms can raise.
func Allocate(claims []Claim, amounts map[string]*big.Rat) []Payments {
	spent := Payments{}
	all := make([]Payments, len(claims))
	for i, claim := range claims {
		all[i] = Payments{}
		// pay draws as much of a cost as is left of a credit, and returns that.
		pay := func(c catalog.Credit, cost *big.Rat) *big.Rat {
			left := new(big.Rat).Sub(least(c.Amount, amounts[c.Name]), spent.Of(c.Name))
			drawn := atLeastZero(least(cost, left))
			spent.Add(c.Name, drawn)
			all[i].Add(c.Name, drawn)
			return drawn
		}
		// What expires soonest is spent first.
		credits := slices.SortedStableFunc(slices.Values(claim.Credits), func(a, b catalog.Credit) int {
			return cmp.Compare(a.Valid.End, b.Valid.End)
		})
		for _, c := range credits {
			pay(c, claim.Final.Of(c.Name))
		}
		for j, cost := range costs(claim.Stretches) {
			for _, c := range credits {
				if c.Valid.Contains(claim.Stretches[j].Start) {
					cost.Sub(cost, pay(c, cost))
				}
			}
		}
	}
	return all
}

// costs returns what accrued in each stretch. A total can fall, as when a volume tier is reached or headroom is paid
// back. A fall cancels the costs before it, latest first, so that credit never pays more than the invoice comes to.
func costs(stretches []Stretch) []*big.Rat {
	lasting := make([]*big.Rat, len(stretches))
	for i, stretch := range slices.Backward(stretches) {
		lasting[i] = atLeastZero(stretch.Accrued)
		if i+1 < len(lasting) {
			lasting[i] = least(lasting[i], lasting[i+1])
		}
	}
	each := make([]*big.Rat, len(stretches))
	before := new(big.Rat)
	for i, sum := range lasting {
		each[i] = new(big.Rat).Sub(sum, before)
		before = sum
	}
	return each
}

func least(a, b *big.Rat) *big.Rat {
	if b.Cmp(a) < 0 {
		return b
	}
	return a
}

// atLeastZero returns a copy of v, or 0 if v is below it.
func atLeastZero(v *big.Rat) *big.Rat {
	if v.Sign() < 0 {
		return new(big.Rat)
	}
	return new(big.Rat).Set(v)
}
