package rating

import (
	"iter"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func (sc *scopedCharge) slots() iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for s := range sc.part.slots(sc.charge.Period, sc.part.rated(), sc.kept) {
			if s.Overlaps(sc.planSpan) && !yield(s) {
				return
			}
		}
	}
}

// net returns a period's usage less what is included in it, over the gauge's scale.
func (sc *scopedCharge) net(s slot) exact.Int { return sc.gauge.margin(s.kept).Sub(sc.included) }

// nets yields each period's net with its first kept step. Periods of one step
// that are alike come as one longer span, which keeps adaptive charges cheap.
func (sc *scopedCharge) nets(yield func(timeline.Span, exact.Int) bool) {
	if stepMs := sc.gauge.StepMs; !sc.charge.Period.IsStep(stepMs) {
		for s := range sc.slots() {
			if !yield(timeline.Span{Start: s.firstMs(), End: s.firstMs() + stepMs}, sc.net(s)) {
				return
			}
		}
		return
	}
	for _, span := range sc.kept {
		for piece := range sc.gauge.Pieces(span) {
			net := piece.Margin()
			if sc.charge.Limit != nil {
				net = net.Sub(sc.included)
			}
			if !yield(piece.Span, net) {
				return
			}
		}
	}
}

// measure returns a period's quantity, less its allowance if the charge bills overage.
func (sc *scopedCharge) measure(s slot) *big.Rat {
	switch sc.charge.Measure {
	case catalog.Percentile:
		return sc.percentile(s)
	case catalog.Unique:
		count := big.NewRat(sc.unique(s), 1)
		return count.Sub(count, sc.included.Over(quantityScale))
	default:
		return sc.net(s).Over(sc.gauge.scale)
	}
}

func (sc *scopedCharge) unique(s slot) int64 {
	var count int64
	for _, usage := range sc.members {
		if slices.ContainsFunc(s.kept, func(span timeline.Span) bool { return len(usage.Overlapping(span)) > 0 }) {
			count++
		}
	}
	return count
}

// sample is count samples of value/divisor. Divisors differ where only part of a sample's steps are kept.
type sample struct {
	value          exact.Int
	divisor, count int64
}

func compareSamples(a, b sample) int {
	if a.divisor == b.divisor {
		return a.value.Cmp(b.value)
	}
	return a.value.Mul(b.divisor).Cmp(b.value.Mul(a.divisor))
}

func (sc *scopedCharge) samples(s slot) (samples []sample, count int64) {
	g := sc.gauge
	if !sc.charge.Sample.IsStep(g.StepMs) {
		for part := range sc.part.slots(sc.charge.Sample, s.Span, s.kept) {
			samples = append(samples, sample{g.margin(part.kept), g.divisor(part.kept.length()), 1})
		}
		return samples, int64(len(samples))
	}
	for _, span := range s.kept {
		for piece := range g.Pieces(span) {
			samples = append(samples, sample{piece.Margin(), g.divisor(g.StepMs), piece.Length() / g.StepMs})
		}
	}
	return samples, s.kept.length() / g.StepMs
}

// percentile returns the sample at the nearest rank.
func (sc *scopedCharge) percentile(s slot) *big.Rat {
	samples, count := sc.samples(s)
	rank := ceiling(percentOf(sc.charge.Percent, big.NewRat(count, 1))).Int64()
	if rank == count {
		peak := slices.MaxFunc(samples, compareSamples)
		return sc.gauge.units(peak.value, peak.divisor)
	}
	slices.SortFunc(samples, compareSamples)
	for rank > samples[0].count {
		rank -= samples[0].count
		samples = samples[1:]
	}
	return sc.gauge.units(samples[0].value, samples[0].divisor)
}

// ceiling rounds up a number that is not negative.
func ceiling(v *big.Rat) *big.Int {
	whole := new(big.Int).Quo(v.Num(), v.Denom())
	if !v.IsInt() {
		whole.Add(whole, big.NewInt(1))
	}
	return whole
}
