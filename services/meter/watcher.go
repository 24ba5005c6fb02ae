package meter

import (
	"context"
	"maps"
	"math/big"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const (
	// The watcher looks at least this often, for levels that run out and waits that end.
	watchEvery = 100 * time.Millisecond
	// watchRest lets records gather between looks.
	watchRest = 5 * time.Millisecond
)

// watcher follows the accounts that are active now. It sees levels before they
// are inserted, since the stream already has them safe, so an alert on a
// present value never waits for ClickHouse.
type watcher struct {
	*shift
	wake     backend.Wakeup
	alarms   *alarms
	advisors advisors
	// loaded is closed once the present levels and the alerts' states are read.
	loaded chan struct{}
	// read is the last sequence whose records the watcher has seen.
	read atomic.Uint64

	mutex  sync.Mutex
	keys   map[store.Key]*watched
	unread map[store.Key]bool
}

type watched struct {
	present aggregate.Present
	// dueMs is when the present value must next be judged.
	dueMs int64
	// activeMs is when the key last had a record, and unreported whether margins have been published since.
	activeMs   int64
	unreported bool
}

func newWatcher(s *shift, from uint64) *watcher {
	w := &watcher{
		shift:  s,
		wake:   backend.NewWakeup(),
		loaded: make(chan struct{}),
		keys:   map[store.Key]*watched{},
		unread: map[store.Key]bool{},
	}
	w.alarms = &alarms{shift: s, read: &w.read, accounts: map[string]map[alarmName]*alarm{}}
	w.read.Store(from)
	return w
}

// watch returns a key's entry. The caller holds the mutex.
func (w *watcher) watch(key store.Key) *watched {
	entry := w.keys[key]
	if entry == nil {
		entry = &watched{activeMs: w.NowMs()}
		w.keys[cloneKey(key)] = entry
	}
	return entry
}

// observe takes new records of one key, and reports whether the key must be
// read from ClickHouse once they are there.
func (w *watcher) observe(key store.Key, resource *catalog.Resource, run []entry) (reread bool) {
	if resource.Kind != catalog.Level {
		return false
	}
	nowMs := w.NowMs()
	w.mutex.Lock()
	defer w.mutex.Unlock()
	watching := w.keys[key]
	for i := range run {
		e := &run[i]
		old := e.TimeMs+resource.HoldMs <= nowMs
		switch {
		case e.Backfill, old && e.EndMs <= nowMs && watching == nil:
			continue
		case old && e.EndMs > nowMs:
			reread = true // a record between then and now, long forgotten here, may have ended it
			continue
		case watching == nil:
			watching = w.watch(key)
		}
		row := aggregate.Row{
			TimeMs:   e.TimeMs,
			EndMs:    e.EndMs,
			Position: e.Position,
			Quantity: e.Value,
			Cloud:    e.Cloud,
			User:     e.User,
			Instance: e.Instance,
		}
		if watching.present.Observe(&row, resource.HoldMs, nowMs) {
			watching.dueMs = 0
			watching.activeMs = nowMs
		}
	}
	return reread
}

// advance says that every record up to a sequence has been observed.
func (w *watcher) advance(sequence uint64) {
	w.read.Store(sequence)
	w.wake.Call()
}

func (w *watcher) reread(keys map[store.Key]bool) {
	if len(keys) > 0 && !w.quiet {
		w.mutex.Lock()
		maps.Copy(w.unread, keys)
		w.mutex.Unlock()
		w.wake.Call()
	}
}

// folded takes the blocks whose sums have just changed.
func (w *watcher) folded(changed stale) {
	if w.quiet {
		return
	}
	w.mutex.Lock()
	defer w.mutex.Unlock()
	for key := range changed {
		entry := w.watch(key)
		entry.activeMs = w.NowMs()
		entry.unreported = true
	}
}

func (w *watcher) run(ctx context.Context) error {
	if err := w.alarms.load(ctx); err != nil {
		return err
	}
	var terms *backend.Terms
	for {
		before := terms
		terms = w.Terms()
		if terms != before {
			if err := w.adopt(ctx, before, terms); err != nil {
				return err
			}
		}
		if err := w.load(ctx, terms.Catalog); err != nil {
			return err
		}
		if before == nil {
			close(w.loaded)
		}
		started := time.Now()
		if err := w.judgePresent(ctx, terms); err != nil {
			return err
		}
		if err := bus.Sleep(ctx, min(watchRest+4*time.Since(started), watchEvery/2)); err != nil {
			return err
		}
		if err := w.wake.Wait(ctx, watchEvery); err != nil {
			return err
		}
	}
}

// adopt has every key judged under new terms, and read again if they measure it differently.
func (w *watcher) adopt(ctx context.Context, before, after *backend.Terms) error {
	var active []store.Key
	if before == nil || before.Version != after.Version {
		var err error
		active, err = w.Store.Keys(ctx, timeline.Span{Start: w.NowMs() - idleMs, End: w.NowMs() + usage.MaxAheadMs + 1})
		if err != nil {
			return err
		}
	}
	w.mutex.Lock()
	defer w.mutex.Unlock()
	for _, key := range active {
		if w.owns(key.Account) {
			w.watch(key)
		}
	}
	for key, entry := range w.keys {
		entry.dueMs = 0
		entry.unreported = true
		if before == nil || query.Shape(before.Catalog, key.Resource) != query.Shape(after.Catalog, key.Resource) {
			w.unread[key] = true
		}
	}
	return nil
}

// load reads the present levels of the unread keys from ClickHouse.
func (w *watcher) load(ctx context.Context, c *catalog.Catalog) error {
	byResource := map[string][]string{}
	// Whatever is stored by now will be read; anything later is observed as it comes.
	stored := w.stored.Load()
	w.mutex.Lock()
	for key := range w.unread {
		if query.Resource(c, key.Resource).Kind == catalog.Level {
			w.watch(key).present.Forget(store.Position(stored, store.MaxIndex))
			byResource[key.Resource] = append(byResource[key.Resource], key.Account)
		}
	}
	clear(w.unread)
	w.mutex.Unlock()
	records := query.Records{Store: w.Store, Catalog: c, Through: store.Latest}
	for name, accounts := range byResource {
		nowMs := w.NowMs()
		scope := query.Scope{
			Resource: name,
			Accounts: accounts,
			Span:     timeline.Span{Start: nowMs, End: nowMs + usage.MaxAheadMs + 1},
			Fields:   []string{"backfill"},
		}
		err := records.Resolve(ctx, scope, func(account string) query.Listener {
			return &loader{
				watcher: w,
				key:     store.Key{Account: account, Resource: name},
				holdMs:  c.Resources[name].HoldMs,
				nowMs:   nowMs,
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// loader shows stored rows to the watcher, and has no use for their readings.
type loader struct {
	aggregate.Discard
	watcher       *watcher
	key           store.Key
	holdMs, nowMs int64
}

func (l *loader) Label(row *aggregate.Row) int {
	if !row.Voided && row.Fields[0] != "true" {
		l.watcher.mutex.Lock()
		l.watcher.watch(l.key).present.Observe(row, l.holdMs, l.nowMs)
		l.watcher.mutex.Unlock()
	}
	return aggregate.Skip
}

func (l *loader) Done() error {
	l.watcher.mutex.Lock()
	defer l.watcher.mutex.Unlock()
	l.watcher.watch(l.key).dueMs = 0
	return nil
}

// rulesFor returns the alerts that watch a key now.
func rulesFor(terms *backend.Terms, key store.Key, nowMs int64) []*catalog.Alert {
	account, covered := terms.Catalog.Account(key.Account)
	if !covered || !account.Subscription.Contains(nowMs) {
		return nil
	}
	return slices.DeleteFunc(
		slices.Clone(account.PlanAt(nowMs).Alerts),
		func(rule *catalog.Alert) bool { return rule.Resource.Name != key.Resource },
	)
}

func windowed(rule *catalog.Alert) bool { return rule.WindowCycle || rule.WindowMs > 0 }

var quantityScale = exact.Pow10(exact.QuantityPlaces)

// judgePresent judges the alerts on the present value of each key that is due.
func (w *watcher) judgePresent(ctx context.Context, terms *backend.Terms) error {
	nowMs := w.NowMs()
	through := w.read.Load()
	var due []judgement
	w.mutex.Lock()
	for key, entry := range w.keys {
		if entry.dueMs > nowMs {
			continue
		}
		// A limit can change at any step.
		entry.dueMs = timeline.Ceil(nowMs+1, terms.Catalog.StepMs)
		w.sampleLevel(terms, key, entry, nowMs)
		rules := slices.DeleteFunc(rulesFor(terms, key, nowMs), windowed)
		if len(rules) == 0 {
			continue
		}
		resource := rules[0].Resource
		own := terms.Of(key.Account)
		parts, changesMs := entry.present.At(nowMs, resource.HoldMs)
		entry.dueMs = min(entry.dueMs, changesMs)
		for _, rule := range rules {
			due = append(due, judgement{
				terms: own, rule: rule, nowMs: nowMs, parts: parts, scale: quantityScale, through: through,
				limit: func(scope catalog.Scope) *big.Rat { return own.LimitAt(resource, scope, nowMs).Rat() },
			})
		}
	}
	w.mutex.Unlock()
	for _, j := range due {
		unsettled, err := w.alarms.judge(ctx, j)
		if err != nil {
			return err
		}
		if unsettled {
			w.mutex.Lock()
			entry := w.watch(store.Key{Account: j.terms.Account.Name, Resource: j.rule.Resource.Name})
			entry.dueMs = min(entry.dueMs, nowMs+watchEvery.Milliseconds())
			w.mutex.Unlock()
		}
	}
	return nil
}
