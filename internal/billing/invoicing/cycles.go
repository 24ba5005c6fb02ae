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
		for atMs := cycles.Around(max(afterMs, cycles.Subscription.Start)).Start; atMs < cycles.Subscription.End; {
			if len(rest) > 0 && rest[0].Start <= atMs {
				atMs = max(atMs, rest[0].End)
				rest = rest[1:]
				continue
			}
			cycle := cycles.Around(atMs)
			cycle.Start = atMs
			if len(rest) > 0 {
				cycle.End = min(cycle.End, rest[0].Start)
			}
			atMs = cycle.End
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
