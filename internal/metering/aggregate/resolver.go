// Package aggregate turns stored records into usage: it decides which records
// are in effect and for how long, and sums them into steps.
package aggregate

import (
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Row is a stored record of one account and resource.
type Row struct {
	TimeMs, EndMs int64
	// Position orders records by arrival.
	Position              uint64
	Quantity              exact.Quantity
	Cloud, User, Instance string
	// Fields holds the values of the further fields that were asked for.
	Fields []string
	Voided bool
}

// Until returns when the row's level stops holding if no later record replaces it.
func (r *Row) Until(holdMs int64) int64 {
	if r.EndMs != 0 {
		return r.EndMs
	}
	return r.TimeMs + holdMs
}

// Reading is what one record in effect counts for.
type Reading struct {
	// Span is how long a level held. For the other kinds it is empty, at the record's time.
	timeline.Span
	// Quantity is the level, the amount or the counter's rise, in 10^-12 units.
	Quantity exact.Int
	// Label is what the row was added with.
	Label    int
	Position uint64
}

// Sink takes a Resolver's results, in no particular order.
type Sink interface {
	Count(*Reading)
	// Supersede reports a record that was voided, or restated by a later one.
	Supersede(timeMs int64)
	// Cut reports that the record at a position ended a level which would
	// otherwise have held over a span.
	Cut(position uint64, span timeline.Span)
}

// Discard is a Sink that ignores everything. Embed it to take only some results.
type Discard struct{}

// Count implements Sink.
func (Discard) Count(*Reading) {}

// Supersede implements Sink.
func (Discard) Supersede(int64) {}

// Cut implements Sink.
func (Discard) Cut(uint64, timeline.Span) {}

// Resolver applies the rules of a resource's kind to one account's rows. Its
// memory grows with the number of series, not of rows.
type Resolver struct {
	kind   catalog.Kind
	holdMs int64
	sink   Sink

	index   seriesIndex
	series  []series
	reading Reading
}

// series is the latest row of a series, which the next row may yet replace or cut short.
type series struct {
	span     timeline.Span
	position uint64
	quantity exact.Quantity
	label    int
	// previous is a counter's reading before this one.
	previous    exact.Quantity
	hasPrevious bool
}

// NewResolver returns a Resolver for a resource.
func NewResolver(resource *catalog.Resource, sink Sink) *Resolver {
	return &Resolver{kind: resource.Kind, holdMs: resource.HoldMs, sink: sink}
}

// Add takes the next row. A series' rows must come by time, then position.
func (r *Resolver) Add(row *Row, label int) {
	if row.Voided {
		r.sink.Supersede(row.TimeMs)
		return
	}
	next := series{
		span:     timeline.Span{Start: row.TimeMs, End: row.TimeMs},
		position: row.Position,
		quantity: row.Quantity,
		label:    label,
	}
	if r.kind != catalog.Level && r.kind != catalog.Counter {
		r.emit(&next)
		return
	}
	if r.kind == catalog.Level {
		next.span.End = row.Until(r.holdMs)
	}
	at, known := r.index.find(row)
	if !known {
		r.series = append(r.series, next)
		return
	}
	last := &r.series[at]
	if last.span.End > row.TimeMs {
		r.sink.Cut(row.Position, timeline.Span{Start: row.TimeMs, End: last.span.End})
		last.span.End = row.TimeMs
	}
	if last.span.Start == row.TimeMs {
		r.sink.Supersede(row.TimeMs)
		next.previous = last.previous
		next.hasPrevious = last.hasPrevious
	} else {
		r.emit(last)
		next.previous = last.quantity
		next.hasPrevious = true
	}
	*last = next
}

// Finish counts each series' last row, and readies the Resolver for another account.
func (r *Resolver) Finish() {
	for i := range r.series {
		r.emit(&r.series[i])
	}
	r.index.reset()
	r.series = r.series[:0]
}

func (r *Resolver) emit(s *series) {
	r.reading = Reading{Span: s.span, Quantity: s.quantity.Int(), Label: s.label, Position: s.position}
	if r.kind == catalog.Counter {
		switch rise := r.reading.Quantity.Sub(s.previous.Int()); {
		case !s.hasPrevious:
			r.reading.Quantity = exact.Int{}
		case rise.Sign() >= 0:
			r.reading.Quantity = rise
		}
	}
	r.sink.Count(&r.reading)
}
