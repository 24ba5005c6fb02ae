package aggregate

import (
	"cmp"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// counters turns one account's readings of a counter into rises.
//
// A reading is compared with the previous one of its own stream, and with the latest of each other replica. So a rise
// depends only on each stream's last reading and on those of the last SkewMs, and a scan of any span is given these.
type counters struct {
	sink  Sink
	index seriesIndex
	names []counterName
	// waiting holds the readings of the present moment, any of which a later row may yet replace.
	waiting []waitingReading
	reading Reading
}

// counterName holds the streams of one cloud, user and instance.
type counterName struct {
	// plain has the readings that come with no start.
	plain   counterStream
	started map[uint64]*counterStream
	// lastStarted is the latest reading of any in started.
	lastStarted counterReading
}

type counterStream struct {
	// last is the latest reading that was sent under this name.
	last counterReading
	// replicas holds the latest readings that were billed under this name, one for each sender, oldest first.
	replicas []counterReading
	// waiting is 1 more than the stream's place in counters.waiting, or 0.
	waiting int
}

type counterReading struct {
	known bool
	// sender numbers the name that it was sent under.
	sender int
	timeMs int64
	value  exact.Int
	// drop is the sender's latest restart, if it is a replica.
	drop drop
}

type waitingReading struct {
	counterReading
	stream usage.Stream
	// series numbers the name that it is billed under.
	series   int
	label    int
	position uint64
}

func (c *counters) add(row *Row, label int) {
	if len(c.waiting) > 0 && c.waiting[0].timeMs != row.TimeMs {
		c.flush()
	}
	next := waitingReading{
		counterReading: counterReading{known: true, timeMs: row.TimeMs, value: row.Quantity.Int()},
		stream:         row.Stream,
		series:         c.number(row),
		label:          label,
		position:       row.Position,
	}
	next.sender = next.series
	if row.Stream.Replica != "" {
		next.sender = c.number(row.asSent())
	}
	own := c.stream(next.sender, next.stream.StartNs)
	if own.waiting != 0 {
		c.sink.Supersede(row.TimeMs)
		c.waiting[own.waiting-1] = next
		return
	}
	c.waiting = append(c.waiting, next)
	own.waiting = len(c.waiting)
}

func (c *counters) number(row *Row) int {
	at, known := c.index.find(row)
	if !known {
		c.names = append(c.names, counterName{})
	}
	return at
}

func (c *counters) stream(number int, startNs uint64) *counterStream {
	name := &c.names[number]
	if startNs == 0 {
		return &name.plain
	}
	if name.started == nil {
		name.started = map[uint64]*counterStream{}
	}
	if name.started[startNs] == nil {
		name.started[startNs] = &counterStream{}
	}
	return name.started[startNs]
}

// flush counts the waiting readings, in an order that doesn't depend on their arrival.
func (c *counters) flush() {
	byStream := func(a, b usage.Stream) int {
		return cmp.Or(cmp.Compare(a.StartNs, b.StartNs), cmp.Compare(a.Replica, b.Replica))
	}
	if slices.ContainsFunc(c.waiting, func(w waitingReading) bool { return w.stream != usage.Stream{} }) {
		slices.SortFunc(c.waiting, func(a, b waitingReading) int { return byStream(a.stream, b.stream) })
	}
	for i := range c.waiting {
		next := &c.waiting[i]
		c.reading = Reading{Quantity: c.take(next), Label: next.label, Position: next.position}
		c.reading.Start = next.timeMs
		c.reading.End = next.timeMs
		c.sink.Count(&c.reading)
	}
	c.waiting = c.waiting[:0]
}

// take makes a reading its stream's latest, and returns its rise.
func (c *counters) take(next *waitingReading) exact.Int {
	own := c.stream(next.sender, next.stream.StartNs)
	series := c.stream(next.series, next.stream.StartNs)
	previous := c.names[next.sender].previous(own, next)
	if next.stream.Replica != "" {
		next.noteDrop(previous)
	}
	base, compared := next.base(previous, series.replicas)
	own.last = next.counterReading
	own.waiting = 0
	if next.stream.StartNs != 0 {
		c.names[next.sender].lastStarted = next.counterReading
	}
	series.replicas = withLatest(series.replicas, next.counterReading)
	rise := next.value.Sub(base)
	if rise.Sign() < 0 || !compared && !next.stream.FromZero {
		return exact.Int{}
	}
	return rise
}

// previous returns the sender's reading before the next. A sender may begin or cease to give start times, and the first
// release stored none, so a later reading of the other sort is preferred if it can be of the same counter.
func (n *counterName) previous(own *counterStream, next *waitingReading) counterReading {
	const nsPerMs = 1_000_000
	started := next.stream.StartNs != 0
	other := n.lastStarted
	if started {
		other = n.plain.last
	}
	switch {
	case !other.known, other.timeMs < int64(next.stream.StartNs/nsPerMs):
		return own.last
	case !own.last.known && !started:
		return other
	case other.value.Cmp(next.value) > 0, own.last.known && other.timeMs < own.last.timeMs:
		return own.last
	case own.last.value.Cmp(other.value) > 0 && own.last.value.Cmp(next.value) <= 0:
		return own.last
	}
	return other
}

func (c *counters) finish() {
	c.flush()
	c.index.reset()
	c.names = c.names[:0]
}
