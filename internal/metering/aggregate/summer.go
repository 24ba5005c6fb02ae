package aggregate

import (
	"cmp"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Summer sums readings into the steps of a span. It notes only the steps in
// which something changes, so a level that holds for a year costs no more than
// one that holds for a minute.
type Summer struct {
	span    timeline.Span
	stepMs  int64
	changes []change
	index   map[int64]int
	// recent holds the two changes used last; a level's ends alternate between them.
	recent [2]int
}

type change struct {
	startMs int64
	// within is added to this step alone, and rise to the level after it.
	within, rise exact.Int
}

// NewSummer returns a Summer of the steps that start at span.Start. A step as
// long as the span gives one total, wherever the span starts.
func NewSummer(span timeline.Span, stepMs int64) *Summer {
	return &Summer{span: span, stepMs: stepMs, index: map[int64]int{}}
}

// AddAmount counts a quantity at a moment.
func (s *Summer) AddAmount(atMs int64, quantity exact.Int) {
	if s.span.Contains(atMs) && !quantity.IsZero() {
		c := s.at(atMs)
		c.within = c.within.Add(quantity)
	}
}

// AddLevel counts a level that holds over a span.
func (s *Summer) AddLevel(span timeline.Span, level exact.Int) {
	span = span.Clip(s.span)
	if span.Empty() || level.IsZero() {
		return
	}
	if c := s.at(span.Start); span.End <= c.startMs+s.stepMs {
		c.within = c.within.Add(level.Mul(span.Length()))
		return
	}
	s.changeLevel(span.Start, level)
	s.changeLevel(span.End, level.Neg())
}

func (s *Summer) changeLevel(atMs int64, rise exact.Int) {
	c := s.at(atMs)
	c.within = c.within.Add(rise.Mul(c.startMs + s.stepMs - atMs))
	c.rise = c.rise.Add(rise)
}

func (s *Summer) at(atMs int64) *change {
	for _, i := range s.recent {
		if i < len(s.changes) && uint64(atMs-s.changes[i].startMs) < uint64(s.stepMs) {
			return &s.changes[i]
		}
	}
	startMs := atMs - (atMs-s.span.Start)%s.stepMs
	i, known := s.index[startMs]
	if !known {
		i = len(s.changes)
		s.index[startMs] = i
		s.changes = append(s.changes, change{startMs: startMs})
	}
	s.recent = [2]int{i, s.recent[0]}
	return &s.changes[i]
}

// Steps returns the sums. Nothing may be added afterwards.
func (s *Summer) Steps() timeline.Steps {
	slices.SortFunc(s.changes, func(a, b change) int { return cmp.Compare(a.startMs, b.startMs) })
	steps := make(timeline.Steps, 0, len(s.changes))
	var level exact.Int
	doneMs := s.span.Start
	for _, c := range s.changes {
		steady := level.Mul(s.stepMs)
		steps = steps.Append(timeline.Span{Start: doneMs, End: c.startMs}, steady)
		doneMs = c.startMs + s.stepMs
		steps = steps.Append(timeline.Span{Start: c.startMs, End: doneMs}.Clip(s.span), steady.Add(c.within))
		level = level.Add(c.rise)
	}
	return steps
}
