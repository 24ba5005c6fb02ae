package invoicing

import (
	"iter"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Uninvoiced yields, in order, the parts of cycles that are not covered and that end after a moment.
//
// Going by time, not by a cycle's index, is what lets a catalog move an anchor,
// start, end, zone or cadence: what is left of a cycle is billed as a cut one.
func Uninvoiced(cycles calendar.Cycles, covered timeline.Set, afterMs int64) iter.Seq[calendar.Cycle] {
	return func(yield func(calendar.Cycle) bool) {
		if afterMs >= cycles.Subscription.End {
			return
		}
		rest := covered
		left := timeline.Span{
			Start: cycles.Around(max(afterMs, cycles.Subscription.Start)).Whole.Start,
			End:   cycles.Subscription.End,
		}
		for left = cycles.Trim(left); !left.Empty(); left = cycles.Trim(left) {
			if len(rest) > 0 && rest[0].Start <= left.Start {
				left.Start = max(left.Start, rest[0].End)
				rest = rest[1:]
				continue
			}
			cycle := cycles.Around(left.Start)
			cycle.Start = left.Start
			if len(rest) > 0 {
				cycle.Span = cycles.Trim(timeline.Span{Start: cycle.Start, End: min(cycle.End, rest[0].Start)})
			}
			left.Start = cycle.End
			if cycle.End > afterMs && !yield(cycle) {
				return
			}
		}
	}
}

// NextCycle returns the first of Uninvoiced, or false if the subscription has none left.
func NextCycle(cycles calendar.Cycles, covered timeline.Set, afterMs int64) (calendar.Cycle, bool) {
	for cycle := range Uninvoiced(cycles, covered, afterMs) {
		return cycle, true
	}
	return calendar.Cycle{}, false
}
