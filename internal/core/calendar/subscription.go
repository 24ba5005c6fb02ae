package calendar

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Subscribed reports whether a moment is within the subscription and in no pause.
func (c Cycles) Subscribed(atMs int64) bool {
	return c.Subscription.Contains(atMs) && !c.Pauses.Contains(atMs)
}

// SubscribedIn returns the subscribed moments of span.
func (c Cycles) SubscribedIn(span timeline.Span) timeline.Set {
	return c.Pauses.Gaps(span.Clip(c.Subscription))
}

// Trim shortens span to run from its first subscribed moment to its last. The result may be empty.
func (c Cycles) Trim(span timeline.Span) timeline.Span {
	span = span.Clip(c.Subscription)
	for _, pause := range c.Pauses {
		if pause.Contains(span.Start) {
			span.Start = pause.End
		}
		if pause.Contains(span.End - 1) {
			span.End = pause.Start
		}
	}
	return span
}

// UnpausedDays measures the part of span outside the pauses, in local days.
func (c Cycles) UnpausedDays(span timeline.Span) *big.Rat {
	days := new(big.Rat)
	for _, part := range c.Pauses.Gaps(span) {
		days.Add(days, c.Clock.CountDays(part))
	}
	return days
}
