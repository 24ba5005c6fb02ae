package invoicing

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
)

// attributor divides one account's documents by month, plan and cloud.
//
// A line doesn't say which clouds it is for, since finding that out would slow every close. So the cycle is rated
// again just as it was. What no cloud accounts for stays under none, and so the parts always sum to the subtotal.
type attributor struct {
	*accountState
	// moves remembers the answers of moved.
	moves map[[2]*ledger.Invoice]ledger.Earnings
}

// earnings divides the subtotal of an issued document.
func (a *attributor) earnings(ctx context.Context, document *ledger.Invoice) (ledger.Earnings, error) {
	earnings := ledger.Earnings{}
	origins := map[int]ledger.Origin{}
	for _, line := range document.Lines {
		if line.Rated().Kind == rating.TaxLine {
			continue
		}
		number := cmp.Or(line.Adjusts, document.Voids, document.Credits, document.Number)
		origin, known := origins[number]
		if !known {
			var err error
			origin, err = a.origin(ctx, a.book.Invoice(number))
			if err != nil {
				return nil, err
			}
			origins[number] = origin
		}
		origin.Plan = cmp.Or(line.Plan, origin.Plan)
		earnings.Add(origin, line.Amount)
	}
	clouds, err := a.clouds(ctx, document)
	for origin, amount := range clouds {
		earnings.Add(origin, amount)
		origin.Cloud = ""
		earnings.Add(origin, amount.Neg())
	}
	return earnings, err
}

// undivided returns a document's subtotal by what the document itself says.
func undivided(document *ledger.Invoice) ledger.Earnings {
	earnings := ledger.Earnings{}
	for _, line := range document.Lines {
		if line.Rated().Kind != rating.TaxLine {
			earnings.Add(ledger.Origin{Month: monthOf(document), Plan: line.Plan}, line.Amount)
		}
	}
	return earnings
}

func monthOf(document *ledger.Invoice) string {
	at := document.Start
	if document.OnlyCarries() {
		at = document.IssuedAt
	}
	return at.In(document.Zone()).Format(ledger.MonthLayout)
}

// origin returns what an invoice's own lines are for, unless they name a plan themselves.
func (a *attributor) origin(ctx context.Context, invoice *ledger.Invoice) (ledger.Origin, error) {
	origin := ledger.Origin{Month: monthOf(invoice)}
	if invoice.OnlyCarries() {
		return origin, nil
	}
	c, err := a.catalog(ctx, invoice.Edition())
	if err != nil {
		return origin, err
	}
	if account, covered := c.Account(invoice.Account); covered {
		for _, phase := range account.SubscribedPhases(invoice.Span()) {
			origin.Plan = phase.Plan.Name
		}
	}
	return origin, nil
}

// clouds returns the part of a document that is some cloud's.
func (a *attributor) clouds(ctx context.Context, document *ledger.Invoice) (ledger.Earnings, error) {
	sum := ledger.Earnings{}
	carrier := document
	if document.Voids != 0 {
		carrier = a.book.Invoice(document.Voids)
	}
	for _, invoice := range a.ratedOn(carrier) {
		var part ledger.Earnings
		var err error
		switch {
		case invoice == carrier && document.Voids != 0:
			part, err = a.booked(ctx, invoice, document.Number)
		case invoice == carrier || !a.book.VoidedBefore(invoice, document.Number):
			part, err = a.moved(ctx, carrier, invoice)
		}
		if err != nil {
			return nil, err
		}
		for origin, amount := range part {
			if document.Voids != 0 {
				amount = amount.Neg()
			}
			sum.Add(origin, amount)
		}
	}
	return sum, nil
}

// ratedOn returns the invoices whose cycles a document has rated: its own, and those that it adjusts.
func (a *attributor) ratedOn(document *ledger.Invoice) (invoices []*ledger.Invoice) {
	if document.Kind == ledger.Cycle {
		invoices = append(invoices, document)
	}
	for _, adjustment := range document.Adjustments {
		invoices = append(invoices, a.book.Invoice(adjustment.Invoice))
	}
	return invoices
}

// booked returns what the clouds had of an invoice's cycle before a number was issued.
func (a *attributor) booked(ctx context.Context, invoice *ledger.Invoice, before int) (ledger.Earnings, error) {
	sum := ledger.Earnings{}
	for _, carrier := range a.book.Invoices[invoice.Number-1 : before-1] {
		if !slices.Contains(a.ratedOn(carrier), invoice) || a.book.VoidedBefore(carrier, before) {
			continue
		}
		part, err := a.moved(ctx, carrier, invoice)
		if err != nil {
			return nil, err
		}
		for origin, amount := range part {
			sum.Add(origin, amount)
		}
	}
	return sum, nil
}

// moved returns what a document that has rated an invoice's cycle changed for the clouds.
// A cycle whose records retention has deleted can't be divided.
func (a *attributor) moved(ctx context.Context, carrier, invoice *ledger.Invoice) (ledger.Earnings, error) {
	key := [2]*ledger.Invoice{carrier, invoice}
	if change, known := a.moves[key]; known || a.final(invoice) {
		return change, nil
	}
	change, err := a.rateByCloud(ctx, carrier, invoice)
	if err != nil {
		return nil, fmt.Errorf("divide %s among the clouds: %w", invoice.Name(), err)
	}
	before, err := a.booked(ctx, invoice, carrier.Number)
	for origin, amount := range before {
		change.Add(origin, amount.Neg())
	}
	a.moves[key] = change
	return change, err
}

// rateByCloud returns what the clouds had of an invoice's cycle as a document rated it.
func (a *attributor) rateByCloud(ctx context.Context, carrier, invoice *ledger.Invoice) (ledger.Earnings, error) {
	as := invoice.Rating
	for _, adjustment := range carrier.Adjustments {
		if adjustment.Invoice == invoice.Number {
			as = adjustment.Rating
		}
	}
	earnings := ledger.Earnings{}
	if !slices.ContainsFunc(carrier.Lines, func(line ledger.Line) bool { return line.Resource != "" }) &&
		carrier == invoice {
		return earnings, nil
	}
	origin, err := a.origin(ctx, invoice)
	if err != nil {
		return nil, err
	}
	r, err := a.repeat(ctx, invoice, as)
	if err != nil {
		return nil, err
	}
	lines, err := rating.ByCloud(r.terms, r.cycle, r.source, r.options())
	for _, line := range lines {
		for _, cloud := range line.Clouds {
			earnings.Add(ledger.Origin{Month: origin.Month, Plan: cmp.Or(line.Plan, origin.Plan), Cloud: cloud.Name},
				cloud.Amount)
		}
	}
	return earnings, err
}
