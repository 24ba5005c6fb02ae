package book

import (
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

// ratePlaces is how many decimal places a contributor's rate keeps.
const ratePlaces = 12

// quote is a bundle, with its contributors' total asking price and floor.
type quote struct {
	Interval
	items    []Item
	takes    []Take
	short    []Shortfall
	market   catalog.Market
	currency catalog.Currency
	// hours is the unit-hours that are paid for. asked and floors are their cost at the contributors' rates and floors.
	asked, floors, hours *big.Rat
}

// newQuote bundles items from the lots that supply gives for each resource.
func newQuote(
	market catalog.Market, currency catalog.Currency, items []Item, interval Interval,
	supply func(resource string) []*Lot,
) *quote {
	q := &quote{
		Interval: interval,
		items:    items,
		market:   market,
		currency: currency,
		asked:    new(big.Rat),
		floors:   new(big.Rat),
		hours:    new(big.Rat),
	}
	for _, item := range items {
		takes, short := Bundle(supply(item.Resource), Flat(interval, item.Quantity))
		for _, piece := range short {
			q.short = append(q.short, Shortfall{item.Resource, piece})
		}
		for _, take := range takes {
			hours := take.paidHours()
			q.asked = add(q.asked, mul(hours, take.Rate))
			q.floors = add(q.floors, mul(hours, take.Floor))
			q.hours = add(q.hours, hours)
		}
		q.takes = append(q.takes, takes...)
	}
	return q
}

// afterCommission returns the fraction of a price that is the contributors'.
func afterCommission(commission *big.Rat) *big.Rat { return sub(big.NewRat(1, 1), percent(commission)) }

// grossUp returns the lowest price that leaves net for the contributors after the commission.
func (q *quote) grossUp(net *big.Rat) *big.Rat {
	return roundUp(quo(net, afterCommission(q.market.Commission)), q.currency.Places)
}

// least is the lowest price that pays every floor.
func (q *quote) least() *big.Rat { return q.grossUp(q.floors) }

// price is what the bundle is offered at.
func (q *quote) price() *big.Rat {
	factor := big.NewRat(1, 1)
	for _, premium := range q.market.Premiums {
		if q.earns(premium) {
			factor.Add(factor, percent(premium.Percent))
		}
	}
	return q.grossUp(mul(q.asked, factor))
}

// earns reports whether the bundle meets all of a premium's conditions.
func (q *quote) earns(premium catalog.Premium) bool {
	named := 0
	large := false
	for _, item := range q.items {
		listed := slices.Contains(premium.Resources, item.Resource)
		if listed {
			named++
		}
		large = large ||
			(listed || len(premium.Resources) == 0) && item.Quantity.Exact().Int().Cmp(premium.MinQuantity.Int()) >= 0
	}
	return large && q.lengthMs() >= premium.MinLengthMs &&
		named == len(slices.Compact(slices.Sorted(slices.Values(premium.Resources))))
}

// rates divides a price, less the commission, among the contributors. Below the asking price, each gets
// its floor plus the same fraction of the gap to its rate. Above it, all rates rise by the same factor.
func (q *quote) rates(price *big.Rat) func(*Lot) *big.Rat {
	net := mul(price, afterCommission(q.market.Commission))
	switch {
	case q.asked.Sign() == 0:
		return func(*Lot) *big.Rat { return quo(net, q.hours) }
	case net.Cmp(q.asked) >= 0 || q.asked.Cmp(q.floors) == 0:
		factor := quo(net, q.asked)
		return func(lot *Lot) *big.Rat { return mul(lot.Rate, factor) }
	}
	way := quo(sub(net, q.floors), sub(q.asked, q.floors))
	return func(lot *Lot) *big.Rat { return add(lot.Floor, mul(way, sub(lot.Rate, lot.Floor))) }
}

// shares returns who lends what if the bundle is sold at a price.
func (q *quote) shares(price *big.Rat) (shares []Share) {
	rate := q.rates(price)
	for _, take := range q.takes {
		shares = append(shares, take.shares(rate(take.Lot))...)
	}
	return shares
}

func (t Take) shares(rate *big.Rat) []Share {
	share := Share{
		Lender:   t.Lender,
		Source:   Estimated,
		Pledge:   t.Pledge,
		Rate:     rateText(rate),
		PeriodMs: t.PeriodMs,
		Origin:   t.Origin,
	}
	if t.Pledge != "" {
		share.Source = Pledged
	}
	return share.over(t.Taken)
}

// rateText rounds up, so that no rate falls below its floor.
func rateText(rate *big.Rat) string {
	return exact.IntFromBig(exact.Scale(roundUp(rate, ratePlaces), ratePlaces)).Decimal(ratePlaces)
}

// holdings divides a price among the items by what their contributors are paid, to the minor unit.
func (q *quote) holdings(price *big.Rat) []Holding {
	rate := q.rates(price)
	net := mul(price, afterCommission(q.market.Commission))
	holdings := make([]Holding, len(q.items))
	paid := new(big.Rat)
	given := new(big.Rat)
	for i, item := range q.items {
		for _, take := range q.takes {
			if take.Resource == item.Resource {
				paid.Add(paid, mul(take.paidHours(), rate(take.Lot)))
			}
		}
		// Rounding the running sum makes the parts add up.
		through := price
		if i < len(q.items)-1 && net.Sign() > 0 {
			through = exact.Round(mul(price, quo(paid, net)), q.currency.Places)
		}
		holdings[i] = Holding{
			Item:      item,
			Amount:    q.money(sub(through, given)),
			Delivered: Flat(q.Interval, item.Quantity),
		}
		given = through
	}
	return holdings
}

func (q *quote) money(sum *big.Rat) exact.Money { return exact.NewMoney(sum, q.currency.Places) }

// askingRate returns rate or, if that is nil, the price of the account's first flat charge
// for the resource. The result is never below the floor.
func askingRate(account *catalog.Account, resource string, rate, floor *big.Rat, now Time) *big.Rat {
	if rate != nil {
		return larger(rate, floor)
	}
	for _, charge := range account.PlanAt(int64(now)).Charges {
		if charge.Resource.Name == resource && charge.Price != nil && charge.Measure == catalog.Sum &&
			charge.Package == nil &&
			len(charge.Where) == 0 {
			return larger(charge.Price, floor)
		}
	}
	return floor
}
