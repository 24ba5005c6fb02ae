package margin

import (
	"iter"
	"math/big"
	"sort"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Gauge pairs one scope's usage with its allowance. It ignores steps that Allowance does not cover.
type Gauge struct {
	Resource  *catalog.Resource
	StepMs    int64
	Usage     timeline.Steps
	Allowance []Stretch
}

// Gauge returns a scope's gauge over span, which must be whole steps.
func (t Terms) Gauge(resource *catalog.Resource, scope catalog.Scope, span timeline.Span, usage timeline.Steps) Gauge {
	return Gauge{
		Resource:  resource,
		StepMs:    t.Catalog.StepMs,
		Usage:     usage,
		Allowance: t.Allowance(resource, scope, span),
	}
}

// Balance is exact usage, allowance and margin, in unit-hours of a level or units of an amount.
type Balance struct{ Usage, Allowance, Margin *big.Rat }

// Balance returns a scope's figures over span, which is whole steps.
func (t Terms) Balance(
	resource *catalog.Resource, scope catalog.Scope, span timeline.Span, usage timeline.Steps,
) Balance {
	return t.Gauge(resource, scope, span, usage).Balance(span)
}

// Piece is a run of steps with the same usage and allowance.
type Piece struct {
	timeline.Span
	// Usage is the usage of each step.
	Usage   exact.Int
	Stretch *Stretch
}

// Margin returns one step's margin, times Stretch.Den.
func (p *Piece) Margin() exact.Int {
	if p.Stretch.Den == 1 {
		return p.Usage.Sub(p.Stretch.Num)
	}
	return p.Usage.Mul(p.Stretch.Den).Sub(p.Stretch.Num)
}

// Stretches returns the stretches that overlap span, without clipping them.
func (g Gauge) Stretches(span timeline.Span) []Stretch {
	if span.Empty() {
		return nil
	}
	s := g.Allowance
	s = s[sort.Search(len(s), func(i int) bool { return s[i].End > span.Start }):]
	return s[:sort.Search(len(s), func(i int) bool { return s[i].Start >= span.End })]
}

// Pieces covers span in order, idle steps included. Each piece is valid until the next.
func (g Gauge) Pieces(span timeline.Span) iter.Seq[*Piece] {
	return func(yield func(*Piece) bool) {
		runs := g.Usage.Overlapping(span)
		stretches := g.Stretches(span)
		var piece Piece
		for i := range stretches {
			part := stretches[i].Clip(span)
			piece.Stretch = &stretches[i]
			piece.End = part.Start
			for piece.End < part.End {
				piece.Start = piece.End
				for len(runs) > 0 && runs[0].End <= piece.Start {
					runs = runs[1:]
				}
				switch {
				case len(runs) == 0:
					piece.End = part.End
					piece.Usage = exact.Int{}
				case runs[0].Start > piece.Start:
					piece.End = min(part.End, runs[0].Start)
					piece.Usage = exact.Int{}
				default:
					piece.End = min(part.End, runs[0].End)
					piece.Usage = runs[0].Value
				}
				if !yield(&piece) {
					return
				}
			}
		}
	}
}

// Balance sums spans, which must not overlap.
func (g Gauge) Balance(spans ...timeline.Span) Balance {
	var usage exact.Int
	var allowance fractions
	for _, span := range spans {
		usage = usage.Add(g.Usage.Sum(span, g.StepMs))
		for _, stretch := range g.Stretches(span) {
			allowance.add(stretch.Num.Mul(stretch.Clip(span).Length()/g.StepMs), stretch.Den)
		}
	}
	b := Balance{Usage: usage.Over(g.Resource.Scale()), Allowance: allowance.over(g.Resource.Scale())}
	b.Margin = new(big.Rat).Sub(b.Usage, b.Allowance)
	return b
}

// fractions sums terms with a few distinct denominators, and divides only at the end.
type fractions []fraction

type fraction struct {
	num exact.Int
	den int64
}

func (f *fractions) add(num exact.Int, den int64) {
	for i := range *f {
		if term := &(*f)[i]; term.den == den {
			term.num = term.num.Add(num)
			return
		}
	}
	*f = append(*f, fraction{num, den})
}

func (f *fractions) over(scale *big.Int) *big.Rat {
	sum := new(big.Rat)
	for _, term := range *f {
		sum.Add(sum, term.num.Over(new(big.Int).Mul(scale, big.NewInt(term.den))))
	}
	return sum
}
