// Package maintenance works out the periods of a contract that keeps an account's machines on a maintained image.
package maintenance

import (
	"cmp"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Schedule is a contract with what its periods depend on.
type Schedule struct {
	catalog.Contract
	Clock calendar.Clock
	// Releases are oldest first, and may be dated in the future.
	Releases []catalog.Version
}

// Period is a stretch of a contract on one version.
type Period struct {
	// Number counts from 1. The zero Period comes before the first.
	Number  int
	StartMs int64
	// Version is the one that the contract covers, and Newest the latest there was at the start.
	Version, Newest catalog.Version
}

func compare(a, b catalog.Version) int {
	return cmp.Or(cmp.Compare(a.ReleasedMs, b.ReleasedMs), cmp.Compare(a.Name, b.Name))
}

func (s Schedule) timed() bool { return s.PeriodMs > 0 || s.PeriodMonths > 0 }

// since returns the releases that are newer than the newest one at the period's start.
func (s Schedule) since(p Period) []catalog.Version {
	i, found := slices.BinarySearchFunc(s.Releases, p.Newest, compare)
	if found {
		i++
	}
	return s.Releases[i:]
}

// End returns when a period ends, or timeline.Forever if that waits for releases that have no date yet.
func (s Schedule) End(p Period) int64 {
	switch {
	case len(s.Releases) == 0:
		return timeline.Forever
	case p.Number == 0:
		return max(s.StartMs, s.Releases[0].ReleasedMs)
	case s.PeriodMs > 0:
		return s.StartMs + timeline.Floor(p.StartMs-s.StartMs, s.PeriodMs) + s.PeriodMs
	case s.PeriodMonths > 0:
		// Counting from the contract's start keeps a short month from shortening every later period.
		for n := 1; ; n++ {
			if endMs := s.Clock.At(s.Clock.Local(s.StartMs).AddMonths(n * s.PeriodMonths)); endMs > p.StartMs {
				return endMs
			}
		}
	}
	patches := 0
	for _, release := range s.since(p) {
		patches += release.Patches
		if patches >= s.PeriodPatches {
			return max(release.ReleasedMs, p.StartMs)
		}
	}
	return timeline.Forever
}

// Notice returns when a period's end is announced. If the end has no date yet, that is
// when one more release like the last would end the period.
func (s Schedule) Notice(p Period) int64 {
	if endMs := s.End(p); endMs < timeline.Forever {
		return max(p.StartMs, endMs-s.NoticeMs)
	}
	if s.timed() || s.PeriodPatches == 0 || len(s.Releases) == 0 {
		return timeline.Forever
	}
	if last := s.Releases[len(s.Releases)-1]; s.PatchesLeft(p) <= last.Patches {
		return max(p.StartMs, last.ReleasedMs)
	}
	return timeline.Forever
}

// PatchesLeft returns how many more patches end a period that is counted in them.
func (s Schedule) PatchesLeft(p Period) int {
	left := s.PeriodPatches
	for _, release := range s.since(p) {
		left -= release.Patches
	}
	return max(0, left)
}

// Next returns the period that follows p and starts at atMs. It never moves to an older version.
func (s Schedule) Next(p Period, atMs int64) Period {
	next := p
	next.Number = p.Number + 1
	next.StartMs = atMs
	known, _ := slices.BinarySearchFunc(s.Releases, atMs+1, func(v catalog.Version, ms int64) int {
		return cmp.Compare(v.ReleasedMs, ms)
	})
	if known > 0 {
		next.Newest = s.Releases[known-1]
		if target := s.Releases[max(0, known-1-s.Behind)]; p.Number == 0 || compare(target, p.Version) > 0 {
			next.Version = target
		}
	}
	return next
}

// Advance returns the period that holds a moment, going on from an earlier one.
func (s Schedule) Advance(p Period, atMs int64) Period {
	for endMs := s.End(p); endMs <= atMs; endMs = s.End(p) {
		if p.Number > 0 && s.PeriodMs > 0 {
			skipped := (atMs - endMs) / s.PeriodMs
			p.Number += int(skipped)
			endMs += skipped * s.PeriodMs
		}
		p = s.Next(p, endMs)
	}
	return p
}
