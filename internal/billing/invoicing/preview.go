package invoicing

import (
	"context"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// Effect is one thing that an edit of the catalog does to an account's invoices or credits.
type Effect struct {
	Account string `json:"account"`
	// Invoice or Credit is what it is about, if it is about one.
	Invoice int    `json:"invoice,omitempty"`
	Credit  string `json:"credit,omitempty"`
	// Warning is set where the operator probably has something to do, or did not mean it.
	Warning bool   `json:"warning"`
	Message string `json:"message"`
	// Due is the change in what is due for the invoice, which the next one will carry.
	Due      exact.Money `json:"due,omitzero"`
	Currency string      `json:"currency,omitempty"`
}

// warningsTimeout bounds the look at the ledgers when a catalog is applied, which must not wait long for it.
const warningsTimeout = 10 * time.Second

// Warnings returns what a proposed catalog does that can be told from the ledgers alone, and so without a meter.
func (svc *Service) Warnings(ctx context.Context, proposal *terms.Proposal) []Effect {
	ctx, cancel := context.WithTimeout(ctx, warningsTimeout)
	defer cancel()
	effects, err := svc.NewSession(ctx).effects(ctx, proposal, func(context.Context, *edit) error { return nil })
	effects = slices.DeleteFunc(effects, func(e Effect) bool { return !e.Warning })
	if err != nil {
		effects = append(effects, Effect{Warning: true, Message: "not every account was checked: " + err.Error()})
	}
	return effects
}

// Preview returns all that a proposed catalog would do to issued invoices and to credits. It changes nothing.
func (s *Session) Preview(ctx context.Context, proposal *terms.Proposal) ([]Effect, error) {
	return s.effects(ctx, proposal, s.compareAmounts)
}

// edit is one account's terms before and after a proposal, and the effects found so far.
type edit struct {
	proposal      *terms.Proposal
	book          *ledger.Book
	before, after *catalog.Account
	// creditsBefore and creditsAfter are in their lasting currencies.
	creditsBefore, creditsAfter []catalog.Credit
	effects                     []Effect
}

func newEdit(ctx context.Context, proposal *terms.Proposal, name string) (e *edit, err error) {
	e = &edit{proposal: proposal, before: proposal.Present.Of(name).Account, after: proposal.Of(name).Account}
	e.creditsBefore, err = proposal.Archive().Credits(ctx, name, proposal.Present.Edition(name))
	if err == nil {
		e.creditsAfter, err = proposal.Archive().Credits(ctx, name, proposal.Edition(name))
	}
	return e, err
}

func (e *edit) warn(invoice int, format string, arguments ...any) {
	e.effects = append(e.effects, Effect{
		Account: e.book.Account, Invoice: invoice, Warning: true, Message: fmt.Sprintf(format, arguments...),
	})
}

func (e *edit) noteCredit(c catalog.Credit, warning bool, message string) {
	e.effects = append(e.effects, Effect{
		Account: e.book.Account,
		Credit:  c.Name,
		Warning: warning,
		Message: fmt.Sprintf("credit %q %s", c.Name, message),
	})
}

// effects looks at each account whose terms change in a way that can matter to its ledger. more adds to its effects.
func (s *Session) effects(
	ctx context.Context,
	proposal *terms.Proposal,
	more func(context.Context, *edit) error,
) ([]Effect, error) {
	all := []Effect{}
	present := proposal.Present
	if !proposal.Changed || present.Version == 0 {
		return all, nil
	}
	// A new price or resolution can matter to an account whose own entry is as it was.
	affectsAll := present.Catalog.StepMs != proposal.Catalog.StepMs ||
		!slices.Equal(imageVersions(present.Catalog), imageVersions(proposal.Catalog))
	changes := proposal.Catalog.ChangesSince(present.Catalog)
	names := changes.Named
	if changes.All {
		names = slices.Concat(present.Catalog.AccountNames(), proposal.Catalog.AccountNames())
	}
	wildcard, err := newEdit(ctx, proposal, catalog.Wildcard)
	if err != nil {
		return all, err
	}
	if affectsAll || wildcard.matters() {
		known, err := s.service.knownAccounts(ctx)
		if err != nil {
			return all, err
		}
		names = append(names, known...)
	}
	slices.Sort(names)

	lists, err := eachAccount(ctx, slices.Compact(names), func(ctx context.Context, name string) ([]Effect, error) {
		e, err := newEdit(ctx, proposal, name)
		if err != nil || !affectsAll && !e.matters() {
			return nil, err
		}
		e.book, err = ledger.Load(ctx, s.service.Bus, name)
		if err != nil {
			return nil, err
		}
		e.checkInvoicedTime()
		e.checkCredits()
		own, err := splitAccountError(ctx, more(ctx, e))
		if own != "" {
			e.warn(0, "it could not be rated: %s", own)
		}
		return e.effects, err
	})
	return append(all, slices.Concat(lists...)...), err
}

func imageVersions(c *catalog.Catalog) (names []string) {
	for _, image := range c.Images {
		for version := range image.Versions {
			names = append(names, image.Name+":"+version)
		}
	}
	slices.Sort(names)
	return names
}

// matters reports whether the account's cycles, currency or credits change. Prices never change an issued invoice.
func (e *edit) matters() bool {
	sameCredit := func(a, b catalog.Credit) bool {
		return a.Name == b.Name && a.Amount.Cmp(b.Amount) == 0 && a.Valid == b.Valid && a.Currency == b.Currency
	}
	before := e.before
	after := e.after
	return !sameCycles(before, after) || !slices.Equal(currencies(before), currencies(after)) ||
		!slices.EqualFunc(e.creditsBefore, e.creditsAfter, sameCredit)
}

func sameCycles(a, b *catalog.Account) bool {
	return a.Subscription == b.Subscription && a.Anchor == b.Anchor && a.Cadence == b.Cadence &&
		a.Clock.String() == b.Clock.String() && slices.Equal(a.Restarts, b.Restarts) && slices.Equal(a.Pauses, b.Pauses)
}

// currencies lists the currencies that an account is billed in, in order of time.
func currencies(account *catalog.Account) (all []catalog.Currency) {
	for _, phase := range account.Phases {
		all = append(all, phase.Plan.Currency)
	}
	return slices.Compact(all)
}

// lastCurrency returns the currency that an account is billed in once all its changes have come.
func lastCurrency(account *catalog.Account) catalog.Currency {
	return account.CurrencyAt(timeline.Forever)
}

func (e *edit) local(atMs int64) string { return e.after.Clock.Local(atMs).String() }

// checkInvoicedTime warns where the invoiced time and the new cycles no longer fit each other.
func (e *edit) checkInvoicedTime() {
	const advice = "it stays as issued until it is voided"
	before := e.before.Subscription
	after := e.after.Subscription
	for _, invoice := range e.book.InEffect() {
		span := invoice.Span()
		switch {
		case span.Clip(after) == span.Clip(before) || span.Clip(after) == span || !span.Overlaps(before):
		case after.Empty():
			e.warn(invoice.Number, "invoice %d is of an account that the catalog no longer covers: %s", invoice.Number,
				advice)
		case span.End > after.End:
			e.warn(invoice.Number, "invoice %d runs past the new end, %s: %s", invoice.Number, e.local(after.End),
				advice)
		default:
			e.warn(invoice.Number, "invoice %d begins before the new start, %s: %s",
				invoice.Number, e.local(after.Start), advice)
		}
	}
	for _, invoice := range e.book.InEffect() {
		e.checkInvoiceFits(invoice, advice)
	}
	covered := e.book.Covered(0)
	if len(covered) == 0 {
		return
	}
	invoiced := covered.Hull()
	if !after.Empty() && after.Start < min(before.Start, invoiced.Start) {
		e.warn(0, "the time from %s is newly covered, and comes before its first invoice", e.local(after.Start))
	}
	for _, gap := range covered.Gaps(invoiced) {
		resumed := e.after.SubscribedIn(gap)
		if resumed.Length() > e.before.SubscribedIn(gap).Length() {
			e.warn(0, "the time from %s is newly covered, and lies between invoices: it gets one of its own",
				e.local(resumed[0].Start))
		}
	}
	next, found := NextCycle(e.after.Cycles, covered, invoiced.End)
	if !found {
		return
	}
	was, _ := NextCycle(e.before.Cycles, covered, invoiced.End)
	if err := checkWholeSteps(next.Span, e.proposal.Catalog); err != nil {
		e.warn(0, "%v", err)
	} else if next.Span != was.Span && next.Span != e.after.Around(next.Start).Span {
		e.warn(0, "its next invoice is for only the rest of a cycle, %s to %s, and is prorated",
			e.local(next.Start), e.local(next.End))
	}
}

// checkInvoiceFits warns of a new pause, or a new change of cycle or currency, in the time that an invoice bills.
func (e *edit) checkInvoiceFits(invoice *ledger.Invoice, advice string) {
	span := invoice.Span()
	for _, pause := range e.after.Pauses.Clip(span) {
		if !e.before.Pauses.Covers(pause) && !invoice.BilledTime().Within(pause).Empty() {
			e.warn(invoice.Number, "invoice %d bills time that is now paused, from %s: %s",
				invoice.Number, e.local(pause.Start), advice)
		}
	}
	for _, restart := range e.after.Restarts {
		atMs := e.after.Clock.At(restart.Anchor)
		if span.Contains(atMs) && !slices.Contains(e.before.Restarts, restart) {
			e.warn(invoice.Number, "invoice %d runs past the change of cycle or currency at %s: %s",
				invoice.Number, e.local(atMs), advice)
		}
	}
}

// checkCredits notes each change to a credit, with what the ledger has drawn of it.
func (e *edit) checkCredits() {
	for _, c := range e.creditsAfter {
		money := func(amount *big.Rat) string { return exact.Fixed(amount, c.Currency.Places) + " " + c.Currency.Code }
		spent := e.book.Spent(c.Name, c.Currency.Code)
		left := new(big.Rat).Sub(c.Amount, spent)
		was, existed := findCredit(e.creditsBefore, c)
		switch {
		case !existed:
			e.noteCredit(c, false, "of "+money(c.Amount)+" is new: it pays no invoice that is already issued")
		case left.Sign() < 0 && c.Amount.Cmp(was.Amount) < 0:
			e.noteCredit(c, true, "is now below the "+money(spent)+" spent of it: the difference becomes due")
		case c.Amount.Cmp(was.Amount) != 0:
			e.noteCredit(c, false, "goes from "+money(was.Amount)+" to "+money(c.Amount))
		}
		if existed && c.Valid != was.Valid {
			e.noteCredit(c, false, "has new dates: issued invoices keep the old ones")
		}
		currency := lastCurrency(e.after)
		newlyApart := !existed || lastCurrency(e.before) != currency
		if newlyApart && c.Currency != currency && left.Sign() > 0 {
			e.noteCredit(c, true, "has "+money(left)+" left, which pays no invoice in "+currency.Code)
		}
	}
	for _, c := range e.creditsBefore {
		left := new(big.Rat).Sub(c.Amount, e.book.Spent(c.Name, c.Currency.Code))
		if _, kept := findCredit(e.creditsAfter, c); !kept && left.Sign() > 0 {
			e.noteCredit(c, true, fmt.Sprintf("is removed with %s %s left, which no later invoice will use",
				exact.Fixed(left, c.Currency.Places), c.Currency.Code))
		}
	}
}

func findCredit(credits []catalog.Credit, like catalog.Credit) (catalog.Credit, bool) {
	i := slices.IndexFunc(credits,
		func(c catalog.Credit) bool { return c.Name == like.Name && c.Currency == like.Currency })
	if i < 0 {
		return catalog.Credit{}, false
	}
	return credits[i], true
}

// compareAmounts rates the issued invoices as billing would before and after the edit, and notes each difference.
func (s *Session) compareAmounts(ctx context.Context, e *edit) error {
	if len(e.book.Invoices) == 0 {
		return nil
	}
	state, err := s.open(ctx, e.book.Account)
	if err != nil {
		return err
	}
	proposed := *state
	proposed.archive = e.proposal.Archive()
	if err := proposed.adopt(ctx, e.proposal.Snapshot); err != nil {
		return err
	}
	var owing [2]map[int]owed
	for i, side := range []*accountState{state, &proposed} {
		found, err := side.review(ctx)
		if err != nil {
			return err
		}
		owing[i], err = side.owing(ctx, found)
		if err != nil {
			return err
		}
	}
	for _, invoice := range state.book.Invoices {
		places := invoice.Places()
		change := owing[1][invoice.Number].due(places).Sub(owing[0][invoice.Number].due(places))
		if change.Sign() != 0 {
			e.effects = append(e.effects, Effect{
				Account:  invoice.Account,
				Invoice:  invoice.Number,
				Due:      change,
				Currency: invoice.Currency,
				Message: fmt.Sprintf("what is due for invoice %d changes by %s %s, on the next invoice",
					invoice.Number, change, invoice.Currency),
			})
		}
	}
	return nil
}
