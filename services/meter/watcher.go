package meter

import (
	"context"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/services/meter/internal/alerting"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

const (
	// The watcher looks at least this often, for levels that run out and for alerts whose `for` has passed.
	watchInterval = 100 * time.Millisecond
	// minWatchInterval lets records gather between looks.
	minWatchInterval = 5 * time.Millisecond
)

var quantityScale = exact.Pow10(exact.QuantityPlaces)

// watcher is the stage that evaluates alerts on present levels. It sees levels before they
// are inserted, since the stream already has them safe, so such an alert never waits for ClickHouse.
type watcher struct {
	store      *store.Store
	terms      *terms.Registry
	now        func() time.Time
	assignment *partitions.Assignment
	watermarks *partitions.Watermarks

	active  *activeKeys
	alerts  *alerting.Engine
	advisor *advisor
	// loaded is called once the present levels and the alerts' states are read.
	loaded func()
}

func (w *watcher) run(ctx context.Context) error {
	if err := w.alerts.Load(ctx); err != nil {
		return err
	}
	var before *terms.Snapshot
	for {
		current := w.terms.Current()
		if current != before {
			if err := w.adoptTerms(ctx, before, current); err != nil {
				return err
			}
		}
		if err := w.reloadLevels(ctx, current.Catalog); err != nil {
			return err
		}
		if before == nil {
			w.loaded()
		}
		before = current
		started := time.Now()
		if err := w.evaluate(ctx, current); err != nil {
			return err
		}
		if err := bus.Sleep(ctx, min(minWatchInterval+4*time.Since(started), watchInterval/2)); err != nil {
			return err
		}
		if err := w.active.changed.Wait(ctx, watchInterval); err != nil {
			return err
		}
	}
}

// adoptTerms has every key evaluated under new terms, and reloaded if they measure it differently.
func (w *watcher) adoptTerms(ctx context.Context, before, after *terms.Snapshot) error {
	if before != nil && after.OnlyAccountsDiffer(before) {
		w.active.invalidateAccounts(after.Catalog.ChangesSince(before.Catalog).Named, after.Catalog.ResourceNames())
		return nil
	}
	var recent []store.Key
	if before == nil || before.Version != after.Version {
		nowMs := w.now().UnixMilli()
		keys, err := w.store.Keys(ctx, timeline.Span{Start: nowMs - idleMs, End: nowMs + usage.MaxAheadMs + 1})
		if err != nil {
			return fmt.Errorf("find the active accounts: %w", err)
		}
		recent = slices.DeleteFunc(keys, func(key store.Key) bool { return !w.assignment.Owns(key.Account) })
	}
	w.active.invalidate(recent, func(key store.Key) bool {
		return before == nil ||
			query.ConfigHash(before.Catalog, key.Resource) != query.ConfigHash(after.Catalog, key.Resource)
	})
	return nil
}

// reloadLevels reads from ClickHouse the present levels of the keys that need it.
func (w *watcher) reloadLevels(ctx context.Context, c *catalog.Catalog) error {
	// Whatever is stored by now will be read here. Anything later is observed as it comes.
	stored := w.watermarks.Stored.Load()
	records := query.Records{Store: w.store, Catalog: c, Through: store.Latest}
	for name, accounts := range w.active.takeReloads(c, stored) {
		nowMs := w.now().UnixMilli()
		scope := query.Scope{
			Resource: name,
			Accounts: accounts,
			Span:     timeline.Span{Start: nowMs, End: nowMs + usage.MaxAheadMs + 1},
			Fields:   []string{"backfill"},
		}
		err := records.Resolve(ctx, scope, func(account string) query.Listener {
			key := store.Key{Account: account, Resource: name}
			return &levelLoader{active: w.active, key: key, holdMs: c.Resources[name].HoldMs, nowMs: nowMs}
		})
		if err != nil {
			return fmt.Errorf("read the present levels of %q: %w", name, err)
		}
	}
	return nil
}

// levelLoader adds stored rows to a key's present levels. It has no use for their readings.
type levelLoader struct {
	aggregate.Discard
	active        *activeKeys
	key           store.Key
	holdMs, nowMs int64
}

func (l *levelLoader) Label(row *aggregate.Row) int {
	if backfill := row.Fields[0] == "true"; !row.Voided && !backfill {
		l.active.update(l.key, func(active *activeKey) { active.present.Observe(row, l.holdMs, l.nowMs) })
	}
	return aggregate.Skip
}

func (l *levelLoader) Done() error {
	l.active.update(l.key, func(active *activeKey) { active.dueMs = 0 })
	return nil
}

// evaluate evaluates the alerts on the present value of each key that is due.
func (w *watcher) evaluate(ctx context.Context, current *terms.Snapshot) error {
	nowMs := w.now().UnixMilli()
	through := w.watermarks.Observed.Load()
	var samples []alerting.Sample
	w.active.eachDue(nowMs, func(key store.Key, active *activeKey) {
		// A limit can change at any step.
		active.dueMs = timeline.Ceil(nowMs+1, current.Catalog.StepMs)
		resource := current.Catalog.Resources[key.Resource]
		if resource == nil || resource.Kind != catalog.Level {
			return
		}
		own := current.Of(key.Account)
		limitOf := func(scope catalog.Scope) *big.Rat { return own.LimitAt(resource, scope, nowMs).Rat() }
		limit := limitOf(catalog.Scope{})
		rules := slices.DeleteFunc(alerting.Rules(current.Catalog, key, nowMs), alerting.Windowed)
		var parts []aggregate.Part
		if limit.Sign() > 0 || len(rules) > 0 {
			var changesMs int64
			parts, changesMs = active.present.At(nowMs, resource.HoldMs)
			active.dueMs = min(active.dueMs, changesMs)
		}
		level := new(big.Rat)
		if limit.Sign() > 0 {
			level = aggregate.ByScope(parts, catalog.Total)[""].Over(quantityScale)
		}
		w.advisor.observe(current.Catalog.Sampling, key, level, limit, nowMs)
		for _, rule := range rules {
			samples = append(samples, alerting.Sample{
				Terms:   own,
				Rule:    rule,
				NowMs:   nowMs,
				Parts:   parts,
				Scale:   quantityScale,
				Limit:   limitOf,
				Through: through,
			})
		}
	})
	for _, sample := range samples {
		pending, err := w.alerts.Evaluate(ctx, sample)
		if err != nil {
			return err
		}
		if pending {
			key := store.Key{Account: sample.Terms.Account.Name, Resource: sample.Rule.Resource.Name}
			w.active.update(key, func(active *activeKey) {
				active.dueMs = min(active.dueMs, nowMs+watchInterval.Milliseconds())
			})
		}
	}
	return nil
}
