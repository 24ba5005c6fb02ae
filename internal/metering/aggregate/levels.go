package aggregate

import (
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// levels decides how long each of one account's levels holds.
type levels struct {
	sink   Sink
	holdMs int64

	index   seriesIndex
	series  []levelSeries
	reading Reading
}

// levelSeries is the latest row of a series, which the next row may yet replace or cut short.
type levelSeries struct {
	known    bool
	span     timeline.Span
	position uint64
	quantity exact.Quantity
	label    int
	// sentAs numbers the name that the row was sent under.
	sentAs int
	// billedAs numbers the series that had the latest row which was sent under this name.
	billedAs int
}

func (l *levels) add(row *Row, label int) {
	at := l.number(row)
	sentAs := at
	if row.Stream.Replica != "" {
		sentAs = l.number(row.asSent())
	}
	l.endFormerSeries(row, sentAs, at)
	last := &l.series[at]
	l.cut(last, row)
	if last.known && last.span.Start == row.TimeMs {
		l.sink.Supersede(row.TimeMs)
	} else {
		l.emit(last)
	}
	last.known = true
	last.span = timeline.Span{Start: row.TimeMs, End: row.Until(l.holdMs)}
	last.position = row.Position
	last.quantity = row.Quantity
	last.label = label
	last.sentAs = sentAs
}

func (l *levels) number(row *Row) int {
	at, known := l.index.find(row)
	if !known {
		l.series = append(l.series, levelSeries{billedAs: at})
	}
	return at
}

// endFormerSeries ends the level that a row's sender last reported, if that was to another series because other
// labels were left out then. Otherwise both would hold for a while.
func (l *levels) endFormerSeries(row *Row, sentAs, at int) {
	formerAt := l.series[sentAs].billedAs
	l.series[sentAs].billedAs = at
	former := &l.series[formerAt]
	// A level with a later end is no sample of a metric, and a scan may start too late to see this row end it.
	if formerAt != at && former.sentAs == sentAs && former.span.Length() <= l.holdMs {
		l.cut(former, row)
	}
}

func (l *levels) cut(s *levelSeries, row *Row) {
	if s.span.End > row.TimeMs {
		l.sink.Cut(row.Position, timeline.Span{Start: row.TimeMs, End: s.span.End})
		s.span.End = row.TimeMs
	}
}

func (l *levels) emit(s *levelSeries) {
	if s.known {
		l.reading = Reading{Span: s.span, Quantity: s.quantity.Int(), Label: s.label, Position: s.position}
		l.sink.Count(&l.reading)
	}
}

func (l *levels) finish() {
	for i := range l.series {
		l.emit(&l.series[i])
	}
	l.index.reset()
	l.series = l.series[:0]
}
