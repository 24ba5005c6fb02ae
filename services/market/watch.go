package market

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/metering/query"
)

// watch checks whether any contributor needs its capacity back. It reads from the start of
// each lease, because usage may arrive late.
func (r *replica) watch(ctx context.Context) (time.Duration, error) {
	current, err := r.Book(ctx)
	if err != nil {
		return 0, err
	}
	return 30 * time.Second, r.inspect(ctx, current, func(book.Holder) bool { return true })
}

// inspect recalls whatever capacity the picked holders need, according to all their usage that has arrived.
func (r *replica) inspect(ctx context.Context, current *book.Book, pick func(book.Holder) bool) (err error) {
	moment := r.Moment()
	views := map[int]query.View{}
	var failures []error
	for holder, seen := range current.Watched(moment) {
		if !pick(holder) {
			continue
		}
		partition := r.Bus.Partition(holder.Account)
		if _, read := views[partition]; !read {
			views[partition], err = r.usage.Read(ctx, holder.Account)
			if err != nil {
				return err
			}
		}
		err := r.recall(ctx, current, views[partition].Under(moment.Catalog), holder, seen)
		if err != nil &&
			len(failures) < maxFailures {
			failures = append(failures,
				fmt.Errorf("watch the %s of account %q: %w", holder.Resource, holder.Account, err))
		}
	}
	return errors.Join(failures...)
}

func (r *replica) recall(
	ctx context.Context, current *book.Book, view query.View, holder book.Holder, seen book.Interval,
) error {
	use, err := useOf(ctx, view, holder, seen)
	if err != nil {
		return err
	}
	// Check the copy that was already read, to avoid rewriting the stored book when there is nothing to recall.
	terms := r.Terms.Current().Of(holder.Account)
	if !current.Needs(terms, holder.Resource, use, seen) {
		return nil
	}
	// Emptying the outbox first keeps a run of recalls from piling up in it.
	if err := r.Flush(ctx); err != nil {
		return err
	}
	err = r.Change(ctx, func(current *book.Book, w book.World) {
		current.Recall(w, terms, holder.Resource, use, seen)
	})
	if err != nil {
		return err
	}
	return r.Flush(ctx)
}

// settle settles each lease that is due, after a last check of its contributors' usage.
func (r *replica) settle(ctx context.Context) (time.Duration, error) {
	current, err := r.Book(ctx)
	if err != nil {
		return 0, err
	}
	for _, lease := range current.Leases {
		if moment := r.Moment(); !lease.DueToSettle(moment.Catalog, moment.Now) {
			continue
		}
		// A settlement goes on invoices, and depends on the contributors' usage being whole.
		if err := r.guard.AllowBilling(ctx); err != nil {
			return 0, fmt.Errorf("settle lease %s: %w", lease.ID, err)
		}
		err := r.inspect(ctx, current, func(holder book.Holder) bool {
			return slices.ContainsFunc(lease.Shares, func(s book.Share) bool {
				return s.Account == holder.Account && s.Resource == holder.Resource
			})
		})
		if err == nil {
			err = r.Change(ctx, func(current *book.Book, w book.World) { current.Settle(lease.ID, w.Now) })
		}
		if err == nil {
			err = r.Flush(ctx)
		}
		if err != nil {
			return 0, fmt.Errorf("settle lease %s: %w", lease.ID, err)
		}
	}
	return 0, nil
}
