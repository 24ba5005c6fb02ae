// Package aggregate turns stored records into usage: it decides which records
// are in effect and for how long, and sums them into steps.
package aggregate

import (
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Row is a stored record of one account and resource.
type Row struct {
	TimeMs, EndMs int64
	// Position orders records by arrival.
	Position              uint64
	Quantity              exact.Quantity
	Cloud, User, Instance string
	Stream                usage.Stream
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

// asSent names the series that a replica's row would belong to if no label were left out.
func (r *Row) asSent() *Row { return &Row{Cloud: r.Cloud, User: r.User, Instance: r.Stream.Replica} }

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
	kind     catalog.Kind
	sink     Sink
	levels   levels
	counters counters
	reading  Reading
}

// NewResolver returns a Resolver for a resource.
func NewResolver(resource *catalog.Resource, sink Sink) *Resolver {
	return &Resolver{
		kind:     resource.Kind,
		sink:     sink,
		levels:   levels{sink: sink, holdMs: resource.HoldMs},
		counters: counters{sink: sink},
	}
}

// Add takes the next row. Those of a level or a counter must come by time, then position.
func (r *Resolver) Add(row *Row, label int) {
	switch {
	case row.Voided:
		r.sink.Supersede(row.TimeMs)
	case r.kind == catalog.Level:
		r.levels.add(row, label)
	case r.kind == catalog.Counter:
		r.counters.add(row, label)
	default:
		r.reading = Reading{
			Span:     timeline.Span{Start: row.TimeMs, End: row.TimeMs},
			Quantity: row.Quantity.Int(),
			Label:    label,
			Position: row.Position,
		}
		r.sink.Count(&r.reading)
	}
}

// Finish counts the rows that are still held back, and readies the Resolver for another account.
func (r *Resolver) Finish() {
	r.levels.finish()
	r.counters.finish()
}
