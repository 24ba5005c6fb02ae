package meter

import (
	"context"
	"math/big"
	"strings"
	"sync"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/sampling"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// advisors keeps each account's reporting interval. Only changes are stored, and the dispatcher passes them on.
type advisors struct {
	mutex    sync.Mutex
	accounts map[string]*advised
}

type advised struct {
	*sampling.Advisor
	// storedMs is the advice that the agents have, or 0 for none.
	storedMs int64
}

// of returns an account's entry. The caller holds the mutex.
func (a *advisors) of(account string) *advised {
	if a.accounts == nil {
		a.accounts = map[string]*advised{}
	}
	if a.accounts[account] == nil {
		a.accounts[strings.Clone(account)] = &advised{Advisor: &sampling.Advisor{}}
	}
	return a.accounts[account]
}

func (a *advisors) observe(terms *backend.Terms, key store.Key, value, limit *big.Rat, nowMs int64) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	if limit.Sign() > 0 || a.accounts[key.Account] != nil {
		a.of(key.Account).Observe(terms.Catalog.Sampling, key.Resource, value, limit, nowMs)
	}
}

// sampleLevel shows a level's present value to its account's advisor. The caller holds the watcher's mutex.
func (w *watcher) sampleLevel(terms *backend.Terms, key store.Key, entry *watched, nowMs int64) {
	resource := terms.Catalog.Resources[key.Resource]
	if resource == nil || resource.Kind != catalog.Level {
		return
	}
	var level exact.Int
	limit := terms.Of(key.Account).LimitAt(resource, catalog.Scope{}, nowMs)
	if limit.Sign() > 0 {
		parts, changesMs := entry.present.At(nowMs, resource.HoldMs)
		level = aggregate.ByScope(parts, catalog.Total)[""]
		entry.dueMs = min(entry.dueMs, changesMs)
	}
	w.advisors.observe(terms, key, level.Over(quantityScale), limit.Rat(), nowMs)
}

// sampleAmounts does the same for what has no present value, by its rolling margins.
func (r *report) sampleAmounts(resource *catalog.Resource, rolling []backend.Margins) {
	if resource.Kind == catalog.Level {
		return
	}
	for _, margins := range rolling {
		used, usedRead := new(big.Rat).SetString(margins.Usage)
		allowed, allowedRead := new(big.Rat).SetString(margins.Allowance)
		if usedRead && allowedRead {
			r.advisors.observe(
				r.terms,
				store.Key{Account: margins.Account, Resource: resource.Name},
				used,
				allowed,
				r.NowMs(),
			)
		}
	}
}

// advise stores each change of advice, carrying on from what the last meter stored.
func (w *watcher) advise(ctx context.Context) error {
	err := bus.Replay(ctx, w.Bus, checkin.AllAdvice, 0, func(stored bus.Stored[checkin.Advice]) error {
		if advice := stored.Data; w.owns(advice.Account) {
			w.advisors.mutex.Lock()
			defer w.advisors.mutex.Unlock()
			entry := w.advisors.of(advice.Account)
			entry.storedMs = advice.IntervalMs
			if entry.Idle(w.Terms().Catalog.Sampling) {
				entry.Advisor = sampling.Resume(advice.IntervalMs, w.NowMs())
			}
		}
		return nil
	})
	for err == nil {
		for _, advice := range w.advisors.changes(w.Terms().Catalog.Sampling, w.NowMs()) {
			if err := bus.Put(ctx, w.Bus, checkin.AdviceSubject(advice.Account), advice); err != nil {
				return err
			}
		}
		err = bus.Sleep(ctx, watchEvery)
	}
	return err
}

func (a *advisors) changes(bounds catalog.Sampling, nowMs int64) (changes []checkin.Advice) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	for account, entry := range a.accounts {
		intervalMs := entry.Interval(bounds, nowMs)
		if intervalMs == bounds.MaxMs {
			intervalMs = 0 // stored as no advice, so that it follows a change of the bounds
		}
		if intervalMs != entry.storedMs {
			entry.storedMs = intervalMs
			changes = append(changes, checkin.Advice{Account: account, IntervalMs: intervalMs})
		}
		if entry.Idle(bounds) {
			delete(a.accounts, account)
		}
	}
	return changes
}
