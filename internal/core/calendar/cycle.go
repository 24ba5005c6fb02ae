package calendar

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Cadence is how often a plan is invoiced.
type Cadence string

// The cadences, as the catalog spells them.
const (
	Daily     Cadence = "day"
	Weekly    Cadence = "week"
	Monthly   Cadence = "month"
	Quarterly Cadence = "quarter"
	Yearly    Cadence = "year"
)

// size returns a cycle's length in months (0 for daily and weekly cycles), and the most days that it can have.
func (c Cadence) size() (months int, days int64) {
	switch c {
	case Daily:
		return 0, 1
	case Weekly:
		return 0, 7
	case Quarterly:
		return 3, 92
	case Yearly:
		return 12, 366
	default:
		return 1, 31
	}
}

// Cycle is one invoice's stretch of time.
type Cycle struct {
	// Span is the part of the cycle that lies within the subscription. It may be empty.
	timeline.Span
	// Whole is the full cycle, regardless of the subscription.
	Whole timeline.Span
	// Index counts cycles from the anchor, and is negative before it.
	Index int
}

// Cycles is an account's series of billing cycles.
type Cycles struct {
	Clock   Clock
	Cadence Cadence
	Anchor  Local
	// Subscription ends at timeline.Forever if the account has no end.
	Subscription timeline.Span
}

// start returns when a cycle starts. It always counts from the anchor, so that 31 January
// is followed by 28 February and then 31 March.
func (c Cycles) start(index int) int64 {
	months, days := c.Cadence.size()
	if months > 0 {
		return c.Clock.At(c.Anchor.AddMonths(index * months))
	}
	return c.Clock.At(c.Anchor + Local(int64(index)*days*timeline.Day))
}

// Nth returns the cycle that starts index cycles after the anchor.
func (c Cycles) Nth(index int) Cycle {
	whole := timeline.Span{Start: c.start(index), End: c.start(index + 1)}
	return Cycle{Span: whole.Clip(c.Subscription), Whole: whole, Index: index}
}

// Around returns the cycle whose Whole contains atMs, whether or not the subscription covers that moment.
func (c Cycles) Around(atMs int64) Cycle {
	const meanMonthMs = 2_629_746_000
	months, days := c.Cadence.size()
	meanMs := days * timeline.Day
	if months > 0 {
		meanMs = int64(months) * meanMonthMs
	}
	cycle := c.Nth(int((atMs - int64(c.Anchor)) / meanMs))
	for atMs < cycle.Whole.Start {
		cycle = c.Nth(cycle.Index - 1)
	}
	for atMs >= cycle.Whole.End {
		cycle = c.Nth(cycle.Index + 1)
	}
	return cycle
}

// Containing returns the cycle that bills a moment, or false if the subscription doesn't cover it.
func (c Cycles) Containing(atMs int64) (Cycle, bool) {
	cycle := c.Around(atMs)
	return cycle, cycle.Contains(atMs)
}

// Overlapping returns, in order, the cycles whose cut span overlaps span.
func (c Cycles) Overlapping(span timeline.Span) []Cycle {
	var cycles []Cycle
	for span = span.Clip(c.Subscription); !span.Empty(); {
		cycle := c.Around(span.Start)
		cycles = append(cycles, cycle)
		span.Start = cycle.End
	}
	return cycles
}

// Share returns the fraction of the whole cycle, by local days, that part covers.
func (c Cycles) Share(cycle Cycle, part timeline.Span) *big.Rat {
	part = part.Clip(cycle.Whole)
	if part == cycle.Whole {
		return big.NewRat(1, 1)
	}
	days := c.Clock.CountDays(part)
	return days.Quo(days, c.Clock.CountDays(cycle.Whole))
}
