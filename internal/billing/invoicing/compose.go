package invoicing

import (
	"context"
	"fmt"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// pending is the adjustments and postings that wait for an invoice to carry it.
type pending struct {
	adjustments []adjustment
	postings    []ledger.Posting
}

// take removes and returns what is in a currency, leaving the postings dated from a moment on.
func (e *pending) take(currency string, beforeMs int64) (taken pending) {
	var left pending
	for _, a := range e.adjustments {
		if a.invoice.Currency == currency {
			taken.adjustments = append(taken.adjustments, a)
		} else {
			left.adjustments = append(left.adjustments, a)
		}
	}
	for _, p := range e.postings {
		if p.Currency == currency && p.Time.UnixMilli() < beforeMs {
			taken.postings = append(taken.postings, p)
		} else {
			left.postings = append(left.postings, p)
		}
	}
	*e = left
	return taken
}

func (e pending) empty() bool { return len(e.adjustments)+len(e.postings) == 0 }

func (e pending) currencies() (codes []string) {
	for _, a := range e.adjustments {
		codes = append(codes, a.invoice.Currency)
	}
	for _, p := range e.postings {
		codes = append(codes, p.Currency)
	}
	slices.Sort(codes)
	return slices.Compact(codes)
}

// prepared is an invoice that has been drawn up and not issued, with its workings.
type prepared struct {
	ledger.Invoice
	// own is the cycle's rating, and nil on a supplement.
	own     *rated
	carried pending
}

func (state *accountState) newPrepared(
	kind ledger.Kind,
	span timeline.Span,
	currency string,
	carried pending,
) *prepared {
	p := &prepared{carried: carried, Invoice: ledger.Invoice{
		Account:        state.book.Account,
		Kind:           kind,
		Status:         ledger.Draft,
		Start:          timeline.Time(span.Start),
		End:            timeline.Time(span.End),
		Timezone:       state.account.Clock.String(),
		Currency:       currency,
		Lines:          []ledger.Line{},
		CatalogVersion: state.terms.Version,
		Rating:         ledger.Rating{Sequence: state.view.Through},
	}}
	if state.account.Tax.Sign() != 0 {
		p.TaxRate = exact.Shown(state.account.Tax)
	}
	return p
}

// composeCycle draws up a cycle's invoice, as far as the cycle has come.
func (state *accountState) composeCycle(
	ctx context.Context,
	cycle calendar.Cycle,
	carried pending,
) (p *prepared, err error) {
	p = state.newPrepared(ledger.Cycle, cycle.Span, state.account.Currency.Code, carried)
	j := job{version: state.terms.Version, span: cycle.Span, view: state.view}
	if state.nowMs() < cycle.End {
		j.options.ThroughMs = max(state.nowMs(), cycle.Start)
		j.view.Live = true
	}
	for _, posting := range carried.postings {
		j.options.Extra = append(j.options.Extra, posting.Line().Line)
	}
	p.own, err = state.runNow(ctx, j)
	if err != nil {
		return nil, fmt.Errorf("cycle from %s: %w", state.account.Clock.Local(cycle.Start), err)
	}
	p.Rating = p.own.rating()
	for _, line := range p.own.Lines {
		p.Lines = append(p.Lines, ledger.Line{Line: line})
	}
	// Rating puts extra lines last but for the tax.
	end := len(p.Lines) - state.account.Tax.Sign()
	for i, posting := range carried.postings {
		p.Lines[end-len(carried.postings)+i].Posting = posting.ID
	}
	return p, state.finish(p, state.account.Currency, p.own.accrued)
}

// composeSupplement draws up an invoice of extras alone.
func (state *accountState) composeSupplement(code string, carried pending) (*prepared, error) {
	currency, err := catalog.ParseCurrency(code)
	if err != nil {
		return nil, err
	}
	var span timeline.Span
	for _, a := range carried.adjustments {
		span = span.Hull(a.invoice.Span())
	}
	for _, posting := range carried.postings {
		span = span.Hull(state.account.Clock.Day(posting.Time.UnixMilli()))
	}
	p := state.newPrepared(ledger.Supplement, span, code, carried)
	for _, posting := range carried.postings {
		p.Lines = append(p.Lines, posting.Line())
	}
	if len(p.Lines) > 0 && p.TaxRate != "" {
		tax := new(big.Rat).Mul(ledger.Total(p.Lines), state.account.Tax)
		amount := exact.NewMoney(tax.Quo(tax, big.NewRat(100, 1)), currency.Places)
		p.Lines = append(
			p.Lines,
			ledger.Line{
				Line: rating.Line{Name: string(rating.TaxLine), Kind: rating.TaxLine, Quantity: "1", Amount: amount},
			},
		)
	}
	return p, state.finish(p, currency, nil)
}

// finish adds the adjustments, and pays what it can from prepaid credit. Adjustments come
// after the tax: each brings the change in its own cycle's tax, at that cycle's rate and rounding.
func (state *accountState) finish(p *prepared, currency catalog.Currency, accrued func(int64) (*big.Rat, error)) error {
	own := ledger.Total(p.Lines)
	var claims []ledger.Claim
	for _, a := range p.carried.adjustments {
		first := len(p.Lines)
		number := a.invoice.Number
		for _, line := range a.lines {
			adjusting := ledger.Line{Line: line, Adjusts: number, Of: line.Kind}
			adjusting.Kind = ledger.AdjustmentLine
			p.Lines = append(p.Lines, adjusting)
		}
		p.Adjustments = append(
			p.Adjustments,
			ledger.Adjustment{Invoice: number, Start: a.invoice.Start, End: a.invoice.End, Rating: a.rated.rating()},
		)
		claims = append(claims, ledger.Claim{
			Adjusts: number,
			Span:    a.invoice.Span(),
			Change:  ledger.Total(p.Lines[first:]),
			Total:   a.rated.Total.Rat(),
			Accrued: a.rated.accrued,
		})
	}
	var credits []catalog.Credit
	if currency == state.account.Currency {
		credits = state.account.Credits
	}
	wallet := state.book.Wallet(credits, currency)
	for _, claim := range append(claims, ledger.Claim{Span: p.Span(), Change: own, Total: own, Accrued: accrued}) {
		draws, err := wallet.Pay(claim)
		if err != nil {
			return err
		}
		p.Prepaid = append(p.Prepaid, draws...)
	}
	p.Sum(currency.Places)
	return nil
}

// issue numbers a prepared invoice and appends it to the ledger.
func (state *accountState) issue(ctx context.Context, p *prepared, by string) error {
	if p.own != nil {
		if err := state.saveBasis(ctx, p.own.basis); err != nil {
			return err
		}
	}
	for _, a := range p.carried.adjustments {
		if err := state.saveBasis(ctx, a.rated.basis); err != nil {
			return err
		}
	}
	p.Number = state.book.Next()
	p.Status = ledger.Issued
	p.IssuedAt = state.now
	return ledger.Append(
		ctx,
		state.service.Bus,
		state.book,
		ledger.Event{Type: ledger.IssuedEvent, Time: state.now, By: by, Invoice: p.Invoice},
	)
}
