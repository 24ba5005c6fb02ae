package chart

import (
	"cmp"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/window"
)

// Layer is one band of a stack.
type Layer struct {
	Name string
	// Others is the number of small groups that are merged into this layer, or 0 for a single named group.
	Others int
	Steps  timeline.Steps
}

// Layers returns one layer for each group, sorted by name. If that would be more than
// most, the smallest groups are merged into a final layer.
func Layers(groups []timeline.Group, span timeline.Span, stepMs int64, most int) []Layer {
	type sized struct {
		Layer
		size exact.Int
	}
	all := make([]sized, len(groups))
	for i, group := range groups {
		all[i] = sized{Layer{Name: group.Values[0], Steps: group.Steps}, group.Steps.Sum(span, stepMs).Abs()}
	}
	var rest Layer
	if len(all) > most {
		slices.SortStableFunc(all, func(a, b sized) int { return b.size.Cmp(a.size) })
		for _, small := range all[most-1:] {
			rest.Others++
			rest.Steps = rest.Steps.Plus(small.Steps)
		}
		all = all[:most-1]
	}
	layers := make([]Layer, len(all))
	for i := range all {
		layers[i] = all[i].Layer
	}
	slices.SortFunc(layers, func(a, b Layer) int { return cmp.Compare(a.Name, b.Name) })
	if rest.Others > 0 {
		layers = append(layers, rest)
	}
	return layers
}

// Column represents several steps by the one with the highest margin. Their mean would hide a burst,
// and the step with the highest usage would miss a burst that happens while the limit is lower.
type Column struct {
	timeline.Span
	// StepMs is the start of the step shown.
	StepMs int64
	// Idle is set if no step has any usage.
	Idle bool
	// These are the step's mean level, or its amount. Parts has one for each layer.
	Total, Limit *big.Rat
	Parts        []*big.Rat
}

// Over reports whether any of the column's steps is over the limit.
func (c Column) Over() bool { return c.Total.Cmp(c.Limit) > 0 }

// Thin downsamples a span of whole steps to about most columns.
func Thin(gauge margin.Gauge, layers []Layer, span timeline.Span, most int64) (columns []Column) {
	widthMs := timeline.Ceil((span.Length()+most-1)/most, gauge.StepMs)
	unit := exact.Pow10(exact.QuantityPlaces)
	if gauge.Resource.Kind == catalog.Level {
		unit = new(big.Int).Mul(unit, big.NewInt(gauge.StepMs))
	}
	// Columns are aligned to fixed times, so that they don't flicker as a live chart scrolls.
	for startMs := timeline.Floor(span.Start, widthMs); startMs < span.End; startMs += widthMs {
		c := Column{
			Span:  span.Clip(timeline.Span{Start: startMs, End: startMs + widthMs}),
			Total: new(big.Rat),
			Limit: new(big.Rat),
			Idle:  true,
		}
		var worst margin.Piece
		for piece := range gauge.Pieces(c.Span) {
			if worst.Stretch == nil || !piece.Usage.IsZero() && (worst.Usage.IsZero() || exceeds(piece, &worst)) {
				worst = *piece
			}
		}
		c.StepMs = c.Start
		if worst.Stretch != nil {
			c.StepMs = worst.Start
			c.Idle = worst.Usage.IsZero()
			c.Total = worst.Usage.Over(unit)
			c.Limit = worst.Stretch.Num.Over(new(big.Int).Mul(unit, big.NewInt(worst.Stretch.Den)))
		}
		for _, layer := range layers {
			c.Parts = append(c.Parts,
				layer.Steps.Sum(timeline.Span{Start: c.StepMs, End: c.StepMs + gauge.StepMs}, gauge.StepMs).Over(unit))
		}
		columns = append(columns, c)
	}
	return columns
}

func exceeds(a, b *margin.Piece) bool {
	return a.Margin().Mul(b.Stretch.Den).Cmp(b.Margin().Mul(a.Stretch.Den)) > 0
}

// Gaps returns the parts of a span with no usage that are wide enough to see.
func Gaps(usage timeline.Steps, span timeline.Span) (gaps []Band) {
	fromMs := span.Start
	add := func(toMs int64) {
		if gap := NewBand(span, timeline.Span{Start: fromMs, End: toMs}); gap.Width >= 0.1 {
			gaps = append(gaps, gap)
		}
	}
	for _, run := range usage.Overlapping(span) {
		add(run.Start)
		fromMs = run.End
	}
	add(span.End)
	return gaps
}

// Pane is the band drawn for an adaptive window, or for a run of windows that are too narrow to tell apart.
type Pane struct {
	Band
	Over, Joined bool
}

// Panes lays out windows. Narrow windows are merged, and a merged pane is Over if any of
// them is, so no burst is hidden.
func Panes(windows []window.Window, span timeline.Span) (panes []Pane) {
	const narrow = 0.25
	for _, w := range windows {
		if !w.Overlaps(span) {
			continue
		}
		pane := Pane{Band: NewBand(span, w.Span), Over: w.Over}
		pane.Joined = pane.Width < narrow
		n := len(panes) - 1
		if n >= 0 && pane.Joined && panes[n].Joined && (panes[n].Over == pane.Over || panes[n].Width < narrow) {
			panes[n].Width += pane.Width
			panes[n].Over = panes[n].Over || pane.Over
			continue
		}
		panes = append(panes, pane)
	}
	return panes
}

// Stack is a stacked chart, as SVG paths.
type Stack struct {
	Scale
	// Layers has a path for each.
	Layers         []string
	Limit, Overage string
}

// NewStack draws columns. If limited is set, it also draws the limit and the overage.
func NewStack(columns []Column, span timeline.Span, limited bool) Stack {
	var lowest, highest float64
	for _, c := range columns {
		var below, above float64
		for _, part := range c.Parts {
			below += min(Float(part), 0)
			above += max(Float(part), 0)
		}
		lowest = min(lowest, below)
		highest = max(highest, above, Float(c.Limit))
	}
	s := Stack{Scale: NewScale(lowest, highest)}
	layers := make([]Path, len(columns[0].Parts))
	var limit, overage Path
	for _, c := range columns {
		band := NewBand(span, c.Span)
		ceiling := s.At(Float(c.Limit))
		var below, above float64
		for i, part := range c.Parts {
			base := &above
			size := Float(part)
			if size < 0 {
				base = &below
			}
			if size != 0 {
				layers[i].Box(band, s.At(*base+size), s.At(*base))
			}
			*base += size
		}
		if !limited {
			continue
		}
		limit.Line(band.X, ceiling)
		limit.Line(band.X+band.Width, ceiling)
		if c.Over() {
			overage.Box(band, min(s.At(Float(c.Total)), ceiling-0.8), ceiling) // the least overage still shows
		}
	}
	for i := range layers {
		s.Layers = append(s.Layers, layers[i].String())
	}
	s.Limit = limit.String()
	s.Overage = overage.String()
	return s
}
