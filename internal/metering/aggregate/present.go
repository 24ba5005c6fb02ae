package aggregate

import (
	"cmp"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// maxAhead bounds the records of one series that wait for their time to come.
const maxAhead = 3600

// Present knows the level of each series of one account's resource right now.
// Rows may come in any order, and more than once. Its zero value is empty.
type Present struct {
	index  seriesIndex
	series []presentSeries
	parts  Labels
	// longUntilMs is the latest end of any row that outlasts its hold.
	longUntilMs int64
}

type presentSeries struct {
	part int
	// current is the last row whose time has come; ahead holds the later ones, in order.
	current point
	ahead   []point
}

type point struct {
	timeline.Span
	position uint64
	level    exact.Quantity
}

func comparePoints(a, b point) int {
	return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.position, b.position))
}

// Observe takes a row, and reports whether it may change the present level.
func (p *Present) Observe(row *Row, holdMs, nowMs int64) bool {
	next := point{timeline.Span{Start: row.TimeMs, End: row.Until(holdMs)}, row.Position, row.Quantity}
	if next.End > row.TimeMs+holdMs {
		p.longUntilMs = max(p.longUntilMs, next.End)
	}
	if row.TimeMs+holdMs <= nowMs && p.longUntilMs <= nowMs {
		return false // it is over, and so is anything that it could cut short
	}
	p.seriesOf(row).add(next, nowMs)
	if row.Stream.Replica != "" {
		// It ends what its sender reported before a label was left out.
		next.level = exact.Quantity{}
		p.seriesOf(row.asSent()).add(next, nowMs)
	}
	return true
}

func (p *Present) seriesOf(row *Row) *presentSeries {
	at, known := p.index.find(row)
	if !known {
		p.series = append(p.series, presentSeries{part: p.parts.Of(row.Cloud, row.User)})
	}
	return &p.series[at]
}

func (s *presentSeries) add(next point, nowMs int64) {
	if next.Start > nowMs {
		if place, repeated := slices.BinarySearchFunc(s.ahead, next, comparePoints); !repeated {
			s.ahead = slices.Insert(s.ahead, place, next)
			s.ahead = s.ahead[:min(len(s.ahead), maxAhead)]
		}
	} else {
		s.keepLater(next)
	}
}

func (s *presentSeries) keepLater(next point) {
	if comparePoints(next, s.current) > 0 {
		s.current = next
	}
}

// Forget drops the rows up to a position, so that they can be read again.
func (p *Present) Forget(position uint64) {
	for i := range p.series {
		s := &p.series[i]
		if s.current.position <= position {
			s.current = point{}
		}
		s.ahead = slices.DeleteFunc(s.ahead, func(ahead point) bool { return ahead.position <= position })
	}
}

// Part is one cloud and user's share of a level or of usage.
type Part struct {
	Cloud, User string
	Value       exact.Int
}

// At returns the levels at a moment, in 10^-12 units, and when they next change
// if no row arrives. Moments must not go backwards. Series that are over are dropped.
func (p *Present) At(nowMs, holdMs int64) (parts []Part, changesMs int64) {
	parts = make([]Part, len(p.parts.Values))
	changesMs = timeline.Forever
	for i := 0; i < len(p.series); i++ {
		s := &p.series[i]
		for ; len(s.ahead) > 0 && s.ahead[0].Start <= nowMs; s.ahead = s.ahead[1:] {
			s.keepLater(s.ahead[0])
		}
		if len(s.ahead) > 0 {
			changesMs = min(changesMs, s.ahead[0].Start)
		}
		switch {
		case s.current.End > nowMs:
			parts[s.part].Value = parts[s.part].Value.Add(s.current.level.Int())
			changesMs = min(changesMs, s.current.End)
		case len(s.ahead) == 0 && s.current.Start+holdMs <= nowMs:
			p.index.remove(i)
			*s = p.series[len(p.series)-1]
			p.series = p.series[:len(p.series)-1]
			i--
		}
	}
	for i, names := range p.parts.Values {
		parts[i].Cloud = names[0]
		parts[i].User = names[1]
	}
	if len(p.series) == 0 {
		*p = Present{}
	}
	return slices.DeleteFunc(parts, func(part Part) bool { return part.Value.IsZero() }), changesMs
}

// Empty reports whether there is no series left.
func (p *Present) Empty() bool { return len(p.series) == 0 }
