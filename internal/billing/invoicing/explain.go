package invoicing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Question picks a line to explain, and a page of its records.
type Question struct {
	Account string
	// Invoice is a number or a draft's name, and Line a line's place from 1, its name, or NAME:KIND or NAME:SCOPE.
	Invoice, Line string
	// Within, if set, narrows the records to a span on the account's clock.
	Within        func(calendar.Clock) (timeline.Span, error)
	Offset, Limit int
}

// Explanation is why a line is what it is. The amounts of each list but Records sum to the line's.
type Explanation struct {
	Account  string                   `json:"account"`
	Invoice  string                   `json:"invoice"`
	Currency string                   `json:"currency"`
	Timezone string                   `json:"timezone"`
	Line     ledger.Line              `json:"line"`
	Note     string                   `json:"note"`
	Periods  []rating.ExplainedPeriod `json:"periods"`
	Clouds   []rating.Portion         `json:"clouds"`
	Users    []rating.Portion         `json:"users"`
	// Records had arrived when the line was rated. An adjustment's are those that came or went since the rating before.
	Records     []store.StoredRecord `json:"records"`
	MoreRecords bool                 `json:"more_records"`
}

// Explain breaks a line down. An issued one is rated just as it was then.
func (s *Session) Explain(ctx context.Context, q Question) (e Explanation, err error) {
	state, err := s.open(ctx, q.Account)
	if err != nil {
		return e, err
	}
	p := &prepared{}
	if number, bad := strconv.Atoi(q.Invoice); bad != nil {
		p, err = state.draft(ctx, q.Invoice)
	} else if invoice, missing := numbered(state.book, number); missing != nil {
		err = missing
	} else {
		p.Invoice = *invoice
	}
	if err != nil {
		return e, err
	}
	e = Explanation{
		Account:  q.Account,
		Invoice:  p.Reference(),
		Currency: p.Currency,
		Timezone: p.Timezone,
		Periods:  []rating.ExplainedPeriod{},
		Clouds:   []rating.Portion{},
		Users:    []rating.Portion{},
		Records:  []store.StoredRecord{},
	}
	e.Line, err = findLine(&p.Invoice, q.Line)
	if err != nil {
		return e, err
	}
	switch {
	case p.Credits != 0:
		e.Note = fmt.Sprintf("Gives back part of invoice %d, with tax at its rate: %s", p.Credits, p.Reason)
	case p.Kind == ledger.CreditNote:
		e.Note = fmt.Sprintf("Reverses what was billed on or for invoice %d, which is void: %s", p.Voids, p.Reason)
	case e.Line.Posting != "":
		e.Note = fmt.Sprintf("Posted to the account as %s, and not rated from its usage.", e.Line.Posting)
	case e.Line.SettlesAdvance():
		e.Note = fmt.Sprintf("Takes off what invoice %d billed in advance.", e.Line.Adjusts)
	case e.Line.Adjusts != 0:
		err = state.explainAdjustment(ctx, p, q, &e)
	case p.OnlyCarries():
		e.Note = p.TaxRate + "% of the postings above."
	default:
		err = state.explainRated(ctx, p, q, &e)
	}
	return e, err
}

func findLine(invoice *ledger.Invoice, asked string) (ledger.Line, error) {
	if place, err := strconv.Atoi(asked); err == nil && place >= 1 && place <= len(invoice.Lines) {
		return invoice.Lines[place-1], nil
	}
	var found []ledger.Line
	var choices []string
	for i, line := range invoice.Lines {
		if slices.Contains([]string{line.Name, line.Name + ":" + string(line.Kind), line.Name + ":" + line.Scope},
			asked) {
			found = append(found, line)
			choices = append(choices, fmt.Sprintf("%d (%s, %s)", i+1, line.Label(), line.Kind))
		}
	}
	switch len(found) {
	case 0:
		return ledger.Line{}, errs.NotFound("%s has no line %.100q: give a name, or a number from 1 to %d",
			invoice.Name(),
			asked,
			len(invoice.Lines),
		)
	case 1:
		return found[0], nil
	}
	return ledger.Line{}, errs.Invalid("%d lines are called %q: give the number of one, such as %s",
		len(found),
		asked,
		strings.Join(choices[:min(len(choices), 10)], ", "),
	)
}

func (state *accountState) repeat(ctx context.Context, invoice *ledger.Invoice, as ledger.Rating) (*rated, error) {
	j, err := state.jobOf(ctx, invoice, as)
	if err != nil {
		return nil, err
	}
	return state.run(ctx, j)
}

// explain takes a line that the rating lacks as one of nothing.
func (r *rated) explain(key rating.Key) (rating.Explanation, error) {
	e, err := rating.Explain(r.terms, r.cycle, r.source, r.options(), key)
	if errors.Is(err, rating.ErrNoSuchLine) {
		return rating.Explanation{
			Line: rating.Line{Quantity: "0", Amount: exact.ZeroMoney(r.Total.Places())},
		}, nil
	}
	return e, err
}

func (state *accountState) explainRated(ctx context.Context, p *prepared, q Question, e *Explanation) (err error) {
	if p.own == nil {
		p.own, err = state.repeat(ctx, &p.Invoice, p.Rating)
		if err != nil {
			return err
		}
	}
	parts, err := p.own.explain(e.Line.Key())
	if err != nil {
		return err
	}
	if parts.Line.Amount != e.Line.Amount {
		return errs.Conflict("the line is %s, but what is stored for it comes to %s: run headroom audit",
			e.Line.Amount,
			parts.Line.Amount,
		)
	}
	e.Note = parts.Note
	e.Periods = append(e.Periods, parts.Periods...)
	e.Clouds = append(e.Clouds, parts.Clouds...)
	e.Users = append(e.Users, parts.Users...)
	return state.listRecords(ctx, p.own, parts.Records, 0, q, e)
}

func (state *accountState) explainAdjustment(ctx context.Context, p *prepared, q Question, e *Explanation) error {
	target := state.book.Invoice(e.Line.Adjusts)
	key := e.Line.Rated().Key()
	i := slices.IndexFunc(p.Adjustments, func(a ledger.Adjustment) bool { return a.Invoice == target.Number })
	earlier, err := state.repeat(ctx, target, state.book.RatingBefore(target, cmp.Or(p.Number, state.book.Next())))
	if err != nil {
		return err
	}
	var later *rated
	if p.Status == ledger.Draft {
		later = p.carried.adjustments[i].rated
	} else {
		later, err = state.repeat(ctx, target, p.Adjustments[i].Rating)
		if err != nil {
			return err
		}
	}
	before, err := earlier.explain(key)
	if err != nil {
		return err
	}
	after, err := later.explain(key)
	if err != nil {
		return err
	}
	billed := after.Line.Amount.Sub(e.Line.Amount)
	e.Note = strings.TrimSpace(
		fmt.Sprintf(
			"Invoice %d, rated again under its catalog version %d, has %s on this line, and %s had been billed. %s",
			target.Number, target.CatalogVersion, after.Line.Amount, billed, cmp.Or(after.Note, before.Note)),
	)
	// After a void, what had been billed may match no one rating, and has no parts to subtract.
	if billed.Cmp(before.Line.Amount) == 0 {
		e.Periods = periodChanges(before.Periods, after.Periods, p.Places())
		e.Clouds = portionChanges(before.Clouds, after.Clouds, e.Line)
		e.Users = portionChanges(before.Users, after.Users, e.Line)
	}
	return state.listRecords(ctx, later, cmp.Or(after.Records, before.Records), earlier.view.Through, q, e)
}

func (state *accountState) listRecords(
	ctx context.Context,
	r *rated,
	asked *timeline.Query,
	since uint64,
	q Question,
	e *Explanation,
) error {
	if asked == nil || q.Limit == 0 {
		return nil
	}
	span := asked.Span
	resource := query.Resource(r.terms.Catalog, asked.Resource)
	if q.Within != nil {
		within, err := q.Within(r.terms.Account.Clock)
		if err != nil {
			return err
		}
		span = span.Clip(within)
	}
	if span.Empty() {
		return nil
	}
	filter := store.RecordFilter{Account: q.Account, Resource: resource.Name, FromMs: span.Start, ToMs: span.End}
	for _, c := range asked.Where {
		filter.Where = append(filter.Where, store.Match{Field: c.Field, Value: c.Values[0], Or: c.Values[1:]})
	}
	if resource.Kind == catalog.Work {
		// A unit of work has no record of its own: the one that closed it is listed in its place.
		filter.Resource = ""
		filter.Where = append(filter.Where, store.Match{Field: "work_closed", Value: "true"})
	}
	filter.Rated = &store.Rated{After: since, Through: r.view.Through, HoldMs: resource.HoldMs}
	records, err := state.service.Store.ListRecords(ctx, filter, q.Offset, q.Limit+1)
	e.Records = append(e.Records, records[:min(len(records), q.Limit)]...)
	e.MoreRecords = len(records) > q.Limit
	return err
}
