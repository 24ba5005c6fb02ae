package meter

import (
	"context"
	"math/big"
	"slices"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const (
	// Reports come this often, or as much more rarely as keeps them to a small share of a core.
	reportEvery  = 500 * time.Millisecond
	reportFactor = 12
	// idleMs is how long after its last record a key with no level stays watched.
	idleMs = 2 * backend.RollingMs
)

// report does the watching that needs ClickHouse: alerts with a window, rolling margins and closed windows.
func (w *watcher) report(ctx context.Context) error {
	select {
	case <-w.loaded:
	case <-ctx.Done():
		return ctx.Err()
	}
	var stepMs int64
	for rest := reportEvery; bus.Sleep(ctx, rest) == nil; {
		folded := w.folder.view.Load()
		if folded == nil {
			continue
		}
		started := time.Now()
		r := &report{watcher: w, terms: w.Terms(), nowMs: w.NowMs(), summed: folded.Through}
		r.view = folded.Under(r.terms.Catalog)
		r.view.Through = max(r.view.Through, w.stored.Load())
		now := timeline.Floor(r.nowMs, r.terms.Catalog.StepMs)
		if err := r.run(ctx, now != stepMs); err != nil {
			return err
		}
		stepMs = now
		rest = max(reportEvery, reportFactor*time.Since(started))
	}
	return ctx.Err()
}

type report struct {
	*watcher
	terms *backend.Terms
	view  query.View
	nowMs int64
	// summed is how far the sums in view go. Its records go further.
	summed uint64
}

func (r *report) run(ctx context.Context, newStep bool) error {
	firing, err := r.alarms.sweep(ctx, r.terms, r.nowMs)
	if err != nil {
		return err
	}
	active, changed := r.collect(firing, newStep)
	if err := r.judgeWindows(ctx, active); err != nil {
		return err
	}
	for resource, levels := range changed {
		if err := r.publishMargins(ctx, r.terms.Catalog.Resources[resource], levels); err != nil {
			return err
		}
	}
	if !newStep {
		return nil
	}
	return r.publishWindows(ctx)
}

// collect drops idle keys. It returns the rest, and by resource and account
// the present levels of those whose margins are to be published.
func (r *report) collect(
	firing map[store.Key]bool,
	newStep bool,
) (active []store.Key, changed map[string]map[string][]aggregate.Part) {
	changed = map[string]map[string][]aggregate.Part{}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	for key := range firing {
		r.watch(key)
	}
	nowMs := r.NowMs() // Present wants a clock that never goes back
	for key, entry := range r.keys {
		resource := r.terms.Catalog.Resources[key.Resource]
		if resource != nil && (newStep || entry.unreported) {
			if changed[key.Resource] == nil {
				changed[key.Resource] = map[string][]aggregate.Part{}
			}
			changed[key.Resource][key.Account], _ = entry.present.At(nowMs, resource.HoldMs)
		}
		entry.unreported = false
		if !entry.present.Empty() && resource != nil {
			entry.activeMs = nowMs
		}
		if nowMs-entry.activeMs > idleMs && !firing[key] {
			delete(r.keys, key)
		} else {
			active = append(active, key)
		}
	}
	return active, changed
}

// judgeWindows judges the alerts that have a window, with one read for all the accounts that share one.
func (r *report) judgeWindows(ctx context.Context, keys []store.Key) error {
	type reading struct {
		resource string
		window   timeline.Span
	}
	groups := map[reading][]judgement{}
	for _, key := range keys {
		for _, rule := range rulesFor(r.terms, key, r.nowMs) {
			if !windowed(rule) {
				continue
			}
			j := judgement{
				terms:   r.terms.Of(key.Account),
				rule:    rule,
				nowMs:   r.nowMs,
				scale:   rule.Resource.Scale(),
				through: r.summed,
			}
			j.window = timeline.Span{Start: r.nowMs - rule.WindowMs, End: r.nowMs}
			allowed := j.window
			if rule.WindowCycle {
				allowed = j.terms.Account.Around(r.nowMs).Span
				j.window.Start = allowed.Start
			}
			j.limit = func(scope catalog.Scope) *big.Rat { return j.terms.Allowed(rule.Resource, scope, allowed) }
			groups[reading{key.Resource, j.window}] = append(groups[reading{key.Resource, j.window}], j)
		}
	}
	for read, judgements := range groups {
		accounts := make([]string, len(judgements))
		for i, j := range judgements {
			accounts[i] = j.terms.Account.Name
		}
		slices.Sort(accounts)
		totals, err := r.view.Totals(ctx, read.resource, slices.Compact(accounts), read.window)
		for i := 0; i < len(judgements) && err == nil; i++ {
			judgements[i].parts = totals[judgements[i].terms.Account.Name]
			_, err = r.alarms.judge(ctx, judgements[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *report) publishMargins(
	ctx context.Context,
	resource *catalog.Resource,
	levels map[string][]aggregate.Part,
) error {
	rolling, err := backend.RollMargins(ctx, r.view, r.terms, resource, levels, r.nowMs)
	if err != nil {
		return err
	}
	r.sampleAmounts(resource, rolling)
	events := make([]bus.Event[backend.Margins], len(rolling))
	for i, margins := range rolling {
		subject := bus.Margins.Subject(margins.Account, resource.Name)
		events[i] = bus.Event[backend.Margins]{
			Subject: subject,
			Type:    "headroom.margins.rolling",
			ID:      r.EventID(subject, strconv.FormatInt(r.nowMs, 10)),
			Time:    margins.Time,
			Data:    margins,
		}
	}
	return bus.Publish(ctx, r.Bus, events...)
}

// publishWindows publishes the windows that have closed since it last did. A
// window's end is only known once the step after it is over.
func (r *report) publishWindows(ctx context.Context) error {
	stepMs := r.terms.Catalog.StepMs
	untilMs := timeline.Floor(r.nowMs, stepMs) - stepMs
	subject := func(partition int) string { return bus.Notes.Subject("windows", strconv.Itoa(partition)) }
	since := map[int]int64{}
	earliestMs := untilMs
	for _, partition := range r.partitions {
		stored, err := bus.Last[int64](ctx, r.Bus, subject(partition))
		if err != nil {
			return err
		}
		since[partition] = max(stored.Data, untilMs-timeline.Day)
		if stored.Sequence == 0 {
			since[partition] = untilMs
		}
		earliestMs = min(earliestMs, since[partition])
	}
	err := r.Store.ScanWindows(
		ctx,
		store.Key{},
		timeline.Span{Start: earliestMs, End: untilMs},
		func(day *store.WindowDay) error {
			sinceMs, owned := since[r.Bus.Partition(day.Account)]
			var events []bus.Event[backend.Window]
			for _, closed := range day.Windows {
				if owned && sinceMs < closed.End && closed.End <= untilMs {
					subject := bus.Margins.Subject(day.Account, day.Resource, "window")
					shown := backend.NewWindow(day.Key, closed)
					events = append(events, bus.Event[backend.Window]{
						Subject: subject,
						Type:    "headroom.margins.window",
						ID:      r.EventID(subject, shown.Start.String(), shown.End.String()),
						Time:    shown.End,
						Data:    shown,
					})
				}
			}
			return bus.Publish(ctx, r.Bus, events...)
		},
	)
	for i := 0; i < len(r.partitions) && err == nil; i++ {
		err = bus.Put(ctx, r.Bus, subject(r.partitions[i]), untilMs)
	}
	return err
}
