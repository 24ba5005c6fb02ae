package meter

import (
	"maps"
	"sync"

	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/wakeup"
)

// changes is what some messages, once stored, leave for the aggregator to do.
type changes struct {
	// through is the last of the messages, and behind whether more were waiting in the stream.
	through uint64
	behind  bool
	// throughNs is when the stream took that message, or 0 if there is none.
	throughNs int64
	// busy is set if they came so fast that aggregating now would slow the intake.
	busy  bool
	stale staleBlocks
	// counts has an entry for each partition that had a message.
	counts map[int]query.Counts
	// catalogs holds the versions that stale may have been marked under.
	catalogs map[int]bool
	// latestMs is the time of the latest record, give or take a block.
	latestMs int64
	hasWork  bool
}

func newChanges(through uint64) changes {
	return changes{through: through, stale: staleBlocks{}, counts: map[int]query.Counts{}, catalogs: map[int]bool{}}
}

func (c *changes) count(partition int, counts query.Counts) {
	c.counts[partition] = c.counts[partition].Plus(counts)
}

func (c *changes) merge(later changes) {
	c.through = later.through
	c.throughNs = later.throughNs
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

// backlog gathers the writer's changes until the aggregator takes them.
type backlog struct {
	// changed is notified when changes are added, and when a reader starts to wait.
	changed wakeup.Signal

	mutex   sync.Mutex
	pending changes
}

func newBacklog(through uint64, behind bool) *backlog {
	b := &backlog{changed: wakeup.New(), pending: newChanges(through)}
	b.pending.behind = behind
	return b
}

func (b *backlog) add(stored changes) {
	b.mutex.Lock()
	b.pending.merge(stored)
	b.mutex.Unlock()
	b.changed.Notify()
}

// takeIf removes and returns the pending changes, if due says that it is time.
func (b *backlog) takeIf(due func(changes) bool) (changes, bool) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	taken := b.pending
	if !due(taken) {
		return changes{}, false
	}
	b.pending = newChanges(taken.through)
	b.pending.behind = taken.behind
	return taken, true
}
