package invoicing

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// CloseOptions says what to close. The zero Order is the billing service's: the cycles
// whose grace has passed, of those that ended after the account became known.
type CloseOptions struct {
	// By, if set, is who asks for every cycle that has ended: history too, and without grace.
	By string
	// Through, if set, leaves open the cycles that end after the moment that it gives on the account's clock.
	Through func(calendar.Clock) (int64, error)
	// Adjust rates every issued cycle again, and bills what differs at once.
	Adjust bool
}

// Closing is what closing an account did, and what it left.
type Closing struct {
	Issued []ledger.Invoice
	// Covered is the time invoiced, as of the event at Position.
	Covered  timeline.Set
	Position uint64
	// AgainMs, unless 0, is when something that was left can be billed.
	AgainMs int64
	// Unpriced is set if an issued cycle has usage that awaits a price.
	Unpriced bool
}

const automatic = "billing"

// Close issues an account's invoices that are due. It is safe to repeat, to race and to interrupt.
func (s *Session) Close(ctx context.Context, account string, options CloseOptions) (closing Closing, err error) {
	err = retryOnConflict(func() error {
		state, err := s.open(ctx, account)
		if err != nil {
			return err
		}
		return state.close(ctx, options, &closing)
	})
	return closing, err
}

// due returns the cycles that an order closes.
func (state *accountState) due(ctx context.Context, options CloseOptions) (cycles []calendar.Cycle, err error) {
	afterMs := state.knownMs
	throughMs := state.nowMs() - state.terms.Catalog.GraceMs
	if options.By != "" {
		throughMs = state.nowMs()
		afterMs, err = state.beginsMs(ctx)
		if err != nil {
			return nil, err
		}
	}
	if options.Through != nil {
		askedMs, err := options.Through(state.account.Clock)
		if err != nil {
			return nil, err
		}
		throughMs = min(throughMs, askedMs)
	}
	for cycle := range Uninvoiced(state.account.Cycles, state.book.Covered(0), afterMs) {
		if cycle.End > throughMs {
			break
		}
		cycles = append(cycles, cycle)
	}
	return cycles, nil
}

// ended reports whether no cycle is left that will close by itself.
func (state *accountState) ended() bool {
	_, more := NextCycle(state.account.Cycles, state.book.Covered(0), state.knownMs)
	return !more
}

func (state *accountState) close(ctx context.Context, options CloseOptions, closing *Closing) error {
	defer func() { closing.Covered, closing.Position = state.book.Covered(0), state.book.Position }()
	cycles, err := state.due(ctx, options)
	if err != nil || len(cycles) == 0 && !options.Adjust && !state.ended() {
		return err
	}
	found, err := state.review(ctx, options.Adjust)
	if err != nil {
		return err
	}
	waiting := pending{found.adjustments, state.postings}
	issue := func(p *prepared, err error) error {
		if err == nil && len(state.book.Invoices) == 0 {
			_, err = state.service.MarkKnown(
				ctx,
				state.book.Account,
			) // so that it stays listed if it leaves the catalog
		}
		if err == nil {
			err = state.issue(ctx, p, cmp.Or(options.By, automatic))
		}
		if err != nil {
			return err
		}
		closing.Issued = append(closing.Issued, p.Invoice)
		if len(p.Unpriced) > 0 {
			found.unpriced = append(found.unpriced, p.Number)
		}
		return nil
	}
	for _, cycle := range cycles {
		if err := issue(
			state.composeCycle(ctx, cycle, waiting.take(state.account.Currency.Code, cycle.End)),
		); err != nil {
			return err
		}
	}
	closing.AgainMs = 0
	closing.Unpriced = len(found.unpriced) > 0
	// Late data comes in bursts, and each should not be an invoice of its own.
	if n := len(state.book.Invoices); n > 0 && len(cycles) == 0 && options.By == "" && !waiting.empty() {
		if quietMs := state.book.Invoices[n-1].IssuedAt.UnixMilli() + state.terms.Catalog.GraceMs; state.nowMs() < quietMs {
			closing.AgainMs = quietMs
			return nil
		}
	}
	for _, code := range waiting.currencies() {
		if code == state.account.Currency.Code && !options.Adjust && !state.ended() {
			continue
		}
		if err := issue(state.composeSupplement(code, waiting.take(code, timeline.Forever))); err != nil {
			return err
		}
	}
	if len(waiting.adjustments) > 0 || len(state.book.Invoices) == 0 {
		return nil
	}
	return state.saveReviewMark(ctx, found.unpriced)
}

// Closed is the outcome of closing many accounts.
type Closed struct {
	Invoices []ledger.Invoice `json:"invoices"`
	Failures []Failure        `json:"failures"`
}

// CloseAll closes one account, or with no name, all. One that fails is flagged and stops no other.
func (s *Session) CloseAll(ctx context.Context, account string, options CloseOptions) (Closed, error) {
	all := Closed{Invoices: []ledger.Invoice{}, Failures: []Failure{}}
	names, err := s.Accounts(ctx, account)
	if err != nil {
		return all, err
	}
	results, err := eachAccount(ctx, names, func(ctx context.Context, name string) (Closed, error) {
		closing, outcome := s.Close(ctx, name, options)
		one := Closed{Invoices: closing.Issued}
		own, err := splitAccountError(ctx, outcome)
		if err != nil || errors.Is(outcome, errs.ErrInvalid) {
			return one, outcome
		}
		if own != "" {
			one.Failures = []Failure{{name, own, s.now}}
		}
		return one, s.service.RecordOutcome(ctx, name, outcome)
	})
	for _, one := range results {
		all.Invoices = append(all.Invoices, one.Invoices...)
		all.Failures = append(all.Failures, one.Failures...)
	}
	return all, err
}

func numbered(book *ledger.Book, number int) (*ledger.Invoice, error) {
	if invoice := book.Invoice(number); invoice != nil {
		return invoice, nil
	}
	return nil, errs.NotFound("account %q has no invoice %d", book.Account, number)
}

// updateInvoice appends the event that write makes of an invoice, unless it makes none.
func (svc *Service) updateInvoice(ctx context.Context,
	account string,
	number int,
	write func(*ledger.Book, *ledger.Event) bool,
) (event ledger.Event, err error) {
	err = retryOnConflict(func() error {
		book, err := ledger.Load(ctx, svc.Bus, account)
		if err != nil {
			return err
		}
		invoice, err := numbered(book, number)
		if err != nil {
			return err
		}
		event = (ledger.Event{Time: svc.Now().UTC().Truncate(time.Millisecond), Invoice: *invoice})
		if !write(book, &event) {
			return nil
		}
		return ledger.Append(ctx, svc.Bus, book, event)
	})
	return event, err
}

// Void reverses an invoice, and returns the credit note. Its cycle stays unbilled until it is reissued.
func (svc *Service) Void(ctx context.Context,
	account string,
	number int,
	reason, by string,
) (*ledger.Invoice, error) {
	if strings.TrimSpace(reason) == "" {
		return nil, errs.Invalid("voiding an invoice needs a reason")
	}
	if err := svc.checkVoidable(ctx, account, number); err != nil {
		return nil, err
	}
	event, err := svc.updateInvoice(ctx, account, number, func(book *ledger.Book, e *ledger.Event) bool {
		e.Type = ledger.VoidedEvent
		e.By = by
		e.Invoice.Status = ledger.Void
		e.CreditNote = book.CreditNote(book.Invoice(number), reason, e.Time)
		return true
	})
	return event.CreditNote, err
}

// MarkPaid records that an invoice has been paid. Saying so again changes nothing.
func (svc *Service) MarkPaid(ctx context.Context,
	account string,
	number int,
	reference, by string,
) (ledger.Invoice, error) {
	event, err := svc.updateInvoice(ctx, account, number, func(_ *ledger.Book, e *ledger.Event) bool {
		news := e.Invoice.Status != ledger.Paid
		e.Type = ledger.PaidEvent
		e.By = by
		e.Reference = reference
		e.Invoice.Status = ledger.Paid
		return news
	})
	return event.Invoice, err
}

// Reissue bills a voided invoice's time under the present catalog. That takes
// more than one invoice if the catalog now cuts it into several cycles.
func (s *Session) Reissue(
	ctx context.Context,
	account string,
	number int,
	by string,
) (issued []ledger.Invoice, err error) {
	err = retryOnConflict(func() error {
		state, err := s.open(ctx, account)
		if err != nil {
			return err
		}
		voided, err := numbered(state.book, number)
		switch {
		case err != nil:
			return err
		case voided.Kind != ledger.Cycle:
			return errs.Conflict("%s bills no cycle: what a voided supplement carried is billed again by itself",
				voided.Name(),
			)
		case voided.Status != ledger.Void:
			return errs.Conflict("%s is not void: void it first", voided.Name())
		case state.book.Replaced(number) && len(issued) == 0:
			return errs.Conflict("%s has been reissued already", voided.Name())
		}
		within := state.account.Cycles
		within.Subscription = within.Subscription.Clip(voided.Span())
		cycles := slices.Collect(Uninvoiced(within, state.book.Covered(number), 0))
		if len(cycles)+len(issued) == 0 {
			return errs.Conflict("the catalog has no subscription for the time of %s",
				voided.Name(),
			)
		}
		found, err := state.review(ctx, false)
		if err != nil {
			return err
		}
		waiting := pending{found.adjustments, state.postings}
		for _, cycle := range cycles {
			p, err := state.composeCycle(ctx, cycle, waiting.take(state.account.Currency.Code, cycle.End))
			if err != nil {
				return err
			}
			p.Replaces = number
			if err := state.issue(ctx, p, by); err != nil {
				return err
			}
			issued = append(issued, p.Invoice)
		}
		return nil
	})
	return issued, err
}
