package margin

import (
	"cmp"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Stretch is a run of steps that each have the allowance Num/Den, in the units of
// timeline.Run.Value. Keeping it as a fraction lets steps be compared exactly without big.Rat.
type Stretch struct {
	timeline.Span
	Num exact.Int
	Den int64
	// Limit is the catalog's limit that the allowance comes from, in 10^-12 units.
	Limit exact.Int
}

// Allowance returns the stretches that cover span, in order. span must be whole steps.
// Limits apply outside the subscription too: it is billing that clips to the subscription.
func (t Terms) Allowance(resource *catalog.Resource, scope catalog.Scope, span timeline.Span) []Stretch {
	var stretches []Stretch
	add := func(next Stretch) {
		if n := len(stretches); n > 0 && stretches[n-1].Limit == next.Limit && stretches[n-1].Den == next.Den {
			stretches[n-1].End = next.End
		} else {
			stretches = append(stretches, next)
		}
	}
	for _, phase := range t.Account.PhasesIn(span) {
		limit := phase.Limit(resource.Name)
		for _, run := range t.limitRuns(resource, scope, phase) {
			if resource.Kind == catalog.Level || run.Value.IsZero() {
				add(Stretch{Span: run.Span, Num: run.Value.Mul(t.Catalog.StepMs), Den: 1, Limit: run.Value})
				continue
			}
			for part, lengthMs := range limit.Per.Lengths(t.Account.Cycles, run.Span) {
				add(Stretch{Span: part, Num: run.Value, Den: lengthMs / t.Catalog.StepMs, Limit: run.Value})
			}
		}
	}
	return stretches
}

// edge is a moment when a limit may change. delta is the change that shifts make at that moment.
type edge struct {
	atMs  int64
	delta exact.Int
}

// limitRuns covers a phase with runs of constant limit, zeros included.
func (t Terms) limitRuns(resource *catalog.Resource, scope catalog.Scope, phase catalog.Phase) []timeline.Run {
	limit := phase.Limit(resource.Name)
	clock := t.Account.Clock
	edges := []edge{{atMs: phase.Start}, {atMs: phase.End}}
	for _, entry := range limit.Schedule {
		for _, span := range entry.During.Within(clock, phase.Span) {
			edges = append(edges, edge{atMs: span.Start}, edge{atMs: span.End})
		}
	}
	for _, shift := range t.Shifts {
		if span := shift.Span.Clip(phase.Span); shift.moves(resource, scope) && !span.Empty() {
			edges = append(edges, edge{span.Start, shift.Delta.Int()}, edge{span.End, shift.Delta.Int().Neg()})
		}
	}
	slices.SortFunc(edges, func(a, b edge) int { return cmp.Compare(a.atMs, b.atMs) })

	var runs []timeline.Run
	var shifted exact.Int
	for i, from := range edges[:len(edges)-1] {
		shifted = shifted.Add(from.delta)
		if span := (timeline.Span{Start: from.atMs, End: edges[i+1].atMs}); !span.Empty() {
			value := limit.At(clock.Local(span.Start)).For(scope).Int().Add(shifted)
			if value.Sign() < 0 {
				value = exact.Int{}
			}
			runs = append(runs, timeline.Run{Span: span, Value: value})
		}
	}
	return runs
}
