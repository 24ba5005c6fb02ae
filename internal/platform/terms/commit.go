package terms

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// This file puts the writes of catalogs and of accounts in one order, so that each is checked against the other.
//
// Both are appended to the accounts' stream, and only if that has not grown since the writer's checks. A catalog
// is then copied to its document, where readers find it. If its writer dies first, the next writer makes the copy.

const maxWriteAttempts = 100

// write calls attempt with the present terms, and again for as long as another process gets in first.
// The caller must hold the Registry's turn to write.
func (r *Registry) write(ctx context.Context, attempt func(present *Snapshot) error) (err error) {
	for tries := 1; tries <= maxWriteAttempts; tries++ {
		var present *Snapshot
		present, err = r.Refresh(ctx)
		if err == nil {
			present, err = r.finishCommit(ctx, present)
		}
		if err == nil {
			err = attempt(present)
		}
		if !errors.Is(err, bus.ErrConflict) {
			return err
		}
		if err := bus.Sleep(ctx,
			rand.N(time.Duration(tries)*time.Millisecond)); err != nil { //nolint:gosec // only jitter
			return err
		}
	}
	return errors.New("too many other writers are changing the terms: try again")
}

// takeTurn waits until no other goroutine of this process is writing.
func (r *Registry) takeTurn(ctx context.Context) error {
	select {
	case r.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *Registry) endTurn() { <-r.turn }

// commitCatalog makes a catalog the next version. It fails with bus.ErrConflict if the terms have changed.
func (r *Registry) commitCatalog(ctx context.Context, present *Snapshot, next storedCatalog) error {
	err := bus.AppendToStream(ctx, r.bus, present.seen.accounts, bus.Event[storedCatalog]{
		Subject: bus.CatalogCommits,
		Type:    "headroom.catalog.applied",
		ID:      r.bus.EventID("catalog", strconv.Itoa(next.Version), next.Digest),
		Time:    next.AppliedAt,
		Data:    next,
	})
	if err != nil {
		return err
	}
	return r.copyCatalog(ctx, next)
}

func (r *Registry) copyCatalog(ctx context.Context, committed storedCatalog) error {
	_, err := bus.Swap(ctx, r.bus, catalogSubject(committed.Version), committed, 0)
	if err != nil && !errors.Is(err, bus.ErrConflict) { // another writer has made the copy
		return fmt.Errorf("store the catalog: %w", err)
	}
	return r.announce(ctx)
}

// finishCommit copies a catalog that has been committed and no more, and returns the terms with it.
func (r *Registry) finishCommit(ctx context.Context, present *Snapshot) (*Snapshot, error) {
	committed := present.committed
	if committed == nil || committed.Version != present.Version+1 {
		return present, nil
	}
	if _, err := r.unpack(ctx, committed); errors.Is(err, errPartMissing) {
		return present, nil // a repair has lost it, and told the operator to apply it again
	} else if err != nil {
		return nil, err
	}
	if err := r.copyCatalog(ctx, *committed); err != nil {
		return nil, err
	}
	return nil, bus.ErrConflict
}

func (r *Registry) readCommits(ctx context.Context, next *Snapshot) error {
	adopt := func(stored bus.Stored[*storedCatalog]) error {
		next.committed = stored.Data
		return nil
	}
	if next.seen.accounts > 0 {
		return bus.Replay(ctx, r.bus, bus.CatalogCommits, next.seen.accounts, adopt)
	}
	last, err := bus.Last[*storedCatalog](ctx, r.bus, bus.CatalogCommits)
	if err != nil {
		return err
	}
	return adopt(last)
}
