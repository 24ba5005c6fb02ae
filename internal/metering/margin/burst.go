package margin

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Burst is an unbroken run of over-limit steps.
type Burst struct {
	timeline.Span
	// Overage is the sum of its margins, in unit-hours of a level or units of an amount.
	Overage *big.Rat
}

// Bursts returns the bursts in span, cut to it.
func (g Gauge) Bursts(span timeline.Span) []Burst {
	var bursts []Burst
	var open timeline.Span
	var overage fractions
	finish := func() {
		if !open.Empty() {
			bursts = append(bursts, Burst{open, overage.over(g.Resource.Scale())})
			open = timeline.Span{}
			overage = overage[:0]
		}
	}
	for piece := range g.Pieces(span) {
		if margin := piece.Margin(); margin.Sign() > 0 {
			open = open.Hull(piece.Span)
			overage.add(margin.Mul(piece.Length()/g.StepMs), piece.Stretch.Den)
		} else {
			finish()
		}
	}
	finish()
	return bursts
}

// Peak returns the busiest step's mean level, or its amount. It is never below 0.
func (g Gauge) Peak(span timeline.Span) *big.Rat {
	var peak exact.Int
	for _, run := range g.Usage.Overlapping(span) {
		if run.Value.Cmp(peak) > 0 {
			peak = run.Value
		}
	}
	value := peak.Over(g.Resource.Scale())
	if g.Resource.Kind == catalog.Level {
		value.Mul(value, big.NewRat(timeline.Hour, g.StepMs))
	}
	return value
}
