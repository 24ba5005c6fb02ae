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
	// Span runs from the cycle's first subscribed moment to its last. It may be empty, or have pauses inside it.
	timeline.Span
	// Whole is the full cycle, as if nothing had cut it.
	Whole timeline.Span
	// NextMs is when the next cycle starts: the end of Whole, unless a restart comes first.
	NextMs int64
	// Index counts cycles from the anchor or the last restart, and is negative before the anchor.
	Index int
}

// Cycles is an account's series of billing cycles.
type Cycles struct {
	Clock Clock
	// Cadence and Anchor hold until the first of Restarts, which are in order.
	Cadence  Cadence
	Anchor   Local
	Restarts []Restart
	// Subscription ends at timeline.Forever if the account has no end. It includes the Pauses.
	Subscription timeline.Span
	Pauses       timeline.Set
}

// Restart cuts the running cycle at Anchor, and counts new cycles from there.
type Restart struct {
	Anchor  Local
	Cadence Cadence
}

// Series returns the cycles as they are counted at a moment, without restarts, and the time for which that holds.
func (c Cycles) Series(atMs int64) (series Cycles, holds timeline.Span) {
	series = c
	series.Restarts = nil
	holds = AllTime
	for _, restart := range c.Restarts {
		fromMs := c.Clock.At(restart.Anchor)
		if atMs < fromMs {
			holds.End = fromMs
			break
		}
		holds.Start = fromMs
		series.Anchor = restart.Anchor
		series.Cadence = restart.Cadence
	}
	return series, holds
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

// Nth returns the cycle that starts index cycles after Anchor, as it would be with no restarts.
func (c Cycles) Nth(index int) Cycle {
	whole := timeline.Span{Start: c.start(index), End: c.start(index + 1)}
	return Cycle{Span: c.Trim(whole), Whole: whole, NextMs: whole.End, Index: index}
}

// Around returns the cycle that a moment falls in, whether or not the subscription covers that moment.
func (c Cycles) Around(atMs int64) Cycle {
	series, holds := c.Series(atMs)
	cycle := series.find(atMs)
	if holds.End < min(cycle.NextMs, AllTime.End) {
		cycle.NextMs = holds.End
		cycle.Span = c.Trim(cycle.Whole.Clip(holds))
	}
	return cycle
}

// find is Nth for the cycle that holds a moment.
func (c Cycles) find(atMs int64) Cycle {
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
func (c Cycles) Containing(atMs int64) (Cycle, bool) { return c.Around(atMs), c.Subscribed(atMs) }

// Overlapping returns, in order, the cycles that have subscribed time in span.
func (c Cycles) Overlapping(span timeline.Span) []Cycle {
	var cycles []Cycle
	for span = c.Trim(span); !span.Empty(); span = c.Trim(span) {
		cycle := c.Around(span.Start)
		cycles = append(cycles, cycle)
		span.Start = cycle.End
	}
	return cycles
}

// Share returns the fraction of the whole cycle, by local days, that part covers outside the pauses.
func (c Cycles) Share(cycle Cycle, part timeline.Span) *big.Rat {
	part = part.Clip(cycle.Whole)
	if part == cycle.Whole && c.Pauses.Within(part).Empty() {
		return big.NewRat(1, 1)
	}
	days := c.UnpausedDays(part)
	return days.Quo(days, c.Clock.CountDays(cycle.Whole))
}
