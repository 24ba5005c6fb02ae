package meter

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// A fold costs about the same for one new record as for a minute's worth, so
// the folder rests between folds, unless a reader is waiting: for a multiple of
// the time that the last one took, and longer while the intake is busy.
const (
	shortestRest = 500 * time.Millisecond
	restFactor   = 4
	backlogRest  = 10 * time.Second
)

// horizonLead keeps the sums a whole local day ahead of any record's time.
const horizonLead = 2 * timeline.Day

type folder struct {
	*shift
	wake backend.Wakeup
	// view is what the last fold left readable.
	view atomic.Pointer[query.View]

	mutex   sync.Mutex
	pending changes

	progress map[int]bus.Stored[backend.Progress]
	// folded is the sequence that every partition has reached, and ahead the
	// highest that an earlier meter left any of them at.
	folded, ahead uint64
	// catalog is the version of the last fold, or -1 before the first.
	catalog int
	hasWork bool
}

func newFolder(ctx context.Context, s *shift, from uint64) (*folder, error) {
	f := &folder{
		shift:    s,
		wake:     backend.NewWakeup(),
		pending:  newChanges(from),
		folded:   from,
		catalog:  -1,
		progress: map[int]bus.Stored[backend.Progress]{},
	}
	for partition, progress := range s.began {
		f.progress[partition] = progress
		f.ahead = max(f.ahead, progress.Data.Sequence)
	}
	f.pending.behind = from < f.ahead
	var err error
	f.hasWork, err = s.Store.HasWork(ctx)
	return f, err
}

func (f *folder) add(stored changes) {
	f.mutex.Lock()
	f.pending.absorb(stored)
	f.mutex.Unlock()
	f.wake.Call()
}

func (f *folder) run(ctx context.Context) error {
	var ended time.Time
	var rest time.Duration
	for {
		if work, due := f.take(time.Since(ended), rest); due {
			started := time.Now()
			if err := f.fold(ctx, work); err != nil {
				return err
			}
			ended = time.Now()
			rest = max(shortestRest, restFactor*ended.Sub(started))
			f.metrics.folds.Observe(ended.Sub(started).Seconds())
			continue
		}
		if err := f.wake.Wait(ctx, shortestRest/2); err != nil {
			return err
		}
	}
}

// take returns the pending changes if it is time to fold them.
func (f *folder) take(rested, rest time.Duration) (changes, bool) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	work := f.pending
	if work.through < f.ahead && work.behind {
		// Sums of an earlier sequence would lose to those that the earlier meter left.
		return work, false
	}
	if work.behind || work.busy {
		rest = max(backlogRest, 2*rest)
	}
	awaited := f.awaited.Load()
	wanted := f.folded < awaited && f.folded < work.through && (awaited <= work.through || !work.behind)
	changed := work.through > f.folded || f.Terms().Version != f.catalog || f.horizon(0) > f.lowestHorizon()
	if !wanted && (!changed || rested < rest) {
		return work, false
	}
	f.pending = newChanges(work.through)
	f.pending.behind = work.behind
	work.through = max(work.through, f.ahead)
	return work, true
}

func (f *folder) horizon(latestMs int64) int64 {
	horizonMs := timeline.Ceil(max(f.NowMs(), latestMs), timeline.Day) + horizonLead
	for _, progress := range f.progress {
		horizonMs = max(horizonMs, progress.Data.HorizonMs)
	}
	return horizonMs
}

func (f *folder) lowestHorizon() int64 {
	lowest := timeline.Forever
	for _, progress := range f.progress {
		lowest = min(lowest, progress.Data.HorizonMs)
	}
	return lowest
}

func (f *folder) fold(ctx context.Context, work changes) error {
	terms := f.Terms()
	f.hasWork = f.hasWork || work.hasWork
	run := &fold{shift: f.shift, terms: terms, since: f.folded, hasWork: f.hasWork, days: stale{}, view: query.View{
		Records: query.Records{Store: f.Store, Catalog: terms.Catalog, Through: work.through},
		Summed:  terms.Catalog, HorizonMs: f.horizon(work.latestMs), Live: true,
	}}
	for _, progress := range f.progress {
		if progress.Data.Sequence > 0 {
			work.catalogs[progress.Data.Catalog] = true
		}
	}
	if err := run.markReshaped(ctx, work.stale, work.catalogs); err != nil {
		return err
	}
	if err := run.markBeyond(ctx, work.stale, f.lowestHorizon()); err != nil {
		return err
	}
	if terms.Version != f.catalog {
		if err := run.markRelimited(ctx); err != nil {
			return err
		}
	}
	if err := run.sums(ctx, work.stale); err != nil {
		return err
	}
	if err := run.windows(ctx); err != nil {
		return err
	}
	if err := f.record(ctx, work, terms.Version, run.view.HorizonMs); err != nil {
		return err
	}
	f.folded = work.through
	f.catalog = terms.Version
	f.view.Store(&run.view)
	f.watcher.folded(run.days)
	return nil
}

// record stores the progress of each partition that has any. A conflict means
// that another meter has the partition too, and ends the shift.
func (f *folder) record(ctx context.Context, work changes, catalog int, horizonMs int64) error {
	for _, partition := range f.partitions {
		before := f.progress[partition]
		counts, read := work.counts[partition]
		if !read && before.Data.Catalog == catalog && before.Data.HorizonMs == horizonMs {
			continue
		}
		after := backend.Progress{
			Sequence:  work.through,
			Catalog:   catalog,
			HorizonMs: horizonMs,
			Counts:    before.Data.Plus(counts),
		}
		sequence, err := bus.Swap(ctx, f.Bus, backend.ProgressSubject(partition), after, before.Sequence)
		if err != nil {
			return err
		}
		f.progress[partition] = bus.Stored[backend.Progress]{Sequence: sequence, Data: after}
	}
	return nil
}
