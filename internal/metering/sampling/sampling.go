// Package sampling decides how often an account's agents should report.
//
// The possible intervals double from the catalog's minimum up to its maximum. The interval drops at once
// when usage moves fast or nears the limit. It doubles only after several quiet reports, so it can't flap.
package sampling

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Usage is tracked as a share of its limit, in millionths.
const (
	atLimit = 1_000_000
	// Usage counts as near the limit once it reaches nearFrom, and until it falls below nearUntil.
	nearFrom  = 900_000
	nearUntil = 800_000
	// Between two reports, usage should move by at most maxMove, and by at most half of its distance to the limit.
	maxMove = 100_000
	// ceiling keeps the arithmetic within 64 bits.
	ceiling = 100 * atLimit

	quietReports = 3
	forgetMs     = timeline.Hour
)

// Advisor follows one account. Its zero value advises the longest interval.
type Advisor struct {
	intervalMs int64
	// neededMs is the last time that usage required an interval as short as intervalMs.
	neededMs int64
	tracks   map[string]*track
}

// track is one resource's recent history.
type track struct {
	share, seenMs int64
	near          bool
	// The latest move began at movedMs, from the share `from`. It is taken to have happened over overMs.
	from, movedMs, overMs int64
	// earlier is the size of the move before that one, and earlierOverMs its duration.
	earlier, earlierOverMs int64
}

// Resume returns an advisor that carries on from earlier advice.
func Resume(intervalMs, nowMs int64) *Advisor {
	return &Advisor{intervalMs: intervalMs, neededMs: nowMs}
}

// Observe records a resource's usage and limit, which must be in the same unit. A resource with no limit is ignored.
func (a *Advisor) Observe(bounds catalog.Sampling, resource string, value, limit *big.Rat, nowMs int64) {
	if limit.Sign() <= 0 {
		delete(a.tracks, resource)
		return
	}
	share := int64(ceiling)
	if scaled := exact.Scale(new(big.Rat).Quo(value, limit), 6); scaled.IsInt64() {
		share = min(max(scaled.Int64(), 0), ceiling)
	}
	t := a.tracks[resource]
	if t == nil {
		if a.tracks == nil {
			a.tracks = map[string]*track{}
		}
		t = &track{share: share, from: share, overMs: bounds.MaxMs}
		a.tracks[resource] = t
	}
	current := a.current(bounds)
	if wanted := roundDown(bounds, t.observe(bounds, share, current, nowMs)); wanted <= current {
		a.intervalMs = wanted
		a.neededMs = nowMs
	}
}

// observe records a new share, and returns the longest interval that would keep up with it.
func (t *track) observe(bounds catalog.Sampling, share, intervalMs, nowMs int64) int64 {
	moved := share != t.share
	// The agents report together, so changes that are moments apart are one move.
	if moved && nowMs-t.movedMs >= bounds.MinMs/2 {
		t.earlier = distance(t.share, t.from)
		t.earlierOverMs = t.overMs
		t.from = t.share
		t.overMs = min(max(nowMs-t.movedMs, bounds.MinMs), intervalMs)
		t.movedMs = nowMs
	}
	t.share = share
	t.seenMs = nowMs
	t.near = share >= nearFrom || t.near && share >= nearUntil
	move := distance(share, t.from)
	switch {
	case t.near:
		return bounds.MinMs
	case !moved || move == 0:
		return bounds.MaxMs
	case move*t.earlierOverMs > t.earlier*t.overMs:
		move *= 2 // it is speeding up
	}
	return min(maxMove, (atLimit-share)/2) * t.overMs / move
}

func distance(a, b int64) int64 { return max(a-b, b-a) }

// Interval returns the advice at a moment. Moments must not go backwards.
func (a *Advisor) Interval(bounds catalog.Sampling, nowMs int64) int64 {
	a.intervalMs = a.current(bounds)
	for resource, t := range a.tracks {
		if nowMs-t.seenMs > forgetMs {
			delete(a.tracks, resource)
		} else if t.near {
			a.intervalMs = bounds.MinMs
			a.neededMs = nowMs
		}
	}
	if nowMs-a.neededMs >= quietReports*a.intervalMs {
		a.intervalMs = min(2*a.intervalMs, bounds.MaxMs)
		a.neededMs = nowMs
	}
	return a.intervalMs
}

// Idle reports whether the advisor is in its initial state, and so can be dropped.
func (a *Advisor) Idle(bounds catalog.Sampling) bool {
	return len(a.tracks) == 0 && a.current(bounds) == bounds.MaxMs
}

func (a *Advisor) current(bounds catalog.Sampling) int64 { return Within(bounds, a.intervalMs) }

// Within adjusts an earlier interval to the current bounds. 0 means no advice, and gives the longest interval.
func Within(bounds catalog.Sampling, intervalMs int64) int64 {
	if intervalMs == 0 {
		return bounds.MaxMs
	}
	return roundDown(bounds, intervalMs)
}

// roundDown returns the longest possible interval that is at most wantedMs, or the minimum if there is none.
func roundDown(bounds catalog.Sampling, wantedMs int64) int64 {
	if wantedMs >= bounds.MaxMs {
		return bounds.MaxMs
	}
	intervalMs := bounds.MinMs
	for 2*intervalMs <= wantedMs {
		intervalMs *= 2
	}
	return intervalMs
}

// DefaultSharp is the percentage by which a level must change to be reported at once.
const DefaultSharp = 25

// Sharp reports whether a level has changed by more than noise, and by more than a percentage of the larger value.
func Sharp(before, after, noise exact.Int, percent int64) bool {
	change := after.Sub(before).Abs()
	larger := before
	if after.Cmp(before) > 0 {
		larger = after
	}
	return change.Cmp(noise) > 0 && change.Mul(100).Cmp(larger.Mul(percent)) > 0
}
