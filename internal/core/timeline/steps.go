package timeline

import (
	"sort"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// Run is a stretch of whole steps that each have the same usage.
type Run struct {
	Span
	// Value is the usage of one step. For an amount it counts 10^-12 units,
	// and for a level 10^-12 unit-milliseconds.
	Value exact.Int
}

// Steps is usage over time: runs in order, none overlapping and none zero.
// A step in no run has no usage.
type Steps []Run

// Append adds a run after the last one. If the two are adjacent and have the same value, it joins them.
func (s Steps) Append(span Span, value exact.Int) Steps {
	if value.IsZero() || span.Empty() {
		return s
	}
	if n := len(s); n > 0 && s[n-1].End == span.Start && s[n-1].Value == value {
		s[n-1].End = span.End
		return s
	}
	return append(s, Run{span, value})
}

// Overlapping returns the runs that overlap span. It neither clips nor copies them.
func (s Steps) Overlapping(span Span) Steps {
	if span.Empty() {
		return nil
	}
	s = s[sort.Search(len(s), func(i int) bool { return s[i].End > span.Start }):]
	return s[:sort.Search(len(s), func(i int) bool { return s[i].Start >= span.End })]
}

// AppendPart adds the part of other that is inside span, which must come after s.
func (s Steps) AppendPart(other Steps, span Span) Steps {
	for _, run := range other.Overlapping(span) {
		s = s.Append(run.Clip(span), run.Value)
	}
	return s
}

// Sum returns the usage of the steps in span.
func (s Steps) Sum(span Span, stepMs int64) exact.Int {
	var sum exact.Int
	for _, run := range s.Overlapping(span) {
		sum = sum.Add(run.Value.Mul(run.Clip(span).Length() / stepMs))
	}
	return sum
}

// Plus returns the step-by-step sum of s and other. It may return either unchanged.
func (s Steps) Plus(other Steps) Steps {
	if len(s) == 0 {
		return other
	}
	if len(other) == 0 {
		return s
	}
	sum := make(Steps, 0, max(len(s), len(other)))
	for at := min(s[0].Start, other[0].Start); len(s)+len(other) > 0; {
		a, aEnd := s.head(at)
		b, bEnd := other.head(at)
		end := min(aEnd, bEnd)
		sum = sum.Append(Span{at, end}, a.Add(b))
		at = end
		if len(s) > 0 && s[0].End == at {
			s = s[1:]
		}
		if len(other) > 0 && other[0].End == at {
			other = other[1:]
		}
	}
	return sum
}

// head returns the value at a moment, and when that value next changes. The moment must be before the first run's end.
func (s Steps) head(at int64) (exact.Int, int64) {
	switch {
	case len(s) == 0:
		return exact.Int{}, 1<<63 - 1
	case at < s[0].Start:
		return exact.Int{}, s[0].Start
	}
	return s[0].Value, s[0].End
}
