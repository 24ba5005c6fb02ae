package invoicing

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// shortestRetentionMs keeps the promise that a retry within 35 days is harmless.
const shortestRetentionMs = 35 * timeline.Day

// ParseRetention reads how long after its invoice a cycle's records are kept.
func ParseRetention(text string) (int64, error) {
	retentionMs, err := calendar.ParseDuration(text)
	if err != nil || retentionMs < shortestRetentionMs {
		return 0, backend.Errorf(
			backend.ErrInvalid,
			"the retention %q is not a length of %dd or more",
			text,
			shortestRetentionMs/timeline.Day,
		)
	}
	return retentionMs, nil
}

// Pruning is what retention did to one account.
type Pruning struct {
	Account string `json:"account"`
	// Final is the end of its history that can no longer change.
	Final   time.Time `json:"final,omitzero"`
	Deleted uint64    `json:"deleted"`
	// Held says why more is kept than the retention asks.
	Held string `json:"held,omitempty"`
}

// Prune makes final the cycles that were invoiced longer ago than a retention,
// and deletes their records. It is safe to repeat, to race and to interrupt.
//
// It first closes that time to new usage, then makes sure that nothing is still
// owed for it, and only then freezes it. So no record is dropped unbilled.
func Prune(ctx context.Context, b *backend.Backend, account string, retentionMs int64) (p Pruning, err error) {
	f, err := NewDesk(ctx, b).open(ctx, account)
	if err != nil {
		return p, err
	}
	seal := f.terms.Seal(account)
	old, held := f.oldEnough(seal, f.nowMs()-retentionMs)
	p = (Pruning{Account: account, Held: held})
	if old.End > seal.FinalMs {
		seal, p.Held, err = finalize(ctx, b, account, old)
		if err != nil {
			return p, err
		}
		p.Held = cmp.Or(p.Held, held)
	}
	if seal.FinalMs == 0 {
		return p, nil
	}
	p.Final = timeline.Time(seal.FinalMs)
	var serial []string
	for name := range seal.Shapes {
		if kind := query.Resource(
			f.terms.Catalog,
			name,
		).Kind; kind != catalog.Amount ||
			f.terms.Catalog.Resources[name] == nil {
			serial = append(serial, name)
		}
	}
	p.Deleted, err = b.Store.Prune(ctx, account, seal.Frozen(), serial)
	return p, err
}

// oldEnough returns the unbroken run of standing invoices, from the first, that were issued before a moment.
func (f *file) oldEnough(seal backend.Seal, beforeMs int64) (run timeline.Span, held string) {
	standing := f.book.Standing()
	slices.SortFunc(standing, func(a, b *ledger.Invoice) int { return a.Start.Compare(b.Start) })
	for _, invoice := range standing {
		switch span := invoice.Span(); {
		case span.Start < seal.StartMs:
			continue
		case invoice.IssuedAt.UnixMilli() >= beforeMs:
			return run, ""
		case !run.Empty() && span.Start != run.End:
			return run, "the time before " + invoice.Name() + " has no invoice that stands"
		case len(f.book.LastRating(invoice).Unpriced) > 0:
			return run, invoice.Name() + " has usage with no price"
		default:
			run = run.Hull(span)
		}
	}
	return run, ""
}

func finalize(
	ctx context.Context,
	b *backend.Backend,
	account string,
	old timeline.Span,
) (seal backend.Seal, held string, err error) {
	seal, err = b.UpdateSeal(ctx, account, func(s *backend.Seal) error {
		if s.Account == "" {
			s.Account = account
			s.StartMs = old.Start
		}
		s.ClosedMs = max(s.ClosedMs, old.End)
		return nil
	})
	if err != nil {
		return seal, "", err
	}
	f, err := NewDesk(ctx, b).open(ctx, account)
	if err != nil {
		return seal, "", err
	}
	var covered timeline.Set
	for _, invoice := range f.book.Standing() {
		covered = covered.Add(invoice.Span())
		if !invoice.Span().Overlaps(old) || f.final(invoice) {
			continue
		}
		a, err := f.rerate(ctx, invoice, job.fromRecords)
		if err != nil || len(a.lines)+len(a.rated.Unpriced) > 0 {
			return seal, invoice.Name() + " awaits an adjustment or a price", err
		}
	}
	next := seal
	next.FinalMs = old.End
	if !covered.Covers(next.Final()) {
		return seal, "an invoice has just been voided", nil
	}
	if f.view.Summed == nil {
		return seal, "", fmt.Errorf("%w: no meter has summed it", ErrUnsettled)
	}
	if err := f.tallyFrozen(ctx, seal, &next); err != nil {
		return seal, "", err
	}
	seal, err = b.UpdateSeal(ctx, account, func(s *backend.Seal) error {
		if s.FinalMs != seal.FinalMs {
			return bus.ErrStop // another run got there first
		}
		next.ClosedMs = s.ClosedMs
		*s = next
		return nil
	})
	return seal, "", err
}

// tallyFrozen adds to a seal what the sums hold in the blocks that it freezes beyond an earlier one.
func (f *file) tallyFrozen(ctx context.Context, before backend.Seal, next *backend.Seal) error {
	added := next.Frozen()
	summed := f.view.Summed
	added.Start = max(added.Start, before.Frozen().End)
	holdings, err := f.backend.Store.Holdings(ctx, added, nil, next.Account)
	next.Shapes = map[string]uint64{}
	maps.Copy(next.Shapes, before.Shapes)
	names := summed.ResourceNames()
	for _, holding := range holdings {
		names = append(names, holding.Resource)
		if holding.Shape == query.Shape(summed, holding.Resource) &&
			query.Resource(summed, holding.Resource).Kind != catalog.Work {
			next.Records = next.Records + holding.Records
			next.Superseded = next.Superseded + holding.Superseded
		}
	}
	for _, name := range names {
		if was, known := before.Shapes[name]; known && was != query.Shape(summed, name) {
			next.Shapes[name] = 0 // no one shape covers it all
		} else {
			next.Shapes[name] = query.Shape(summed, name)
		}
	}
	return err
}

// final reports whether retention has made an invoice final.
func (f *file) final(invoice *ledger.Invoice) bool {
	return f.terms.Seal(invoice.Account).Final().Overlaps(invoice.Span())
}

// adjustable returns the standing invoices that are not final.
func (f *file) adjustable() []*ledger.Invoice { return slices.DeleteFunc(f.book.Standing(), f.final) }

// checkVoidable refuses to void what could not be billed again: a sealed cycle, or an adjustment of one.
func checkVoidable(ctx context.Context, b *backend.Backend, account string, number int) error {
	terms, err := b.Refresh(ctx)
	if err != nil || terms.Seal(account).ClosedMs == 0 {
		return err
	}
	book, err := ledger.Load(ctx, b, account)
	if err != nil {
		return err
	}
	invoice, err := numbered(book, number)
	if err != nil {
		return err
	}
	closed := timeline.Span{Start: terms.Seal(account).StartMs, End: terms.Seal(account).ClosedMs}
	if invoice.Kind == ledger.Cycle && closed.Overlaps(invoice.Span()) ||
		slices.ContainsFunc(
			invoice.Adjustments,
			func(a ledger.Adjustment) bool { return closed.Contains(a.Start.UnixMilli()) },
		) {
		return backend.Errorf(
			backend.ErrConflict,
			"%s bills time that is past retention, and could not be billed again",
			invoice.Name(),
		)
	}
	return nil
}
