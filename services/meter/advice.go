package meter

import (
	"context"
	"fmt"
	"math/big"
	"strings"
	"sync"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/sampling"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

// advisor works out how often each account's agents should report. It stores only
// the changes, and the dispatcher passes them on.
type advisor struct {
	bus        *bus.Bus
	terms      *terms.Registry
	now        func() time.Time
	assignment *partitions.Assignment

	mutex    sync.Mutex
	accounts map[string]*advisedAccount
}

type advisedAccount struct {
	*sampling.Advisor
	// storedMs is the interval that the agents have been advised, or 0 for none.
	storedMs int64
}

// entry returns an account's entry, and makes it if there is none. The caller holds the mutex.
func (a *advisor) entry(account string) *advisedAccount {
	if a.accounts[account] == nil {
		a.accounts[strings.Clone(account)] = &advisedAccount{Advisor: &sampling.Advisor{}}
	}
	return a.accounts[account]
}

// observe takes a key's value and limit at a moment.
func (a *advisor) observe(bounds catalog.Sampling, key store.Key, value, limit *big.Rat, nowMs int64) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	if limit.Sign() > 0 || a.accounts[key.Account] != nil {
		a.entry(key.Account).Observe(bounds, key.Resource, value, limit, nowMs)
	}
}

// observeMargins is observe for a resource that has no present value, and so goes by its rolling margins.
func (a *advisor) observeMargins(bounds catalog.Sampling, margins query.Margins) error {
	used, err := exact.ParseDecimal(margins.Usage)
	if err != nil {
		return err
	}
	allowed, err := exact.ParseDecimal(margins.Allowance)
	if err != nil {
		return err
	}
	key := store.Key{Account: margins.Account, Resource: margins.Resource}
	a.observe(bounds, key, used, allowed, a.now().UnixMilli())
	return nil
}

// run stores each change of advice, carrying on from what the last meter stored.
func (a *advisor) run(ctx context.Context) error {
	if err := bus.Replay(ctx, a.bus, checkin.AllAdvice, 0, a.resume); err != nil {
		return fmt.Errorf("load the sampling advice: %w", err)
	}
	for {
		for _, advice := range a.changes(a.terms.Current().Catalog.Sampling, a.now().UnixMilli()) {
			if err := bus.Put(ctx, a.bus, checkin.AdviceSubject(advice.Account), advice); err != nil {
				return fmt.Errorf("store sampling advice: %w", err)
			}
		}
		if err := bus.Sleep(ctx, watchInterval); err != nil {
			return err
		}
	}
}

func (a *advisor) resume(stored bus.Stored[checkin.Advice]) error {
	advice := stored.Data
	if !a.assignment.Owns(advice.Account) {
		return nil
	}
	a.mutex.Lock()
	defer a.mutex.Unlock()
	account := a.entry(advice.Account)
	account.storedMs = advice.IntervalMs
	if account.Idle(a.terms.Current().Catalog.Sampling) {
		account.Advisor = sampling.Resume(advice.IntervalMs, a.now().UnixMilli())
	}
	return nil
}

// changes returns the advice that differs from what is stored, and forgets the idle accounts.
func (a *advisor) changes(bounds catalog.Sampling, nowMs int64) (changed []checkin.Advice) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	for name, account := range a.accounts {
		intervalMs := account.Interval(bounds, nowMs)
		if intervalMs == bounds.MaxMs {
			intervalMs = 0 // stored as no advice, so that it follows a change of the bounds
		}
		if intervalMs != account.storedMs {
			account.storedMs = intervalMs
			changed = append(changed, checkin.Advice{Account: name, IntervalMs: intervalMs})
		}
		if account.Idle(bounds) {
			delete(a.accounts, name)
		}
	}
	return changed
}
