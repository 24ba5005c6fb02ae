package book

import (
	"cmp"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// maxPublic bounds the public offers of one resource in one currency.
const maxPublic = 24

// quoter prices bundles from the capacity that is free at one moment.
type quoter struct {
	World
	stocks []Stock
}

func (b *Book) quoter(w World) quoter { return quoter{w, b.Stocks(w)} }

func (s quoter) quote(buyer, currency string, items []Item, interval Interval) *quote {
	return newQuote(s.Catalog.Market, catalog.Currency{Code: currency, Places: places(currency)}, items, interval,
		func(resource string) []*Lot { return forSale(lotsOf(s.stocks, resource, currency, buyer)) })
}

// requote quotes an offer again, for the part of its interval that is still ahead.
func (s quoter) requote(offer Offer) *quote {
	return s.quote(offer.Buyer, offer.Currency, offer.Items, Interval{max(offer.Start, s.nextStep()), offer.End})
}

// intervalMs returns the length of a public offer. That is the catalog's interval, if it sets one. Otherwise it
// is the least common multiple of the lots' periods, multiplied until about maxPublic offers fill the horizon.
func (s quoter) intervalMs(lots []*Lot) int64 {
	market := s.Catalog.Market
	stepMs := s.Catalog.StepMs
	horizonMs := timeline.Ceil(market.HorizonMs, stepMs)
	if market.IntervalMs > 0 {
		return market.IntervalMs
	}
	commonMs := stepMs
	for _, lot := range lots {
		divisor := new(big.Int).GCD(nil, nil, big.NewInt(commonMs), big.NewInt(lot.PeriodMs)).Int64()
		if lot.PeriodMs/divisor > horizonMs/commonMs {
			continue // such a lot is used in part
		}
		commonMs *= lot.PeriodMs / divisor
	}
	return timeline.Ceil(max(1, horizonMs/maxPublic), commonMs)
}

// offer adds an offer for a quote.
func (b *Book) offer(w World, q *quote, price *big.Rat, buyer, answers string) Offer {
	offer := Offer{
		ID:       b.nextID("o"),
		Buyer:    buyer,
		Answers:  answers,
		Interval: q.Interval,
		Items:    q.items,
		Price:    q.money(price),
		Currency: q.currency.Code,
		Expires:  min(w.Now.Add(w.Catalog.Market.OfferLifetimeMs), q.End.Add(-w.Catalog.StepMs)),
	}
	b.Offers = append(b.Offers, offer)
	b.recordOffer(w.Now, OfferMade, offer)
	return offer
}

// Restock withdraws the offers that can no longer be honoured. It then makes a public
// offer for each interval of the horizon that has free capacity and no offer yet.
func (b *Book) Restock(w World) {
	s := b.quoter(w)
	b.Offers = slices.DeleteFunc(b.Offers, func(offer Offer) bool {
		if offer.Expires <= w.Now {
			return false // Advance removes it, and publishes its expiry.
		}
		q := s.requote(offer)
		void := len(q.short) > 0 || q.least().Cmp(offer.Price.Rat()) > 0
		if void {
			b.recordOffer(w.Now, OfferWithdrawn, offer)
		}
		return void
	})
	type line struct{ resource, currency string }
	seen := map[line]bool{}
	for _, stock := range s.stocks {
		if l := (line{stock.Resource, stock.Currency}); !seen[l] && !w.Crowded {
			seen[l] = true
			b.restockLine(s, l.resource, l.currency)
		}
	}
}

func (b *Book) restockLine(s quoter, resource, currency string) {
	lots := forSale(lotsOf(s.stocks, resource, currency, ""))
	if len(lots) == 0 {
		return
	}
	profiles := make([]Profile, len(lots))
	for i, lot := range lots {
		profiles[i] = lot.Free
	}
	free := Sum(profiles)
	lengthMs := s.intervalMs(lots)
	// The catalog's interval is aligned to UTC. A common period is aligned to the contributors' own periods.
	var origin Time
	if s.Catalog.Market.IntervalMs == 0 {
		origin = lots[0].Origin.floor(0, s.Catalog.StepMs)
	}
	start := s.nextStep().floor(origin, lengthMs)
	horizon := s.Now.Add(s.Catalog.Market.HorizonMs)
	for n := 0; n < maxPublic && start < horizon; n, start = n+1, start.Add(lengthMs) {
		slot := Interval{max(start, s.nextStep()), start.Add(lengthMs)}
		if slices.ContainsFunc(b.Offers, func(o Offer) bool {
			return o.Buyer == "" && o.Currency == currency && o.Items[0].Resource == resource && o.overlaps(slot)
		}) {
			continue
		}
		for quantity := free.Lowest(slot); quantity > 0; quantity /= 2 {
			q := s.quote("", currency, []Item{{resource, quantity}}, slot)
			if price := q.price(); encodedSize(q.shares(price)) <= maxSoldBytes {
				b.offer(s.World, q, price, "", "")
				break
			}
		}
	}
}

// open reports whether an account may take an offer now.
func (o Offer) open(account *catalog.Account, now Time) bool {
	return now < o.Expires && cmp.Or(o.Buyer, account.Name) == account.Name && o.Currency == currencyOf(account, now) &&
		!slices.Contains(o.RejectedBy, account.Name)
}

// OffersTo returns the offers that an account may take, earliest first.
func (b *Book) OffersTo(w World, buyer string) ([]Offer, error) {
	account, err := w.account(buyer)
	if err != nil {
		return nil, err
	}
	var offers []Offer
	for _, offer := range b.Offers {
		if offer.open(account, w.Now) {
			offer.RejectedBy = nil
			offers = append(offers, offer)
		}
	}
	return byStart(offers), nil
}

// AllOffers returns every open offer, earliest first, with the shares that it would have.
func (b *Book) AllOffers(w World) (offers []Offer) {
	s := b.quoter(w)
	for _, offer := range b.Offers {
		if w.Now < offer.Expires {
			if q := s.requote(offer); len(q.takes) > 0 {
				offer.Shares = q.shares(larger(offer.Price.Rat(), q.least()))
			}
			offers = append(offers, offer)
		}
	}
	return byStart(offers)
}

func byStart(offers []Offer) []Offer {
	slices.SortStableFunc(offers, func(a, b Offer) int { return cmp.Compare(a.Start, b.Start) })
	return offers
}
