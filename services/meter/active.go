package meter

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/wakeup"
	"github.com/headroom-metering/headroom/services/meter/internal/alerting"
)

// idleMs is how long after its last record a key with no level stays active.
const idleMs = 2 * query.RollingMs

// activeKeys is the keys that have had usage lately, each with its present levels.
// The storing stages feed it, and the watcher and the reporter read it.
type activeKeys struct {
	now func() time.Time
	// disabled is set where no watcher runs, so that nothing piles up here.
	disabled bool
	// changed wakes the watcher.
	changed wakeup.Signal

	mutex sync.Mutex
	keys  map[store.Key]*activeKey
	// toReload holds the keys whose present levels must be read from ClickHouse.
	toReload map[store.Key]bool
}

type activeKey struct {
	present aggregate.Present
	// dueMs is when the alerts on the present value must next be evaluated.
	dueMs int64
	// activeMs is when the key last had a record.
	activeMs int64
	// unreported is set if its margins have changed since they were last published.
	unreported bool
}

func newActiveKeys(now func() time.Time, disabled bool) *activeKeys {
	return &activeKeys{
		now:      now,
		disabled: disabled,
		changed:  wakeup.New(),
		keys:     map[store.Key]*activeKey{},
		toReload: map[store.Key]bool{},
	}
}

// entry returns a key's entry, and makes it if there is none. The caller holds the mutex.
func (a *activeKeys) entry(key store.Key) *activeKey {
	found := a.keys[key]
	if found == nil {
		found = &activeKey{activeMs: a.now().UnixMilli()}
		a.keys[cloneKey(key)] = found
	}
	return found
}

// update changes a key's entry under the mutex.
func (a *activeKeys) update(key store.Key, change func(*activeKey)) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	change(a.entry(key))
}

// observe takes new records of one key. It reports whether the key must be reloaded once they are stored.
func (a *activeKeys) observe(key store.Key, resource *catalog.Resource, run []entry) (reload bool) {
	if a.disabled || resource.Kind != catalog.Level {
		return false
	}
	nowMs := a.now().UnixMilli()
	a.mutex.Lock()
	defer a.mutex.Unlock()
	active := a.keys[key]
	for i := range run {
		e := &run[i]
		pastHold := e.TimeMs+resource.HoldMs <= nowMs
		switch {
		case e.Backfill, pastHold && e.EndMs <= nowMs && active == nil:
			continue
		case pastHold && e.EndMs > nowMs:
			// It is an old record with a late end. A record since then, which only ClickHouse has, may have ended it.
			reload = true
			continue
		case active == nil:
			active = a.entry(key)
		}
		row := aggregate.Row{
			TimeMs:   e.TimeMs,
			EndMs:    e.EndMs,
			Position: e.Position,
			Quantity: e.Value,
			Cloud:    e.Cloud,
			User:     e.User,
			Instance: e.Instance,
			Stream:   usage.StreamOf(e.Source),
		}
		if active.present.Observe(&row, resource.HoldMs, nowMs) {
			active.dueMs = 0
			active.activeMs = nowMs
		}
	}
	return reload
}

// requestReload has the watcher read the present levels of some keys from ClickHouse.
func (a *activeKeys) requestReload(keys map[store.Key]bool) {
	if a.disabled || len(keys) == 0 {
		return
	}
	a.mutex.Lock()
	maps.Copy(a.toReload, keys)
	a.mutex.Unlock()
	a.changed.Notify()
}

// takeReloads returns the accounts to reload, by resource, and drops what it holds of their rows up to a sequence.
func (a *activeKeys) takeReloads(c *catalog.Catalog, stored uint64) map[string][]string {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	byResource := map[string][]string{}
	for key := range a.toReload {
		if query.Resource(c, key.Resource).Kind == catalog.Level {
			a.entry(key).present.Forget(store.Position(stored, store.MaxIndex))
			byResource[key.Resource] = append(byResource[key.Resource], key.Account)
		}
	}
	clear(a.toReload)
	return byResource
}

// sumsChanged takes the keys whose sums the aggregator has just written. Old usage
// makes a key active only if an alert's window may reach back to it.
func (a *activeKeys) sumsChanged(c *catalog.Catalog, changed staleBlocks) {
	if a.disabled {
		return
	}
	nowMs := a.now().UnixMilli()
	var live []store.Key
	for key, blocks := range changed {
		if blocks.Hull().End > nowMs-idleMs || slices.ContainsFunc(alerting.Rules(c, key, nowMs), alerting.Windowed) {
			live = append(live, key)
		}
	}
	a.mutex.Lock()
	defer a.mutex.Unlock()
	for _, key := range live {
		active := a.entry(key)
		active.activeMs = nowMs
		active.unreported = true
	}
}

// invalidate adds some keys, and then has every key evaluated and reported again. Those that reload picks are
// reloaded first.
func (a *activeKeys) invalidate(added []store.Key, reload func(store.Key) bool) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	for _, key := range added {
		a.entry(key)
	}
	for key, active := range a.keys {
		active.dueMs = 0
		active.unreported = true
		if reload(key) {
			a.toReload[key] = true
		}
	}
}

// eachDue visits, under the mutex, the keys whose alerts are due to be evaluated.
func (a *activeKeys) eachDue(nowMs int64, visit func(store.Key, *activeKey)) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	for key, active := range a.keys {
		if active.dueMs <= nowMs {
			visit(key, active)
		}
	}
}

// presentLevels holds the parts of the present level of each account, by resource and then by account.
type presentLevels map[string]map[string][]aggregate.Part

// collect drops the idle keys that have no firing alert, and returns the rest. It also
// returns the levels of those whose margins are to be published: all of them, or else the unreported ones.
func (a *activeKeys) collect(c *catalog.Catalog, firing map[store.Key]bool, all bool) ([]store.Key, presentLevels) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	for key := range firing {
		a.entry(key)
	}
	// The time is read under the mutex, because Present needs a clock that never goes back.
	nowMs := a.now().UnixMilli()
	var kept []store.Key
	levels := presentLevels{}
	for key, active := range a.keys {
		resource := c.Resources[key.Resource]
		if resource != nil && (all || active.unreported) {
			if levels[key.Resource] == nil {
				levels[key.Resource] = map[string][]aggregate.Part{}
			}
			levels[key.Resource][key.Account], _ = active.present.At(nowMs, resource.HoldMs)
		}
		active.unreported = false
		if resource != nil && !active.present.Empty() {
			active.activeMs = nowMs
		}
		if nowMs-active.activeMs > idleMs && !firing[key] {
			delete(a.keys, key)
		} else {
			kept = append(kept, key)
		}
	}
	return kept, levels
}

// invalidateAccounts has some accounts' active keys evaluated again.
func (a *activeKeys) invalidateAccounts(accounts, resources []string) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	for _, account := range accounts {
		for _, resource := range resources {
			if active := a.keys[store.Key{Account: account, Resource: resource}]; active != nil {
				active.dueMs = 0
				active.unreported = true
			}
		}
	}
}
