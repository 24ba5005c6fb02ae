package rating

import (
	"iter"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func (m *meter) slots() iter.Seq[slot] { return m.part.slots(m.charge.Period, m.part.rated(), m.kept) }

// net returns a period's usage less what is included in it, over the ledger's scale.
func (m *meter) net(s slot) exact.Int { return m.ledger.margin(s.kept).Sub(m.included) }

// nets yields each period's net with its first kept step. Periods of one step
// that are alike come as one longer span, which keeps adaptive charges cheap.
func (m *meter) nets(yield func(timeline.Span, exact.Int) bool) {
	if stepMs := m.ledger.StepMs; !m.charge.Period.IsStep(stepMs) {
		for s := range m.slots() {
			if !yield(timeline.Span{Start: s.firstMs(), End: s.firstMs() + stepMs}, m.net(s)) {
				return
			}
		}
		return
	}
	for _, span := range m.kept {
		for piece := range m.ledger.Pieces(span) {
			net := piece.Margin()
			if m.charge.Limit != nil {
				net = net.Sub(m.included)
			}
			if !yield(piece.Span, net) {
				return
			}
		}
	}
}

// measure returns a period's quantity, less its allowance if the charge bills overage.
func (m *meter) measure(s slot) *big.Rat {
	switch m.charge.Measure {
	case catalog.Percentile:
		return m.percentile(s)
	case catalog.Unique:
		count := big.NewRat(m.unique(s), 1)
		return count.Sub(count, m.included.Over(quantityScale))
	default:
		return m.net(s).Over(m.ledger.scale)
	}
}

func (m *meter) unique(s slot) int64 {
	var count int64
	for _, usage := range m.members {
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

func (m *meter) samples(s slot) (samples []sample, count int64) {
	l := m.ledger
	if !m.charge.Sample.IsStep(l.StepMs) {
		for part := range m.part.slots(m.charge.Sample, s.Span, s.kept) {
			samples = append(samples, sample{l.margin(part.kept), l.divisor(part.kept.length()), 1})
		}
		return samples, int64(len(samples))
	}
	for _, span := range s.kept {
		for piece := range l.Pieces(span) {
			samples = append(samples, sample{piece.Margin(), l.divisor(l.StepMs), piece.Length() / l.StepMs})
		}
	}
	return samples, s.kept.length() / l.StepMs
}

// percentile returns the sample at the nearest rank.
func (m *meter) percentile(s slot) *big.Rat {
	samples, count := m.samples(s)
	rank := ceiling(percentOf(m.charge.Percent, big.NewRat(count, 1))).Int64()
	if rank == count {
		peak := slices.MaxFunc(samples, compareSamples)
		return m.ledger.units(peak.value, peak.divisor)
	}
	slices.SortFunc(samples, compareSamples)
	for rank > samples[0].count {
		rank = rank - samples[0].count
		samples = samples[1:]
	}
	return m.ledger.units(samples[0].value, samples[0].divisor)
}

// ceiling rounds up a number that is not negative.
func ceiling(v *big.Rat) *big.Int {
	whole := new(big.Int).Quo(v.Num(), v.Denom())
	if !v.IsInt() {
		whole.Add(whole, big.NewInt(1))
	}
	return whole
}
