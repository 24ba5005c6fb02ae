package catalog

import (
	"cmp"
	"fmt"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func (p *parser) readAccount(v value) *Account {
	o := p.object(v, "account")
	a := &Account{Name: v.key, Tax: orElse(p.decimal(o.get("tax")), 0)}
	a.Clock = parsed(p, o.get("timezone"), calendar.Clock{}, p.clock)
	if start := p.local(p.require(o, "start")); start != nil {
		a.Anchor = *start
		a.Subscription.Start = a.Clock.At(*start)
	}
	if anchor := p.local(o.get("anchor")); anchor != nil {
		a.Anchor = *anchor
	}
	a.Subscription.End = p.moment(o.get("end"), a.Clock, timeline.Forever)
	if a.Subscription.Start >= timeline.Forever {
		p.fail(o.get("start"), "must be before 2299")
	} else if a.Subscription.Empty() {
		p.fail(o.get("end"), "must be after start")
	}
	p.readPhases(o, a)
	a.Credits = p.readCredits(o.get("credits"), a)
	a.Contracts = p.readContracts(o.get("contracts"), a)
	a.Contributions = p.readContributions(o.get("market"))
	return a
}

// clocks holds the zones that have been loaded, since thousands of accounts share a few.
// A cache can only fail for a size below 1.
var clocks, _ = lru.New[string, calendar.Clock](1024)

func (*parser) clock(name string) (calendar.Clock, error) {
	if clock, ok := clocks.Get(name); ok {
		return clock, nil
	}
	clock, err := calendar.LoadClock(name)
	if err == nil {
		clocks.Add(name, clock)
	}
	return clock, err
}

func (p *parser) readPhases(o *object, a *Account) {
	own := p.readLimits(o.get("limits"))
	begin := func(plan *Plan, startMs int64) {
		if n := len(a.Phases); n > 0 {
			a.Phases[n-1].End = startMs
		}
		if len(own) == 0 || p.spend(o.value, len(plan.Limits)) {
			span := timeline.Span{Start: startMs, End: calendar.AllTime.End}
			a.Phases = append(a.Phases, Phase{Span: span, Plan: plan, Limits: overlay(plan.Limits, own)})
		}
	}
	first := lookup(p, p.require(o, "plan"), "plan", p.catalog.Plans)
	if first != nil {
		a.Cadence = first.Cycle
		a.Currency = first.Currency
		begin(first, calendar.AllTime.Start)
	}
	previous := a.Subscription.Start
	for _, item := range p.list(o.get("changes")) {
		change := p.object(item, "change")
		from := p.moment(p.require(change, "from"), a.Clock, previous+1)
		if from <= previous || from >= a.Subscription.End {
			p.fail(change.get("from"), "must be after start and any earlier change, and before end")
		}
		previous = from
		plan := lookup(p, p.require(change, "plan"), "plan", p.catalog.Plans)
		if plan == nil || first == nil {
			continue
		}
		if plan.Currency != first.Currency || plan.Cycle != first.Cycle {
			p.fail(change.get("plan"), fmt.Sprintf("%q must have the currency and cycle of %q (%s, %s)",
				plan.Name, first.Name, first.Currency.Code, first.Cycle))
		}
		begin(plan, from)
	}
}

func (p *parser) readCredits(v value, a *Account) []Credit {
	var credits []Credit
	names := map[string]int{}
	for _, item := range p.list(v) {
		o := p.object(item, "credit")
		credit := Credit{
			Name:   p.uniqueName(o, names),
			Amount: orElse(p.positive(p.require(o, "amount")), 0),
			Valid: timeline.Span{
				Start: p.moment(o.get("from"), a.Clock, a.Subscription.Start),
				End:   p.moment(o.get("expires"), a.Clock, timeline.Forever),
			},
		}
		if credit.Valid.Empty() {
			p.fail(o.get("expires"), "must be after from, which defaults to the account's start")
		}
		stated := parsed(p, o.get("currency"), Currency{}, ParseCurrency)
		credit.Currency = cmp.Or(stated, a.Currency)
		credit.CurrencyStated = stated != Currency{}
		if currency := credit.Currency; currency.Code != "" &&
			exact.Round(credit.Amount, currency.Places).Cmp(credit.Amount) != 0 {
			p.fail(o.get("amount"), fmt.Sprintf("%s has %d decimal places; a credit in another currency must state it",
				currency.Code, currency.Places))
		}
		credits = append(credits, credit)
	}
	return credits
}
