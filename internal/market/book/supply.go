package book

import (
	"cmp"
	"fmt"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// Stock is the capacity of one opt-in or pledge, with how much of it is lent and how much is free.
type Stock struct {
	Lender
	Pledge   string `json:"pledge,omitempty"`
	Currency string `json:"currency"`
	// Rate and Floor are per unit-hour.
	Rate     string `json:"rate"`
	Floor    string `json:"floor"`
	PeriodMs int64  `json:"period_ms"`
	Reserve  bool   `json:"reserve,omitempty"`
	// Spare is what was estimated or pledged, Lent what leases hold, and Free what can still be sold.
	Spare Profile `json:"spare,omitempty"`
	Lent  Profile `json:"lent,omitempty"`
	Free  Profile `json:"free,omitempty"`
	// Reason explains why less is free than one might expect.
	Reason string `json:"reason,omitempty"`

	rate, floor *big.Rat
	origin      Time
}

// Holder is an account's capacity of one resource.
type Holder struct{ Account, Resource string }

func (l Lender) holder() Holder { return Holder{l.Account, l.Resource} }

// lent returns the shares of every lease that lower a limit.
func (b *Book) lent() map[Holder][]Share {
	lent := map[Holder][]Share{}
	for _, lease := range b.Leases {
		for _, share := range lease.Shares {
			if share.lent() {
				lent[share.holder()] = append(lent[share.holder()], share)
			}
		}
	}
	return lent
}

// total adds up the shares that keep picks.
func total(shares []Share, keep func(Share) bool) Profile {
	var profiles []Profile
	for _, share := range shares {
		if keep(share) {
			profiles = append(profiles, Profile{share.Piece})
		}
	}
	return Sum(profiles)
}

// Stocks returns every opt-in and pledge that the catalog allows, in order of account.
func (b *Book) Stocks(w World) []Stock {
	var stocks []Stock
	for _, pledge := range b.Pledges {
		stocks = append(stocks, w.pledged(pledge)...)
	}
	for _, estimate := range w.Estimates {
		stocks = append(stocks, w.estimated(estimate)...)
	}
	slices.SortStableFunc(stocks, func(a, b Stock) int {
		return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(a.Resource, b.Resource))
	})
	lent := b.lent()
	cooldowns := map[Holder]Time{}
	for _, cooldown := range b.Cooldowns {
		holder := Holder{cooldown.Account, cooldown.Resource}
		cooldowns[holder] = max(cooldowns[holder], cooldown.Until)
	}
	for rest := stocks; len(rest) > 0; {
		holder := rest[0].holder()
		n := 1
		for n < len(rest) && rest[n].holder() == holder {
			n++
		}
		w.deduct(rest[:n], lent[holder], cooldowns[holder])
		rest = rest[n:]
	}
	return stocks
}

// deduct sets Lent and Free for the stocks of one holder.
func (w World) deduct(stocks []Stock, lent []Share, cooldownEnd Time) {
	// An estimate finds the same headroom that pledges promise, so pledges are subtracted from
	// every estimate. So are lent shares whose pledge or opt-in no longer exists.
	committed := total(lent, func(share Share) bool {
		return !slices.ContainsFunc(stocks, func(s Stock) bool { return s.gave(share) })
	})
	for _, stock := range stocks {
		if stock.Pledge != "" {
			committed = committed.Plus(stock.Spare)
		}
	}
	for i := range stocks {
		s := &stocks[i]
		s.Lent = total(lent, s.gave)
		s.Free = s.Spare.Minus(s.Lent)
		if s.Pledge == "" {
			s.Free = s.Free.Minus(committed)
		}
		s.Free = s.Free.Within(Interval{max(w.nextStep(), cooldownEnd), s.Free.Hull().End})
		if cooldownEnd > w.Now {
			s.Reason = fmt.Sprint("it needed its capacity back, and rests until ", cooldownEnd)
		}
	}
}

// gave reports whether a share was lent from this stock.
func (s Stock) gave(share Share) bool { return share.User == s.User && share.Pledge == s.Pledge }

func (w World) estimated(e Estimate) []Stock {
	account, covered := w.Catalog.Account(e.Account)
	if !covered {
		return nil
	}
	if !w.urgent && w.Now > e.Made.Add(EstimateLifeMs) {
		e.Spare = nil
		e.Reason = "its estimate is out of date: is the market service running?"
	}
	for _, optIn := range account.Contributions {
		if optIn.Resource == e.Resource && optIn.User == e.User {
			stock := Stock{
				Lender:   e.Lender,
				PeriodMs: optIn.PeriodMs,
				Reserve:  optIn.Reserve,
				Spare:    e.Spare,
				Reason:   e.Reason,
				origin:   originOf(account, w.Now),
			}
			return []Stock{w.priced(stock, account, optIn.Rate, optIn.Floor)}
		}
	}
	return nil
}

func (w World) pledged(p Pledge) []Stock {
	account, covered := w.Catalog.Account(p.Account)
	if !covered || w.Catalog.Resources[p.Resource] == nil {
		return nil
	}
	// The catalog may have changed since the pledge.
	spare := Profile{p.Piece}.Min(w.limit(account, p.Lender, p.Interval)).tradable(account)
	stock := Stock{
		Lender:   p.Lender,
		Pledge:   p.ID,
		PeriodMs: p.PeriodMs,
		Reserve:  p.Reserve,
		Spare:    spare,
		origin:   p.Start,
	}
	return []Stock{w.priced(stock, account, exact.ReadShown(p.Rate), exact.ReadShown(p.Floor))}
}

func (w World) priced(s Stock, account *catalog.Account, rate, floor *big.Rat) Stock {
	s.Currency = currencyOf(account, w.Now)
	s.rate = askingRate(account, s.Resource, rate, floor, w.Now)
	s.floor = floor
	s.Rate = exact.Shown(s.rate)
	s.Floor = exact.Shown(s.floor)
	return s
}

// limit returns a lender's limit as its plan has it.
func (w World) limit(account *catalog.Account, lender Lender, interval Interval) Profile {
	return Limits(margin.Terms{Catalog: w.Catalog, Account: account}, w.Catalog.Resources[lender.Resource], lender.User,
		interval)
}

// lotsOf returns the free capacity of a resource in a currency. It includes reserves, and leaves out the buyer's own.
func lotsOf(stocks []Stock, resource, currency, buyer string) (lots []*Lot) {
	for _, s := range stocks {
		if s.Resource == resource && s.Currency == currency && s.Account != buyer && len(s.Free) > 0 {
			lots = append(lots, &Lot{s.Lender, s.Pledge, s.rate, s.floor, s.origin, s.PeriodMs, s.Reserve, s.Free})
		}
	}
	return lots
}

func forSale(lots []*Lot) []*Lot {
	return slices.DeleteFunc(lots, func(lot *Lot) bool { return lot.Reserve })
}

// parseMoney reads a price or a rate that a user gave.
func parseMoney(name, text string) (*big.Rat, error) {
	value, err := exact.ParseDecimal(text)
	if err != nil || value.Sign() < 0 || value.Cmp(big.NewRat(1e18, 1)) >= 0 {
		return nil, refuse(Invalid, fmt.Sprintf("the %s %.40q is not a decimal from 0 to below 1e18", name, text))
	}
	return value, nil
}

// Pledge adds a pledge, and returns it with its defaults filled in.
func (b *Book) Pledge(w World, p Pledge) (Pledge, error) {
	account, err := w.account(p.Account)
	if err != nil {
		return p, err
	}
	if err := cmp.Or(w.checkItem(Item{p.Resource, p.Quantity}), w.checkInterval(p.Interval, account)); err != nil {
		return p, err
	}
	if p.End <= w.nextStep() {
		return p, refuse(Invalid, fmt.Sprintf("the end, %s, leaves no whole step to lend", p.End))
	}
	p.PeriodMs = cmp.Or(p.PeriodMs, p.lengthMs())
	if p.PeriodMs < 0 || p.PeriodMs > p.lengthMs() || p.PeriodMs%w.Catalog.StepMs != 0 {
		return p, refuse(Invalid, "the period must be whole steps, and no longer than the pledge")
	}
	var rate *big.Rat
	floor, err := parseMoney("floor", cmp.Or(p.Floor, "0"))
	if err == nil && p.Rate != "" {
		rate, err = parseMoney("rate", p.Rate)
	}
	if err != nil {
		return p, err
	}
	for _, user := range []string{"", p.User} {
		if err := b.checkRoom(w, account, p, user); err != nil {
			return p, err
		}
	}
	p.ID = b.nextID("p")
	p.Floor = rateText(floor)
	p.Rate = rateText(askingRate(account, p.Resource, rate, floor, w.Now))
	b.Pledges = append(b.Pledges, p)
	b.record(w.Now, Event{Type: PledgeMade, Pledge: &p})
	return p, nil
}

// checkRoom refuses a pledge that, with what is pledged or lent already, is above the account's limit or a user's.
func (b *Book) checkRoom(w World, account *catalog.Account, p Pledge, user string) error {
	committed := Profile{p.Piece}
	counted := map[string]bool{}
	for _, other := range b.Pledges {
		if other.holder() == p.holder() && (user == "" || other.User == user) {
			committed = committed.Plus(Profile{other.Piece})
			counted[other.ID] = true
		}
	}
	// A share that was lent from one of those pledges is already counted.
	committed = committed.Plus(total(b.lent()[p.holder()], func(s Share) bool {
		return !counted[s.Pledge] && (user == "" || s.User == user)
	}))
	limit := w.limit(account, Lender{p.Account, user, p.Resource}, p.Interval)
	if over := committed.Within(p.Interval).Minus(limit); len(over) > 0 {
		return refuse(Unavailable, fmt.Sprintf("with what is already pledged or lent, the limit of %q is %s",
			cmp.Or(user, p.Account), Shortfall{p.Resource, over[0]}))
	}
	return nil
}

// Withdraw ends a pledge. What has been leased from it stays leased.
func (b *Book) Withdraw(id string, now Time) (Pledge, error) {
	i := slices.IndexFunc(b.Pledges, func(p Pledge) bool { return p.ID == id })
	if i < 0 {
		return Pledge{}, refuse(Unknown, fmt.Sprintf("there is no pledge %.40q", id))
	}
	pledge := b.Pledges[i]
	b.Pledges = slices.Delete(b.Pledges, i, i+1)
	b.record(now, Event{Type: PledgeWithdrawn, Pledge: &pledge})
	return pledge, nil
}
