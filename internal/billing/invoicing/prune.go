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
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// shortestRetentionMs keeps the promise that a retry within 35 days is harmless.
const shortestRetentionMs = 35 * timeline.Day

// ParseRetention reads how long after its invoice a cycle's records are kept.
func ParseRetention(text string) (int64, error) {
	retentionMs, err := calendar.ParseDuration(text)
	if err != nil || retentionMs < shortestRetentionMs {
		return 0, errs.Invalid("the retention %q is not a length of %dd or more",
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
func (svc *Service) Prune(ctx context.Context, account string, retentionMs int64) (p Pruning, err error) {
	state, err := svc.NewSession(ctx).open(ctx, account)
	if err != nil {
		return p, err
	}
	mark := state.terms.RetentionMark(account)
	old, held := state.oldEnough(mark, state.nowMs()-retentionMs)
	p = (Pruning{Account: account, Held: held})
	if old.End > mark.FinalMs {
		mark, p.Held, err = svc.finalize(ctx, account, old)
		if err != nil {
			return p, err
		}
		p.Held = cmp.Or(p.Held, held)
	}
	if mark.FinalMs == 0 {
		return p, nil
	}
	p.Final = timeline.Time(mark.FinalMs)
	var seriesResources []string
	for name := range mark.ConfigHashes {
		if kind := query.Resource(
			state.terms.Catalog,
			name,
		).Kind; kind != catalog.Amount ||
			state.terms.Catalog.Resources[name] == nil {
			seriesResources = append(seriesResources, name)
		}
	}
	p.Deleted, err = svc.Store.Prune(ctx, account, mark.Pruned(), seriesResources)
	return p, err
}

// oldEnough returns the unbroken run of standing invoices, from the first, that were issued before a moment.
func (state *accountState) oldEnough(mark terms.RetentionMark, beforeMs int64) (run timeline.Span, held string) {
	inEffect := state.book.InEffect()
	slices.SortFunc(inEffect, func(a, b *ledger.Invoice) int { return a.Start.Compare(b.Start) })
	for _, invoice := range inEffect {
		switch span := invoice.Span(); {
		case span.Start < mark.StartMs:
			continue
		case invoice.IssuedAt.UnixMilli() >= beforeMs:
			return run, ""
		case !run.Empty() && span.Start != run.End:
			return run, "the time before " + invoice.Name() + " has no invoice that stands"
		case len(state.book.LastRating(invoice).Unpriced) > 0:
			return run, invoice.Name() + " has usage with no price"
		default:
			run = run.Hull(span)
		}
	}
	return run, ""
}

func (svc *Service) finalize(ctx context.Context,
	account string,
	old timeline.Span,
) (mark terms.RetentionMark, held string, err error) {
	mark, err = svc.updateRetentionMark(ctx, account, func(s *terms.RetentionMark) error {
		if s.Account == "" {
			s.Account = account
			s.StartMs = old.Start
		}
		s.ClosedMs = max(s.ClosedMs, old.End)
		return nil
	})
	if err != nil {
		return mark, "", err
	}
	state, err := svc.NewSession(ctx).open(ctx, account)
	if err != nil {
		return mark, "", err
	}
	var covered timeline.Set
	for _, invoice := range state.book.InEffect() {
		covered = covered.Add(invoice.Span())
		if !invoice.Span().Overlaps(old) || state.final(invoice) {
			continue
		}
		a, err := state.rerate(ctx, invoice, job.fromRecords)
		if err != nil || len(a.lines)+len(a.rated.Unpriced) > 0 {
			return mark, invoice.Name() + " awaits an adjustment or a price", err
		}
	}
	next := mark
	next.FinalMs = old.End
	if !covered.Covers(next.Final()) {
		return mark, "an invoice has just been voided", nil
	}
	if state.view.Summed == nil {
		return mark, "", fmt.Errorf("%w: no meter has summed it", ErrMeterBehind)
	}
	if err := state.countPruned(ctx, mark, &next); err != nil {
		return mark, "", err
	}
	mark, err = svc.updateRetentionMark(ctx, account, func(s *terms.RetentionMark) error {
		if s.FinalMs != mark.FinalMs {
			return bus.ErrStop // another run got there first
		}
		next.ClosedMs = s.ClosedMs
		*s = next
		return nil
	})
	return mark, "", err
}

// countPruned adds to a seal what the sums hold in the blocks that it freezes beyond an earlier one.
func (state *accountState) countPruned(
	ctx context.Context,
	before terms.RetentionMark,
	next *terms.RetentionMark,
) error {
	added := next.Pruned()
	summed := state.view.Summed
	added.Start = max(added.Start, before.Pruned().End)
	summaries, err := state.service.Store.SummarizeBlocks(ctx, added, nil, next.Account)
	next.ConfigHashes = map[string]uint64{}
	maps.Copy(next.ConfigHashes, before.ConfigHashes)
	names := summed.ResourceNames()
	for _, summary := range summaries {
		names = append(names, summary.Resource)
		if summary.ConfigHash == query.ConfigHash(summed, summary.Resource) &&
			query.Resource(summed, summary.Resource).Kind != catalog.Work {
			next.Records = next.Records + summary.Records
			next.Superseded = next.Superseded + summary.Superseded
		}
	}
	for _, name := range names {
		if was, known := before.ConfigHashes[name]; known && was != query.ConfigHash(summed, name) {
			next.ConfigHashes[name] = 0 // no one shape covers it all
		} else {
			next.ConfigHashes[name] = query.ConfigHash(summed, name)
		}
	}
	return err
}

// final reports whether retention has made an invoice final.
func (state *accountState) final(invoice *ledger.Invoice) bool {
	return state.terms.RetentionMark(invoice.Account).Final().Overlaps(invoice.Span())
}

// adjustable returns the standing invoices that are not final.
func (state *accountState) adjustable() []*ledger.Invoice {
	return slices.DeleteFunc(state.book.InEffect(), state.final)
}

// checkVoidable refuses to void what could not be billed again: a sealed cycle, or an adjustment of one.
func (svc *Service) checkVoidable(ctx context.Context, account string, number int) error {
	terms, err := svc.Terms.Refresh(ctx)
	if err != nil || terms.RetentionMark(account).ClosedMs == 0 {
		return err
	}
	book, err := ledger.Load(ctx, svc.Bus, account)
	if err != nil {
		return err
	}
	invoice, err := numbered(book, number)
	if err != nil {
		return err
	}
	closed := timeline.Span{Start: terms.RetentionMark(account).StartMs, End: terms.RetentionMark(account).ClosedMs}
	if invoice.Kind == ledger.Cycle && closed.Overlaps(invoice.Span()) ||
		slices.ContainsFunc(
			invoice.Adjustments,
			func(a ledger.Adjustment) bool { return closed.Contains(a.Start.UnixMilli()) },
		) {
		return errs.Conflict("%s bills time that is past retention, and could not be billed again",
			invoice.Name(),
		)
	}
	return nil
}

// updateRetentionMark changes an account's mark, and returns once the account's meter has acted on it.
func (svc *Service) updateRetentionMark(
	ctx context.Context,
	account string,
	change func(*terms.RetentionMark) error,
) (terms.RetentionMark, error) {
	mark, err := svc.Terms.UpdateRetentionMark(ctx, account, change)
	if err != nil {
		return mark, err
	}
	if err := svc.Submitter.Instruct(ctx, account, submit.Control{Refresh: true}); err != nil {
		return mark, fmt.Errorf("tell the meter of the retention mark: %w", err)
	}
	_, err = svc.Usage.Read(ctx, account)
	return mark, err
}
