package invoicing

import (
	"context"
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// adjustment is what an issued cycle comes to now, less all that has been billed for it.
// Since it is a difference from the ledger, billing it twice would find nothing left.
type adjustment struct {
	invoice *ledger.Invoice
	rated   *rated
	lines   []rating.Line
}

// review is the outcome of looking over an account's issued cycles.
type review struct {
	adjustments []adjustment
	// unpriced numbers the invoices whose cycles have usage that still lacks a price.
	unpriced []int
}

// reviewMark says that no invoice needed adjusting at some point. It only saves
// work: without one that matches the ledger, each invoice is checked from its own rating on.
type reviewMark struct {
	// Documents is how many the ledger held.
	Documents int    `json:"documents"`
	Sequence  uint64 `json:"sequence"`
	Revision  uint64 `json:"revision"`
	Unpriced  []int  `json:"unpriced,omitempty"`
}

func (state *accountState) reviewMarkSubject() string {
	return bus.ReviewMarkKey.Subject(state.book.Account)
}

func (state *accountState) saveReviewMark(ctx context.Context, unpriced []int) error {
	return bus.Put(
		ctx,
		state.service.Bus,
		state.reviewMarkSubject(),
		reviewMark{len(state.book.Invoices), state.view.Through, state.terms.Revision(), unpriced},
	)
}

// rerate rates an issued cycle under its own catalog, with all that is known now.
func (state *accountState) rerate(
	ctx context.Context,
	invoice *ledger.Invoice,
	change func(job) job,
) (adjustment, error) {
	a := adjustment{invoice: invoice}
	j, err := state.jobOf(ctx, invoice, state.book.LastRating(invoice))
	j.view = state.view
	if change != nil {
		j = change(j)
	}
	if err == nil {
		a.rated, err = state.runNow(ctx, j)
	}
	if err != nil {
		return a, fmt.Errorf("rate invoice %d again: %w", invoice.Number, err)
	}
	a.lines = ledger.Difference(state.book.Billed(invoice), a.rated.Lines, invoice.Places())
	return a, nil
}

// review rates again the issued cycles that may have changed, or if thorough, all of them.
func (state *accountState) review(ctx context.Context, thorough bool) (r review, err error) {
	suspects := state.adjustable()
	if !thorough && len(suspects) > 0 {
		suspects, err = state.stale(ctx, suspects)
		if err != nil {
			return r, err
		}
	}
	for _, invoice := range suspects {
		a, err := state.rerate(ctx, invoice, nil)
		if err != nil {
			return r, err
		}
		if len(a.lines) > 0 {
			r.adjustments = append(r.adjustments, a)
		}
		if len(a.rated.Unpriced) > 0 {
			r.unpriced = append(r.unpriced, invoice.Number)
		}
	}
	return r, nil
}

func (state *accountState) stale(ctx context.Context, inEffect []*ledger.Invoice) (stale []*ledger.Invoice, err error) {
	stored, err := bus.Last[reviewMark](ctx, state.service.Bus, state.reviewMarkSubject())
	if err != nil {
		return nil, err
	}
	checked := stored.Data
	valid := stored.Data.Documents == len(state.book.Invoices)
	if !valid {
		checked = reviewMark{}
	}
	var all timeline.Span
	oldest := state.view.Through
	for _, invoice := range inEffect {
		all = all.Hull(invoice.Span())
		oldest = min(oldest, invoice.Sequence)
	}
	changes, err := state.service.Store.Changes(
		ctx,
		timeline.Span{End: all.End},
		max(oldest, checked.Sequence),
		state.book.Account,
	)
	if err != nil {
		return nil, err
	}
	for _, invoice := range inEffect {
		last := state.book.LastRating(invoice)
		changed := slices.Contains(checked.Unpriced, invoice.Number) ||
			!valid && (len(last.Unpriced) > 0 || state.book.Reopened(invoice.Number))
		if !changed && len(changes) > 0 {
			changed, err = state.sumsChanged(ctx, invoice, last.Sequence, changes)
			if err != nil {
				return nil, err
			}
		}
		if !changed && (!valid || checked.Revision != state.terms.Revision()) {
			was, err := state.loadBasis(ctx, last.Basis)
			if err != nil {
				return nil, fmt.Errorf("invoice %d: %w", invoice.Number, err)
			}
			changed = !slices.Equal(was.Shifts, state.shiftsIn(invoice.Span()))
		}
		if changed {
			stale = append(stale, invoice)
		}
	}
	return stale, nil
}

// sumsChanged reports whether sums that bear on an invoice changed after a sequence.
func (state *accountState) sumsChanged(
	ctx context.Context,
	invoice *ledger.Invoice,
	sequence uint64,
	changes []store.Change,
) (bool, error) {
	span := invoice.Span()
	if invoice.CatalogVersion != state.terms.Version {
		// The sums follow today's catalog. Under the invoice's, an earlier level may hold for longer.
		c, err := state.service.Terms.Catalog(ctx, invoice.CatalogVersion)
		if err != nil {
			return false, err
		}
		for _, resource := range c.Resources {
			span.Start = min(span.Start, invoice.Span().Start-resource.HoldMs)
		}
	}
	return slices.ContainsFunc(changes, func(change store.Change) bool {
		return change.Version > sequence &&
			span.Overlaps(timeline.Span{Start: change.DayMs, End: change.DayMs + timeline.Day})
	}), nil
}
