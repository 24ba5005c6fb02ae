// Package alerting evaluates the billing alerts: those on the running cycle's cost, and on the credit left.
//
// An alert's last event is its state, and each event is appended by compare-and-set. The events are read before the
// figures are worked out, so those are at least as new as the ones behind the last change. No restart or race between
// replicas therefore loses a change or doubles one.
package alerting

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	batchSize = 250
	// Work on changes takes at most a quarter of the time, and routine work a fiftieth.
	promptRest  = 3
	routineRest = 49
	// driftMs is how often a figure that changes gradually with time is looked at.
	driftMs = timeline.Hour
	retryMs = timeline.Minute
)

// Watcher evaluates the billing alerts of one replica's accounts, each only when its figures can have changed.
type Watcher struct {
	service *invoicing.Service
	share   bus.Share
	news    *news
	// watched holds the accounts that have a billing alert. It is nil until the stored ones have been read.
	watched map[string]*watch
	// prompt is for accounts whose figures have changed, and routine for those where they only may have.
	prompt, routine *queue
	// nextDueMs is no later than any watch's dueMs.
	nextDueMs int64
}

// watch is when an account must be evaluated even if nothing happens to it.
type watch struct {
	dueMs   int64
	routine bool
	// storedMs is the DueMs of its storedWatch.
	storedMs int64
}

// storedWatch lets a replica that starts find the watched accounts without looking at the others.
type storedWatch struct {
	Account string `json:"account"`
	// DueMs may be earlier than need be, so that a busy account's is not written at every step.
	DueMs int64 `json:"due_ms"`
}

// NewWatcher returns the watcher of a share of the accounts.
func NewWatcher(service *invoicing.Service, share bus.Share) *Watcher {
	w := &Watcher{service: service, share: share, prompt: newQueue(promptRest), routine: newQueue(routineRest)}
	w.news = &news{service: service, share: share, watcher: w}
	return w
}

// Step does a bounded amount of the work that is due. With no account to watch it reads nothing.
func (w *Watcher) Step(ctx context.Context) error {
	if err := w.load(ctx); err != nil {
		return err
	}
	if err := w.news.read(ctx); err != nil {
		return err
	}
	w.queueDue()
	for _, q := range []*queue{w.prompt, w.routine} {
		if err := w.work(ctx, q); err != nil {
			return err
		}
	}
	if len(w.prompt.accounts) > 0 {
		return nil
	}
	return w.news.save(ctx)
}

func (w *Watcher) owns(account string) bool { return w.share.Owns(w.service.Bus.Partition(account)) }

func (w *Watcher) load(ctx context.Context) error {
	if w.watched != nil {
		return nil
	}
	watched := map[string]*watch{}
	nowMs := w.service.Now().UnixMilli()
	err := bus.ReplayLatest(ctx, w.service.Bus, bus.BillingAlertWatchKey.Under(),
		func(stored bus.Stored[storedWatch]) error {
			dueMs := stored.Data.DueMs
			if w.owns(stored.Data.Account) {
				watched[stored.Data.Account] = &watch{dueMs: dueMs, storedMs: dueMs, routine: dueMs <= nowMs}
			}
			return nil
		})
	if err != nil {
		return fmt.Errorf("read which accounts have billing alerts: %w", err)
	}
	w.watched = watched
	return nil
}

// noteChange queues an account whose usage, terms or ledger have changed, if it has a billing alert or had one.
func (w *Watcher) noteChange(account string) {
	if w.watched[account] == nil {
		if !w.owns(account) || !w.service.Terms.Current().Catalog.HasBillingAlerts(account) {
			return
		}
		w.watched[account] = &watch{dueMs: timeline.Forever}
	}
	w.prompt.add(account)
}

func (w *Watcher) queueDue() {
	nowMs := w.service.Now().UnixMilli()
	if nowMs < w.nextDueMs {
		return
	}
	w.nextDueMs = timeline.Forever
	for account, watch := range w.watched {
		switch {
		case watch.dueMs > nowMs:
			w.nextDueMs = min(w.nextDueMs, watch.dueMs)
			continue
		case watch.routine:
			w.routine.add(account)
		default:
			w.prompt.add(account)
		}
		watch.dueMs = timeline.Forever
	}
}

// work evaluates a queue's next batch. If that fails, the batch goes back in the queue.
func (w *Watcher) work(ctx context.Context, q *queue) error {
	started := time.Now()
	accounts := q.take(batchSize, started)
	if len(accounts) == 0 {
		return nil
	}
	err := w.evaluate(ctx, accounts)
	q.worked(time.Since(started), time.Now())
	if err != nil {
		for _, account := range accounts {
			q.add(account)
		}
	}
	return err
}

// evaluation is one account's part of a batch.
type evaluation struct {
	account string
	watch   *watch
	last    lastEvents
	// finished is set once the account has no billing alert, and none is firing.
	finished bool
}

func (w *Watcher) evaluate(ctx context.Context, accounts []string) error {
	var names []string
	var batch []*evaluation
	for _, account := range slices.Sorted(slices.Values(accounts)) {
		if w.watched[account] != nil {
			names = append(names, account)
			batch = append(batch, &evaluation{account: account, watch: w.watched[account]})
		}
	}
	err := invoicing.EachAccount(ctx, names, func(ctx context.Context, i int) (err error) {
		batch[i].last, err = readLastEvents(ctx, w.service.Bus, names[i])
		return err
	})
	if err != nil {
		return err
	}
	session := w.service.NewSession(ctx)
	err = invoicing.EachAccount(ctx, names, func(ctx context.Context, i int) error {
		return w.evaluateAccount(ctx, session, batch[i])
	})
	for _, e := range batch {
		w.nextDueMs = min(w.nextDueMs, e.watch.dueMs)
		if e.finished {
			delete(w.watched, e.account)
		}
	}
	return err
}

// evaluateAccount returns only the errors that are not the account's own.
func (w *Watcher) evaluateAccount(ctx context.Context, session *invoicing.Session, e *evaluation) error {
	svc := w.service
	// An account is stored as watched before any of its alerts can fire, so that one which fires is never forgotten.
	if e.watch.storedMs == 0 {
		if err := w.store(ctx, e, svc.Now().UnixMilli()); err != nil {
			return err
		}
	}
	stillHasAlerts := svc.Terms.Current().Catalog.HasBillingAlerts(e.account)
	balance, err := session.Balance(ctx, e.account)
	if err == nil {
		err = publishChanges(ctx, svc.Bus, e.account, e.last, balance)
	}
	nowMs := svc.Now().UnixMilli()
	e.watch.routine = false
	switch {
	case ctx.Err() != nil || invoicing.StopsAll(err):
		return errors.Join(err, ctx.Err())
	case errors.Is(err, errOvertaken):
		e.watch.dueMs = nowMs
	case err != nil:
		svc.Log.Error("could not evaluate an account's billing alerts", "account", e.account, "error", err)
		e.watch.dueMs = nowMs + retryMs
		e.watch.routine = true
	case !stillHasAlerts && len(balance.Alerts) == 0:
		e.finished = true
		return svc.Bus.Delete(ctx, bus.BillingAlertWatchKey.Subject(e.account))
	case balance.Drifts && nowMs+driftMs < balance.ChangesMs:
		e.watch.dueMs = nowMs + driftMs
		e.watch.routine = true
	default:
		e.watch.dueMs = balance.ChangesMs
	}
	idleForLong := e.watch.storedMs <= nowMs && e.watch.dueMs > nowMs+driftMs
	if idleForLong || e.watch.dueMs < e.watch.storedMs {
		return w.store(ctx, e, e.watch.dueMs)
	}
	return nil
}

func (w *Watcher) store(ctx context.Context, e *evaluation, dueMs int64) error {
	err := bus.Put(ctx, w.service.Bus, bus.BillingAlertWatchKey.Subject(e.account), storedWatch{e.account, dueMs})
	if err != nil {
		return fmt.Errorf("store when to evaluate the alerts of %q: %w", e.account, err)
	}
	e.watch.storedMs = dueMs
	return nil
}
