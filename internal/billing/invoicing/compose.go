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

// extras is what waits for an invoice to carry it.
type extras struct {
	adjustments []adjustment
	postings    []ledger.Posting
}

// take removes and returns what is in a currency, leaving the postings dated from a moment on.
func (e *extras) take(currency string, beforeMs int64) (taken extras) {
	var left extras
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

func (e extras) empty() bool { return len(e.adjustments)+len(e.postings) == 0 }

func (e extras) currencies() (codes []string) {
	for _, a := range e.adjustments {
		codes = append(codes, a.invoice.Currency)
	}
	for _, p := range e.postings {
		codes = append(codes, p.Currency)
	}
	slices.Sort(codes)
	return slices.Compact(codes)
}

// paper is an invoice that has been drawn up and not issued, with its workings.
type paper struct {
	ledger.Invoice
	// own is the cycle's rating, and nil on a supplement.
	own     *rated
	carried extras
}

func (f *file) newPaper(kind ledger.Kind, span timeline.Span, currency string, carried extras) *paper {
	p := &paper{carried: carried, Invoice: ledger.Invoice{
		Account:        f.book.Account,
		Kind:           kind,
		Status:         ledger.Draft,
		Start:          timeline.Time(span.Start),
		End:            timeline.Time(span.End),
		Timezone:       f.account.Clock.String(),
		Currency:       currency,
		Lines:          []ledger.Line{},
		CatalogVersion: f.terms.Version,
		Rating:         ledger.Rating{Sequence: f.view.Through},
	}}
	if f.account.Tax.Sign() != 0 {
		p.TaxRate = exact.Shown(f.account.Tax)
	}
	return p
}

// composeCycle draws up a cycle's invoice, as far as the cycle has come.
func (f *file) composeCycle(ctx context.Context, cycle calendar.Cycle, carried extras) (p *paper, err error) {
	p = f.newPaper(ledger.Cycle, cycle.Span, f.account.Currency.Code, carried)
	j := job{version: f.terms.Version, span: cycle.Span, view: f.view}
	if f.nowMs() < cycle.End {
		j.options.ThroughMs = max(f.nowMs(), cycle.Start)
		j.view.Live = true
	}
	for _, posting := range carried.postings {
		j.options.Extra = append(j.options.Extra, posting.Line().Line)
	}
	p.own, err = f.runNow(ctx, j)
	if err != nil {
		return nil, fmt.Errorf("cycle from %s: %w", f.account.Clock.Local(cycle.Start), err)
	}
	p.Rating = p.own.rating()
	for _, line := range p.own.Lines {
		p.Lines = append(p.Lines, ledger.Line{Line: line})
	}
	// Rating puts extra lines last but for the tax.
	end := len(p.Lines) - f.account.Tax.Sign()
	for i, posting := range carried.postings {
		p.Lines[end-len(carried.postings)+i].Posting = posting.ID
	}
	return p, f.finish(p, f.account.Currency, p.own.accrued)
}

// composeSupplement draws up an invoice of extras alone.
func (f *file) composeSupplement(code string, carried extras) (*paper, error) {
	currency, err := catalog.ParseCurrency(code)
	if err != nil {
		return nil, err
	}
	var span timeline.Span
	for _, a := range carried.adjustments {
		span = span.Hull(a.invoice.Span())
	}
	for _, posting := range carried.postings {
		span = span.Hull(f.account.Clock.Day(posting.Time.UnixMilli()))
	}
	p := f.newPaper(ledger.Supplement, span, code, carried)
	for _, posting := range carried.postings {
		p.Lines = append(p.Lines, posting.Line())
	}
	if len(p.Lines) > 0 && p.TaxRate != "" {
		tax := new(big.Rat).Mul(ledger.Total(p.Lines), f.account.Tax)
		amount := exact.Fixed(tax.Quo(tax, big.NewRat(100, 1)), currency.Places)
		p.Lines = append(
			p.Lines,
			ledger.Line{
				Line: rating.Line{Name: string(rating.TaxLine), Kind: rating.TaxLine, Quantity: "1", Amount: amount},
			},
		)
	}
	return p, f.finish(p, currency, nil)
}

// finish adds the adjustments, and pays what it can from prepaid credit. Adjustments come
// after the tax: each brings the change in its own cycle's tax, at that cycle's rate and rounding.
func (f *file) finish(p *paper, currency catalog.Currency, accrued func(int64) (*big.Rat, error)) error {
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
			Total:   ledger.Decimal(a.rated.Total),
			Accrued: a.rated.accrued,
		})
	}
	var credits []catalog.Credit
	if currency == f.account.Currency {
		credits = f.account.Credits
	}
	wallet := f.book.Wallet(credits, currency)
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

// issue numbers a paper and appends it to the ledger.
func (f *file) issue(ctx context.Context, p *paper, by string) error {
	if p.own != nil {
		if err := f.saveBasis(ctx, p.own.basis); err != nil {
			return err
		}
	}
	for _, a := range p.carried.adjustments {
		if err := f.saveBasis(ctx, a.rated.basis); err != nil {
			return err
		}
	}
	p.Number = f.book.Next()
	p.Status = ledger.Issued
	p.IssuedAt = f.now
	return ledger.Append(
		ctx,
		f.backend,
		f.book,
		ledger.Event{Type: ledger.IssuedEvent, Time: f.now, By: by, Invoice: p.Invoice},
	)
}
