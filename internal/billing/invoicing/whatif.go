package invoicing

import (
	"cmp"
	"context"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/backend"
)

// Range gives the span asked for on an account's clock, taking what was left out from fallback.
type Range func(clock calendar.Clock, fallback timeline.Span) (timeline.Span, error)

// Comparison is what an account's history costs under the present catalog and under another.
type Comparison struct {
	Account string    `json:"account"`
	Start   time.Time `json:"start,omitzero"`
	End     time.Time `json:"end,omitzero"`
	// NewCurrency is set if the other catalog changes the currency. There is then no Change.
	Currency    string `json:"currency"`
	NewCurrency string `json:"new_currency,omitempty"`
	Figures
	Lines []ComparedLine `json:"lines"`
	Error string         `json:"error,omitempty"`
}

// Figures are an amount under each catalog.
type Figures struct {
	Before string `json:"before"`
	After  string `json:"after"`
	Change string `json:"change,omitempty"`
}

// ComparedLine is a line, summed over the cycles.
type ComparedLine struct {
	Name  string      `json:"name"`
	Kind  rating.Kind `json:"kind"`
	Scope string      `json:"scope"`
	Figures
}

// Simulate rates stored usage under the present catalog and under next, and changes nothing.
// By default it covers the cycles from each account's first usage to now.
func (d *Desk) Simulate(ctx context.Context, next *catalog.Catalog, account string, asked Range) ([]Comparison, error) {
	names, err := d.Accounts(ctx, account)
	if err != nil {
		return nil, err
	}
	present := d.backend.Terms()
	if err := catalog.Compatible(present.Catalog, next); err != nil {
		return nil, backend.Errorf(backend.ErrInvalid, "%w", err)
	}
	if account == "" {
		names = slices.Compact(slices.Sorted(slices.Values(slices.Concat(names, next.AccountNames()))))
	}
	firstUses, err := d.firstUses(ctx, account)
	if err != nil {
		return nil, err
	}
	other := present.Under(next)
	comparisons, err := each(ctx, names, func(ctx context.Context, name string) (Comparison, error) {
		before := present.Of(name)
		after := other.Of(name)
		var span timeline.Span
		for _, side := range []margin.Terms{before, after} {
			cycles, err := d.history(side.Account, firstUses, asked)
			if err != nil {
				return Comparison{}, err
			}
			for _, cycle := range cycles {
				span = span.Hull(cycle.Span)
			}
		}
		if span.Empty() {
			return Comparison{}, nil
		}
		c, err := d.compare(ctx, before, after, span)
		c.Error, err = blame(ctx, err)
		return c, err
	})
	return slices.DeleteFunc(comparisons, func(c Comparison) bool { return c.Account == "" }), err
}

func (d *Desk) firstUses(ctx context.Context, account string) (map[string]int64, error) {
	if account == "" {
		return d.backend.Store.FirstUses(ctx)
	}
	return d.backend.Store.FirstUses(ctx, account)
}

// history returns the cycles that overlap a range and have begun.
func (d *Desk) history(account *catalog.Account, firstUses map[string]int64, asked Range) ([]calendar.Cycle, error) {
	nowMs := d.now.UnixMilli()
	firstMs, used := firstUses[account.Name]
	if !used {
		firstMs = nowMs
	}
	span, err := asked(account.Clock, timeline.Span{Start: firstMs, End: nowMs + 1})
	return account.Overlapping(span.Clip(timeline.Span{End: nowMs + 1})), err
}

// compare rates both catalogs over the same time, so that moving a cycle's bounds is not taken for a change of price.
func (d *Desk) compare(ctx context.Context, before, after margin.Terms, span timeline.Span) (Comparison, error) {
	was := cmp.Or(before.Account.Currency, after.Account.Currency)
	is := cmp.Or(after.Account.Currency, before.Account.Currency)
	c := Comparison{
		Account:  before.Account.Name,
		Start:    timeline.Time(span.Start),
		End:      timeline.Time(min(span.End, d.now.UnixMilli())),
		Currency: was.Code,
		Lines:    []ComparedLine{},
	}
	if was != is {
		c.NewCurrency = is.Code
	}
	view, err := d.views[d.backend.Bus.Partition(c.Account)]()
	if err != nil {
		return c, err
	}
	view.Live = true
	var keys []rating.Key
	var totals [2]big.Rat
	sums := map[rating.Key]*[2]big.Rat{}
	for side, terms := range []margin.Terms{before, after} {
		for _, cycle := range terms.Account.Overlapping(span) {
			cycle.Span = cycle.Clip(span).Widen(terms.Catalog.StepMs)
			invoice, err := rating.Rate(
				terms,
				cycle,
				view.Under(terms.Catalog).Source(ctx, c.Account),
				rating.Options{ThroughMs: d.now.UnixMilli()},
			)
			if err != nil {
				return c, err
			}
			for _, line := range invoice.Lines {
				key := rating.Key{Name: line.Name, Kind: line.Kind, Scope: line.Scope}
				if sums[key] == nil {
					sums[key] = new([2]big.Rat)
					keys = append(keys, key)
				}
				sums[key][side].Add(&sums[key][side], ledger.Decimal(line.Amount))
			}
			totals[side].Add(&totals[side], ledger.Decimal(invoice.Total))
		}
	}
	figures := func(sum *[2]big.Rat) Figures {
		f := Figures{Before: exact.Fixed(&sum[0], was.Places), After: exact.Fixed(&sum[1], is.Places)}
		if was == is {
			f.Change = exact.Fixed(minus(f.After, f.Before), is.Places)
		}
		return f
	}
	for _, key := range keys {
		c.Lines = append(c.Lines, ComparedLine{key.Name, key.Kind, key.Scope, figures(sums[key])})
	}
	c.Figures = figures(&totals)
	return c, nil
}

// Recommend finds the limit on a resource that would have cost an account least. It fills in the question's cycles.
func (d *Desk) Recommend(
	ctx context.Context,
	account, resource string,
	asked Range,
	q rating.Question,
) (r rating.Recommendation, err error) {
	view, err := d.views[d.backend.Bus.Partition(account)]()
	if err != nil {
		return r, err
	}
	firstUses, err := d.firstUses(ctx, account)
	if err != nil {
		return r, err
	}
	terms := d.backend.Terms().Of(account)
	q.Cycles, err = d.history(terms.Account, firstUses, asked)
	if err != nil {
		return r, err
	}
	if len(q.Cycles) == 0 {
		return r, backend.Errorf(backend.ErrNotFound, "account %q has no subscription in that range", account)
	}
	if resource == "" {
		limited := terms.Account.LimitedResources(q.Cycles[0].Hull(q.Cycles[len(q.Cycles)-1].Span))
		if len(limited) != 1 {
			return r, backend.Errorf(backend.ErrInvalid, "name the resource: the account has limits on %q", limited)
		}
		resource = limited[0]
	}
	q.Resource, err = terms.Catalog.Resource(resource)
	if err != nil {
		return r, backend.Errorf(backend.ErrInvalid, "%w", err)
	}
	if q.UnitPrice.Sign() < 0 || q.Increment != nil && q.Increment.Sign() <= 0 {
		return r, backend.Errorf(
			backend.ErrInvalid,
			"the price must not be negative, and the increment must be above 0",
		)
	}
	view.Live = true
	q.ThroughMs = d.now.UnixMilli()
	return rating.Recommend(terms, view.Under(terms.Catalog).Source(ctx, account), q)
}
