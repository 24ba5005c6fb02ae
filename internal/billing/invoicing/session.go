// Package invoicing draws up invoices from the terms, the usage and the ledger:
// it closes cycles, adjusts them for late data, and explains and audits the result.
package invoicing

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	// Parallel is how many accounts are worked on at once, which keeps ClickHouse, NATS and the rating all busy.
	Parallel     = 6
	meterTimeout = 30 * time.Second
	maxRaces     = 20
)

// ErrMeterBehind reports that the meters have not caught up, which is no fault of an account.
var ErrMeterBehind = errors.New("the meters have not caught up")

// Service works on the invoices of a deployment.
type Service struct {
	Bus       *bus.Bus
	Store     *store.Store
	Terms     *terms.Registry
	Submitter *submit.Submitter
	Usage     *query.Reader
	Now       func() time.Time
}

// Session does one round of work, such as a request, as of one moment. It waits
// for each partition's meter once, however many accounts it then reads. It is safe for concurrent use.
type Session struct {
	service *Service
	now     time.Time
	views   []func() (query.View, error)
}

// NewSession returns a session that can be used until ctx ends.
func (svc *Service) NewSession(ctx context.Context) *Session {
	s := &Session{service: svc, now: svc.Now().UTC().Truncate(time.Millisecond)}
	// The overflow partition comes first, since a meter passes its records on to the others.
	overflow := sync.OnceValues(func() (query.View, error) { return s.waitForMeter(ctx, svc.Bus.OverflowPartition()) })
	for partition := range svc.Bus.Partitions {
		s.views = append(s.views, sync.OnceValues(func() (query.View, error) {
			if view, err := overflow(); err != nil {
				return view, err
			}
			return s.waitForMeter(ctx, partition)
		}))
	}
	return s
}

func (s *Session) waitForMeter(ctx context.Context, partition int) (query.View, error) {
	ctx, cancel := context.WithTimeout(ctx, meterTimeout)
	defer cancel()
	view, err := s.service.Usage.Wait(ctx, partition)
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrMeterBehind, err)
	}
	return view, err
}

// Accounts returns the one account asked for, or if that is empty, all of them.
func (s *Session) Accounts(ctx context.Context, asked string) ([]string, error) {
	if asked != "" {
		return []string{asked}, s.exists(ctx, asked)
	}
	var group errgroup.Group
	for _, view := range s.views {
		group.Go(func() error { _, err := view(); return err })
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	if _, err := s.service.Terms.Refresh(ctx); err != nil {
		return nil, err
	}
	return s.service.Accounts(ctx)
}

func (s *Session) exists(ctx context.Context, name string) error {
	state, err := s.open(ctx, name)
	if err != nil || state.terms.Catalog.Covers(name) || len(state.book.Invoices)+len(state.postings) > 0 {
		return err
	}
	if first, err := s.service.Store.FirstUses(ctx, name); err != nil || len(first) > 0 {
		return err
	}
	return errs.NotFound("account %q is not in the catalog, and has no usage and no invoices",
		name,
	)
}

// accountState is all that a session has read about one account.
type accountState struct {
	*Session
	book     *ledger.Book
	postings []ledger.Posting
	terms    *terms.Snapshot
	account  *catalog.Account
	view     query.View
	knownMs  int64
}

// open reads the ledger first, and the usage and terms after it, so that they
// are at least as new as any that it was rated with. Older ones would undo an adjustment.
func (s *Session) open(ctx context.Context, name string) (state *accountState, err error) {
	svc := s.service
	state = &accountState{Session: s}
	state.book, err = ledger.Load(ctx, svc.Bus, name)
	if err != nil {
		return nil, err
	}
	partition := svc.Bus.Partition(name)
	state.view, err = s.views[partition]()
	if err == nil && state.view.Through < state.book.Sequence {
		state.view, err = s.waitForMeter(ctx, partition)
	}
	if err != nil {
		return nil, err
	}
	if state.view.Through < state.book.Sequence {
		return nil, fmt.Errorf(
			"%w: the meters are at message %d, and an invoice was rated at %d",
			ErrMeterBehind,
			state.view.Through,
			state.book.Sequence,
		)
	}
	state.terms, err = svc.Terms.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	state.account = state.terms.Of(name).Account
	state.postings, err = ledger.Unbilled(ctx, svc.Bus, state.book)
	if err != nil {
		return nil, err
	}
	state.knownMs, _, err = svc.knownSince(ctx, name)
	return state, err
}

func (state *accountState) nowMs() int64 { return state.now.UnixMilli() }

// beginsMs returns when the account's billing begins. One that only the
// wildcard covers owes nothing for the cycles before it first appeared.
func (state *accountState) beginsMs(ctx context.Context) (int64, error) {
	name := state.book.Account
	if state.terms.Catalog.Names(name) {
		return state.account.Subscription.Start, nil
	}
	first, err := state.service.Store.FirstUses(ctx, name)
	if firstMs, used := first[name]; used {
		return min(firstMs, state.knownMs), err
	}
	return state.knownMs, err
}

// retryOnConflict starts a change of the ledger over for as long as another writer gets in first.
func retryOnConflict(change func() error) (err error) {
	for range maxRaces {
		err = change()
		if !errors.Is(err, bus.ErrConflict) {
			break
		}
	}
	return err
}

// eachAccount works on accounts side by side, and returns their results in order.
func eachAccount[T any](
	ctx context.Context,
	names []string,
	work func(context.Context, string) (T, error),
) ([]T, error) {
	results := make([]T, len(names))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(Parallel)
	for i, name := range names {
		group.Go(func() (err error) {
			err = ctx.Err()
			if err == nil {
				results[i], err = work(ctx, name)
			}
			return err
		})
	}
	return results, group.Wait()
}

// splitAccountError tells two kinds of error apart: an account's own, which is reported beside the other accounts' results, and one that stops
// all.
func splitAccountError(ctx context.Context, err error) (own string, shared error) {
	if err == nil || ctx.Err() != nil || errors.Is(err, ErrMeterBehind) {
		return "", err
	}
	return err.Error(), nil
}
