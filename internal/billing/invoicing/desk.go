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
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	// Parallel is how many accounts are worked on at once, which keeps ClickHouse, NATS and the rating all busy.
	Parallel       = 6
	settlePatience = 30 * time.Second
	maxRaces       = 20
)

// ErrUnsettled reports that the meters have not caught up, which is no fault of an account.
var ErrUnsettled = errors.New("the usage is not settled")

// Desk does one round of work, such as a request, as of one moment. It waits
// for each partition's meter once, however many accounts it then reads. It is safe for concurrent use.
type Desk struct {
	backend *backend.Backend
	now     time.Time
	views   []func() (query.View, error)
}

// NewDesk returns a desk that can be used until ctx ends.
func NewDesk(ctx context.Context, b *backend.Backend) *Desk {
	d := &Desk{backend: b, now: b.Now().UTC().Truncate(time.Millisecond)}
	// Strays come first, since a meter passes their records on to the other partitions.
	strays := sync.OnceValues(func() (query.View, error) { return d.settle(ctx, b.Bus.Strays()) })
	for partition := range b.Bus.Partitions {
		d.views = append(d.views, sync.OnceValues(func() (query.View, error) {
			if view, err := strays(); err != nil {
				return view, err
			}
			return d.settle(ctx, partition)
		}))
	}
	return d
}

func (d *Desk) settle(ctx context.Context, partition int) (query.View, error) {
	ctx, cancel := context.WithTimeout(ctx, settlePatience)
	defer cancel()
	view, err := d.backend.Settle(ctx, partition)
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrUnsettled, err)
	}
	return view, err
}

// Accounts returns the one account asked for, or if that is empty, all of them.
func (d *Desk) Accounts(ctx context.Context, asked string) ([]string, error) {
	if asked != "" {
		return []string{asked}, d.exists(ctx, asked)
	}
	var group errgroup.Group
	for _, view := range d.views {
		group.Go(func() error { _, err := view(); return err })
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	if _, err := d.backend.Refresh(ctx); err != nil {
		return nil, err
	}
	return Accounts(ctx, d.backend)
}

func (d *Desk) exists(ctx context.Context, name string) error {
	f, err := d.open(ctx, name)
	if err != nil || f.terms.Catalog.Covers(name) || len(f.book.Invoices)+len(f.postings) > 0 {
		return err
	}
	if first, err := d.backend.Store.FirstUses(ctx, name); err != nil || len(first) > 0 {
		return err
	}
	return backend.Errorf(
		backend.ErrNotFound,
		"account %q is not in the catalog, and has no usage and no invoices",
		name,
	)
}

// file is one account on a desk.
type file struct {
	*Desk
	book     *ledger.Book
	postings []ledger.Posting
	terms    *backend.Terms
	account  *catalog.Account
	view     query.View
	knownMs  int64
}

// open reads the ledger first, and the usage and terms after it, so that they
// are at least as new as any that it was rated with. Older ones would undo an adjustment.
func (d *Desk) open(ctx context.Context, name string) (f *file, err error) {
	b, f := d.backend, &file{Desk: d}
	f.book, err = ledger.Load(ctx, b, name)
	if err != nil {
		return nil, err
	}
	partition := b.Bus.Partition(name)
	f.view, err = d.views[partition]()
	if err == nil && f.view.Through < f.book.Sequence {
		f.view, err = d.settle(ctx, partition)
	}
	if err != nil {
		return nil, err
	}
	if f.view.Through < f.book.Sequence {
		return nil, fmt.Errorf(
			"%w: the meters are at message %d, and an invoice was rated at %d",
			ErrUnsettled,
			f.view.Through,
			f.book.Sequence,
		)
	}
	f.terms, err = b.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	f.account = f.terms.Of(name).Account
	f.postings, err = ledger.Unbilled(ctx, b, f.book)
	if err != nil {
		return nil, err
	}
	f.knownMs, _, err = knownSince(ctx, b, name)
	return f, err
}

func (f *file) nowMs() int64 { return f.now.UnixMilli() }

// beginsMs returns when the account's billing begins. One that only the
// wildcard covers owes nothing for the cycles before it first appeared.
func (f *file) beginsMs(ctx context.Context) (int64, error) {
	name := f.book.Account
	if f.terms.Catalog.Names(name) {
		return f.account.Subscription.Start, nil
	}
	first, err := f.backend.Store.FirstUses(ctx, name)
	if firstMs, used := first[name]; used {
		return min(firstMs, f.knownMs), err
	}
	return f.knownMs, err
}

// untilWon starts a change of the ledger over for as long as another writer gets in first.
func untilWon(change func() error) (err error) {
	for range maxRaces {
		err = change()
		if !errors.Is(err, bus.ErrConflict) {
			break
		}
	}
	return err
}

// each works on accounts side by side, and returns their results in order.
func each[T any](ctx context.Context, names []string, work func(context.Context, string) (T, error)) ([]T, error) {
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

// blame sorts an error into an account's own, which is reported beside the other accounts' results, and one that stops
// all.
func blame(ctx context.Context, err error) (own string, shared error) {
	if err == nil || ctx.Err() != nil || errors.Is(err, ErrUnsettled) {
		return "", err
	}
	return err.Error(), nil
}
