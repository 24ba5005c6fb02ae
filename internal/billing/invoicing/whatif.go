package invoicing

import (
	"cmp"
	"context"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/errs"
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
	Before exact.Money `json:"before"`
	After  exact.Money `json:"after"`
	Change exact.Money `json:"change,omitzero"`
}

// ComparedLine is a line, summed over the cycles.
type ComparedLine struct {
	Name  string      `json:"name"`
	Kind  rating.Kind `json:"kind"`
	Scope string      `json:"scope"`
	Figures
}

// Simulate rates stored usage under the present catalog and under next, and changes nothing.
// By default it covers the cycles from each account's first usage to now. An account whose currency changes in that
// time has a comparison for each part.
func (s *Session) Simulate(
	ctx context.Context,
	next *catalog.Catalog,
	account string,
	asked Range,
) ([]Comparison, error) {
	names, err := s.Accounts(ctx, account)
	if err != nil {
		return nil, err
	}
	present := s.service.Terms.Current()
	if err := s.service.Terms.CheckFit(ctx, next); err != nil {
		return nil, err
	}
	if account == "" {
		names = slices.Compact(slices.Sorted(slices.Values(slices.Concat(names, next.AccountNames()))))
	}
	firstUses, err := s.firstUses(ctx, account)
	if err != nil {
		return nil, err
	}
	other := present.Under(next)
	comparisons, err := eachAccount(ctx, names, func(ctx context.Context, name string) ([]Comparison, error) {
		whole, err := s.service.Terms.WithHistory(ctx, present, name)
		if err != nil {
			return nil, err
		}
		before := whole.Of(name)
		after := other.Of(name)
		after.Shifts = before.Shifts
		var span timeline.Span
		for _, side := range []margin.Terms{before, after} {
			cycles, err := s.history(side.Account, firstUses, asked)
			if err != nil {
				return nil, err
			}
			for _, cycle := range cycles {
				span = span.Hull(cycle.Span)
			}
		}
		var all []Comparison
		for _, part := range cutByCurrency(span, before.Account, after.Account) {
			c, err := s.compare(ctx, before, after, part)
			c.Error, err = splitAccountError(ctx, err)
			if err != nil {
				return nil, err
			}
			all = append(all, c)
		}
		return all, nil
	})
	return append([]Comparison{}, slices.Concat(comparisons...)...), err
}

// cutByCurrency divides a span wherever one of some accounts changes its currency.
func cutByCurrency(span timeline.Span, accounts ...*catalog.Account) (parts []timeline.Span) {
	if span.Empty() {
		return nil
	}
	bounds := []int64{span.Start, span.End}
	for _, account := range accounts {
		for _, phase := range account.PhasesIn(span) {
			if phase.Plan.Currency != account.CurrencyAt(phase.Start-1) {
				bounds = append(bounds, phase.Start)
			}
		}
	}
	slices.Sort(bounds)
	bounds = slices.Compact(bounds)
	for i, endMs := range bounds[1:] {
		parts = append(parts, timeline.Span{Start: bounds[i], End: endMs})
	}
	return parts
}

func (s *Session) firstUses(ctx context.Context, account string) (map[string]int64, error) {
	if account == "" {
		return s.service.Store.FirstUses(ctx)
	}
	return s.service.Store.FirstUses(ctx, account)
}

// history returns the cycles that overlap a range and have begun.
func (s *Session) history(account *catalog.Account, firstUses map[string]int64, asked Range) ([]calendar.Cycle, error) {
	nowMs := s.now.UnixMilli()
	firstMs, used := firstUses[account.Name]
	if !used {
		firstMs = nowMs
	}
	span, err := asked(account.Clock, timeline.Span{Start: firstMs, End: nowMs + 1})
	return account.Overlapping(span.Clip(timeline.Span{End: nowMs + 1})), err
}

// compare rates both catalogs over the same time, so that moving a cycle's bounds is not taken for a change of price.
func (s *Session) compare(ctx context.Context, before, after margin.Terms, span timeline.Span) (Comparison, error) {
	was := cmp.Or(before.Account.CurrencyAt(span.Start), after.Account.CurrencyAt(span.Start))
	is := cmp.Or(after.Account.CurrencyAt(span.Start), was)
	c := Comparison{
		Account:  before.Account.Name,
		Start:    timeline.Time(span.Start),
		End:      timeline.Time(min(span.End, s.now.UnixMilli())),
		Currency: was.Code,
		Lines:    []ComparedLine{},
	}
	if was != is {
		c.NewCurrency = is.Code
	}
	view, err := s.views[s.service.Bus.Partition(c.Account)]()
	if err != nil {
		return c, err
	}
	view.Live = true
	var keys []rating.Key
	var totals [2]big.Rat
	sums := map[rating.Key]*[2]big.Rat{}
	for side, terms := range []margin.Terms{before, after} {
		for _, cycle := range terms.Account.Overlapping(span) {
			cycle.Span = terms.Account.Trim(cycle.Clip(span).Widen(terms.Catalog.StepMs))
			invoice, err := rating.Rate(terms, cycle, view.Under(terms.Catalog).Source(ctx, c.Account),
				rating.Options{ThroughMs: s.now.UnixMilli()})
			if err != nil {
				return c, err
			}
			for _, line := range invoice.Lines {
				key := rating.Key{Name: line.Name, Kind: line.Kind, Scope: line.Scope}
				if sums[key] == nil {
					sums[key] = new([2]big.Rat)
					keys = append(keys, key)
				}
				sums[key][side].Add(&sums[key][side], line.Amount.Rat())
			}
			totals[side].Add(&totals[side], invoice.Total.Rat())
		}
	}
	figures := func(sum *[2]big.Rat) Figures {
		f := Figures{Before: exact.NewMoney(&sum[0], was.Places), After: exact.NewMoney(&sum[1], is.Places)}
		if was == is {
			f.Change = f.After.Sub(f.Before)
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
func (s *Session) Recommend(
	ctx context.Context,
	account, resource string,
	asked Range,
	q rating.Question,
) (r rating.Recommendation, err error) {
	view, err := s.views[s.service.Bus.Partition(account)]()
	if err != nil {
		return r, err
	}
	firstUses, err := s.firstUses(ctx, account)
	if err != nil {
		return r, err
	}
	terms := s.service.Terms.Current().Of(account)
	q.Cycles, err = s.history(terms.Account, firstUses, asked)
	if err != nil {
		return r, err
	}
	if len(q.Cycles) == 0 {
		return r, errs.NotFound("account %q has no subscription in that range", account)
	}
	if resource == "" {
		limited := terms.Account.LimitedResources(q.Cycles[0].Hull(q.Cycles[len(q.Cycles)-1].Span))
		if len(limited) != 1 {
			return r, errs.Invalid("name the resource: the account has limits on %q", limited)
		}
		resource = limited[0]
	}
	q.Resource, err = terms.Catalog.Resource(resource)
	if err != nil {
		return r, errs.Invalid("%w", err)
	}
	if q.UnitPrice.Sign() < 0 || q.Increment != nil && q.Increment.Sign() <= 0 {
		return r, errs.Invalid("the price must not be negative, and the increment must be above 0")
	}
	view.Live = true
	q.ThroughMs = s.now.UnixMilli()
	return rating.Recommend(terms, view.Under(terms.Catalog).Source(ctx, account), q)
}
