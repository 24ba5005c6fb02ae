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
	"github.com/headroom-metering/headroom/internal/platform/backend"
)

// Order says what to close. The zero Order is the billing service's: the cycles
// whose grace has passed, of those that ended after the account became known.
type Order struct {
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
func (d *Desk) Close(ctx context.Context, account string, order Order) (closing Closing, err error) {
	err = untilWon(func() error {
		f, err := d.open(ctx, account)
		if err != nil {
			return err
		}
		return f.close(ctx, order, &closing)
	})
	return closing, err
}

// due returns the cycles that an order closes.
func (f *file) due(ctx context.Context, order Order) (cycles []calendar.Cycle, err error) {
	afterMs := f.knownMs
	throughMs := f.nowMs() - f.terms.Catalog.GraceMs
	if order.By != "" {
		throughMs = f.nowMs()
		afterMs, err = f.beginsMs(ctx)
		if err != nil {
			return nil, err
		}
	}
	if order.Through != nil {
		askedMs, err := order.Through(f.account.Clock)
		if err != nil {
			return nil, err
		}
		throughMs = min(throughMs, askedMs)
	}
	for cycle := range Uninvoiced(f.account.Cycles, f.book.Covered(0), afterMs) {
		if cycle.End > throughMs {
			break
		}
		cycles = append(cycles, cycle)
	}
	return cycles, nil
}

// ended reports whether no cycle is left that will close by itself.
func (f *file) ended() bool {
	_, more := NextCycle(f.account.Cycles, f.book.Covered(0), f.knownMs)
	return !more
}

func (f *file) close(ctx context.Context, order Order, closing *Closing) error {
	defer func() { closing.Covered, closing.Position = f.book.Covered(0), f.book.Position }()
	cycles, err := f.due(ctx, order)
	if err != nil || len(cycles) == 0 && !order.Adjust && !f.ended() {
		return err
	}
	found, err := f.review(ctx, order.Adjust)
	if err != nil {
		return err
	}
	waiting := extras{found.adjustments, f.postings}
	issue := func(p *paper, err error) error {
		if err == nil && len(f.book.Invoices) == 0 {
			_, err = Know(ctx, f.backend, f.book.Account) // so that it stays listed if it leaves the catalog
		}
		if err == nil {
			err = f.issue(ctx, p, cmp.Or(order.By, automatic))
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
		if err := issue(f.composeCycle(ctx, cycle, waiting.take(f.account.Currency.Code, cycle.End))); err != nil {
			return err
		}
	}
	closing.AgainMs = 0
	closing.Unpriced = len(found.unpriced) > 0
	// Late data comes in bursts, and each should not be an invoice of its own.
	if n := len(f.book.Invoices); n > 0 && len(cycles) == 0 && order.By == "" && !waiting.empty() {
		if quietMs := f.book.Invoices[n-1].IssuedAt.UnixMilli() + f.terms.Catalog.GraceMs; f.nowMs() < quietMs {
			closing.AgainMs = quietMs
			return nil
		}
	}
	for _, code := range waiting.currencies() {
		if code == f.account.Currency.Code && !order.Adjust && !f.ended() {
			continue
		}
		if err := issue(f.composeSupplement(code, waiting.take(code, timeline.Forever))); err != nil {
			return err
		}
	}
	if len(waiting.adjustments) > 0 || len(f.book.Invoices) == 0 {
		return nil
	}
	return f.saveCheckpoint(ctx, found.unpriced)
}

// Closed is the outcome of closing many accounts.
type Closed struct {
	Invoices []ledger.Invoice `json:"invoices"`
	Failures []Failure        `json:"failures"`
}

// CloseAll closes one account, or with no name, all. One that fails is flagged and stops no other.
func (d *Desk) CloseAll(ctx context.Context, account string, order Order) (Closed, error) {
	all := Closed{Invoices: []ledger.Invoice{}, Failures: []Failure{}}
	names, err := d.Accounts(ctx, account)
	if err != nil {
		return all, err
	}
	results, err := each(ctx, names, func(ctx context.Context, name string) (Closed, error) {
		closing, outcome := d.Close(ctx, name, order)
		one := Closed{Invoices: closing.Issued}
		own, err := blame(ctx, outcome)
		if err != nil || errors.Is(outcome, backend.ErrInvalid) {
			return one, outcome
		}
		if own != "" {
			one.Failures = []Failure{{name, own, d.now}}
		}
		return one, Flag(ctx, d.backend, name, outcome)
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
	return nil, backend.Errorf(backend.ErrNotFound, "account %q has no invoice %d", book.Account, number)
}

// amend appends the event that write makes of an invoice, unless it makes none.
func amend(
	ctx context.Context,
	b *backend.Backend,
	account string,
	number int,
	write func(*ledger.Book, *ledger.Event) bool,
) (event ledger.Event, err error) {
	err = untilWon(func() error {
		book, err := ledger.Load(ctx, b, account)
		if err != nil {
			return err
		}
		invoice, err := numbered(book, number)
		if err != nil {
			return err
		}
		event = (ledger.Event{Time: b.Now().UTC().Truncate(time.Millisecond), Invoice: *invoice})
		if !write(book, &event) {
			return nil
		}
		return ledger.Append(ctx, b, book, event)
	})
	return event, err
}

// Void reverses an invoice, and returns the credit note. Its cycle stays unbilled until it is reissued.
func Void(
	ctx context.Context,
	b *backend.Backend,
	account string,
	number int,
	reason, by string,
) (*ledger.Invoice, error) {
	if strings.TrimSpace(reason) == "" {
		return nil, backend.Errorf(backend.ErrInvalid, "voiding an invoice needs a reason")
	}
	if err := checkVoidable(ctx, b, account, number); err != nil {
		return nil, err
	}
	event, err := amend(ctx, b, account, number, func(book *ledger.Book, e *ledger.Event) bool {
		e.Type = ledger.VoidedEvent
		e.By = by
		e.Invoice.Status = ledger.Void
		e.CreditNote = book.CreditNote(book.Invoice(number), reason, e.Time)
		return true
	})
	return event.CreditNote, err
}

// MarkPaid records that an invoice has been paid. Saying so again changes nothing.
func MarkPaid(
	ctx context.Context,
	b *backend.Backend,
	account string,
	number int,
	reference, by string,
) (ledger.Invoice, error) {
	event, err := amend(ctx, b, account, number, func(_ *ledger.Book, e *ledger.Event) bool {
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
func (d *Desk) Reissue(
	ctx context.Context,
	account string,
	number int,
	by string,
) (issued []ledger.Invoice, err error) {
	err = untilWon(func() error {
		f, err := d.open(ctx, account)
		if err != nil {
			return err
		}
		voided, err := numbered(f.book, number)
		switch {
		case err != nil:
			return err
		case voided.Kind != ledger.Cycle:
			return backend.Errorf(
				backend.ErrConflict,
				"%s bills no cycle: what a voided supplement carried is billed again by itself",
				voided.Name(),
			)
		case voided.Status != ledger.Void:
			return backend.Errorf(backend.ErrConflict, "%s stands: void it first", voided.Name())
		case f.book.Replaced(number) && len(issued) == 0:
			return backend.Errorf(backend.ErrConflict, "%s has been reissued already", voided.Name())
		}
		within := f.account.Cycles
		within.Subscription = within.Subscription.Clip(voided.Span())
		cycles := slices.Collect(Uninvoiced(within, f.book.Covered(number), 0))
		if len(cycles)+len(issued) == 0 {
			return backend.Errorf(
				backend.ErrConflict,
				"the catalog has no subscription for the time of %s",
				voided.Name(),
			)
		}
		found, err := f.review(ctx, false)
		if err != nil {
			return err
		}
		waiting := extras{found.adjustments, f.postings}
		for _, cycle := range cycles {
			p, err := f.composeCycle(ctx, cycle, waiting.take(f.account.Currency.Code, cycle.End))
			if err != nil {
				return err
			}
			p.Replaces = number
			if err := f.issue(ctx, p, by); err != nil {
				return err
			}
			issued = append(issued, p.Invoice)
		}
		return nil
	})
	return issued, err
}
