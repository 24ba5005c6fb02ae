package meter

import (
	"maps"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// changes is what some messages, once stored, leave for the folder to do.
type changes struct {
	// through is the last of the messages, and behind whether more were waiting.
	through uint64
	behind  bool
	// busy is set if they came so fast that a fold would slow their intake.
	busy  bool
	stale stale
	// counts has an entry for each partition that had a message.
	counts map[int]backend.Counts
	// catalogs holds the versions that stale may have been marked under.
	catalogs map[int]bool
	// latestMs is the time of the latest record, give or take a block.
	latestMs int64
	hasWork  bool
}

func newChanges(through uint64) changes {
	return changes{through: through, stale: stale{}, counts: map[int]backend.Counts{}, catalogs: map[int]bool{}}
}

func (c *changes) count(partition int, counts backend.Counts) {
	c.counts[partition] = c.counts[partition].Plus(counts)
}

func (c *changes) absorb(later changes) {
	c.through = later.through
	c.behind = later.behind
	c.busy = later.busy
	c.latestMs = max(c.latestMs, later.latestMs)
	c.hasWork = c.hasWork || later.hasWork
	maps.Copy(c.catalogs, later.catalogs)
	for partition, counts := range later.counts {
		c.count(partition, counts)
	}
	for key, blocks := range later.stale {
		for _, span := range *blocks {
			c.stale.mark(key, span)
		}
	}
}

// stale holds, for each key, the blocks that must be computed again.
type stale map[store.Key]*timeline.Set

func (s stale) mark(key store.Key, span timeline.Span) {
	if span.Empty() {
		return
	}
	blocks := s[key]
	if blocks == nil {
		blocks = new(timeline.Set)
		s[cloneKey(key)] = blocks
	}
	*blocks = blocks.Add(span.Widen(aggregate.BlockMs))
}

// job is one pass over a resource's records, or its sums, for many accounts at once.
type job struct {
	resource string
	// spans holds each account's own part of span.
	spans map[string]timeline.Span
	span  timeline.Span
}

func (j job) accounts() []string { return slices.Sorted(maps.Keys(j.spans)) }

const (
	fewJobs     = 3
	longestJob  = 32 * timeline.Day
	jobAccounts = 2000
)

// jobs covers the stale blocks before a horizon. A query costs as much as
// reading many thousand records, so it covers them with
// only a few, each of which may take in the clean blocks between its stale ones.
func (s stale) jobs(horizonMs int64) []job {
	byResource := map[string]map[string]timeline.Set{}
	for key, blocks := range s {
		if byResource[key.Resource] == nil {
			byResource[key.Resource] = map[string]timeline.Set{}
		}
		byResource[key.Resource][key.Account] = *blocks
	}
	var jobs []job
	for _, resource := range slices.Sorted(maps.Keys(byResource)) {
		accounts := byResource[resource]
		var all timeline.Set
		for _, blocks := range accounts {
			for _, span := range blocks {
				all = all.Add(span.Clip(timeline.Span{End: horizonMs}))
			}
		}
		names := slices.Sorted(maps.Keys(accounts))
		for _, cell := range cells(all) {
			for some := range slices.Chunk(names, jobAccounts) {
				j := job{resource: resource, spans: map[string]timeline.Span{}}
				for _, account := range some {
					if span := accounts[account].Within(cell); !span.Empty() {
						j.spans[account] = span
						j.span = j.span.Hull(span)
					}
				}
				if len(j.spans) > 0 {
					jobs = append(jobs, j)
				}
			}
		}
	}
	return jobs
}

// cells groups a set into spans of at most longestJob, bridging ever wider gaps until they are few.
func cells(set timeline.Set) []timeline.Span {
	for gap := timeline.Hour; ; gap *= 4 {
		var spans []timeline.Span
		for _, span := range set {
			if n := len(spans); n > 0 && span.Start-spans[n-1].End <= gap && span.End-spans[n-1].Start <= longestJob {
				spans[n-1].End = span.End
				continue
			}
			for ; span.Length() > longestJob; span.Start += longestJob {
				spans = append(spans, timeline.Span{Start: span.Start, End: span.Start + longestJob})
			}
			spans = append(spans, span)
		}
		if len(spans) <= fewJobs || gap > longestJob {
			return spans
		}
	}
}
