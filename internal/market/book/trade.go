package book

import (
	"cmp"
	"fmt"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

const (
	// maxPrivate bounds the open offers that are addressed to one buyer.
	maxPrivate = 20
	// maxShortfalls bounds an answer. The earliest are kept.
	maxShortfalls = 1000
)

// Request answers a buyer's order with a private offer, or with the shortfalls that prevent one.
func (b *Book) Request(w World, order Order) (Outcome, error) {
	buyer, err := w.account(order.Account)
	if err != nil {
		return Outcome{}, err
	}
	if len(order.Items) == 0 || order.Price != "" {
		return Outcome{}, refuse(Invalid,
			"a request names at least one item, and no price: counter the offer that answers it")
	}
	if err := w.checkItems(order.Items); err != nil {
		return Outcome{}, err
	}
	s := b.quoter(w)
	interval := Interval{max(order.Start, w.nextStep()), order.End}
	if order.End == 0 {
		lots := forSale(lotsOf(s.stocks, order.Items[0].Resource, currencyOf(buyer, w.Now), buyer.Name))
		interval.End = interval.Start.Add(s.intervalMs(lots))
	}
	if err := w.checkInterval(interval, buyer); err != nil {
		return Outcome{}, err
	}
	q := s.quote(buyer.Name, currencyOf(buyer, w.Now), order.Items, interval)
	if len(q.short) > 0 {
		return Outcome{Result: Short, Shortfalls: q.short[:min(len(q.short), maxShortfalls)]}, nil
	}
	return b.offerTo(w, q, q.price(), buyer.Name, "")
}

func (w World) checkItems(items []Item) error {
	for i, item := range items {
		if err := w.checkItem(item); err != nil {
			return err
		}
		if slices.ContainsFunc(items[:i], func(earlier Item) bool { return earlier.Resource == item.Resource }) {
			return refuse(Invalid, fmt.Sprintf("%q is named twice", item.Resource))
		}
	}
	return nil
}

var errTooManyShares = refuse(Unavailable,
	"that takes more contributors than one lease can hold: ask for less, or for a shorter time, in several leases")

// offerTo makes a private offer. If the buyer already has maxPrivate, the oldest is withdrawn.
func (b *Book) offerTo(w World, q *quote, price *big.Rat, buyer, answers string) (Outcome, error) {
	if encodedSize(q.shares(price)) > maxSoldBytes {
		return Outcome{}, errTooManyShares
	}
	var own []int
	for i, offer := range b.Offers {
		if offer.Buyer == buyer {
			own = append(own, i)
		}
	}
	if len(own) >= maxPrivate {
		b.closeOffer(w.Now, OfferWithdrawn, own[0])
	}
	outcome := Outcome{Result: Offered, Offer: new(b.offer(w, q, price, buyer, answers))}
	if answers != "" {
		outcome.Result = Countered
	}
	return outcome, nil
}

func (b *Book) closeOffer(now Time, kind EventType, index int) {
	b.recordOffer(now, kind, b.Offers[index])
	b.Offers = slices.Delete(b.Offers, index, index+1)
}

// find returns the index of an offer that an account may take.
func (b *Book) find(w World, id, name string) (int, *catalog.Account, error) {
	buyer, err := w.account(name)
	if err != nil {
		return 0, nil, err
	}
	i := slices.IndexFunc(b.Offers, func(o Offer) bool { return o.ID == id && cmp.Or(o.Buyer, name) == name })
	switch {
	case i >= 0 && b.Offers[i].Currency != currencyOf(buyer, w.Now):
		return 0, nil, refuse(Invalid, fmt.Sprintf("offer %s is in %s, and account %q pays in %s",
			id, b.Offers[i].Currency, name, currencyOf(buyer, w.Now)))
	case i < 0 || !b.Offers[i].open(buyer, w.Now):
		return 0, nil, refuse(Unknown,
			fmt.Sprintf("no offer %.40q is open: it may have been taken, rejected or withdrawn, or have expired", id))
	}
	return i, buyer, nil
}

// Reject turns an offer down. A public one stays open to the other buyers.
func (b *Book) Reject(w World, id, account string) (Offer, error) {
	i, _, err := b.find(w, id, account)
	if err != nil {
		return Offer{}, err
	}
	rejected := b.Offers[i]
	rejected.RejectedBy = nil
	if rejected.Buyer != "" {
		b.closeOffer(w.Now, OfferRejected, i)
		return rejected, nil
	}
	b.Offers[i].RejectedBy = append(b.Offers[i].RejectedBy, account)
	rejected.Buyer = account
	b.recordOffer(w.Now, OfferRejected, rejected)
	return rejected, nil
}

// deal is the part of an offer that an order asks for, quoted again from the capacity that is free now.
type deal struct {
	*quote
	order Order
	index int
	offer Offer
	// fraction is the largest share of any of the offer's items that the order takes.
	fraction *big.Rat
}

func (b *Book) newDeal(w World, id string, order Order) (deal, error) {
	index, buyer, err := b.find(w, id, order.Account)
	if err != nil {
		return deal{}, err
	}
	d := deal{order: order, index: index, offer: b.Offers[index], fraction: new(big.Rat)}
	items := slices.Clone(order.Items)
	if len(items) == 0 {
		items = slices.Clone(d.offer.Items)
	}
	interval := Interval{max(cmp.Or(order.Start, d.offer.Start), w.nextStep()), cmp.Or(order.End, d.offer.End)}
	if err := cmp.Or(w.checkItems(items), w.checkInterval(interval, buyer)); err != nil {
		return d, err
	}
	if interval.clip(d.offer.Interval) != interval {
		return d, refuse(Invalid, fmt.Sprintf("offer %s runs only from %s to %s", id, d.offer.Start, d.offer.End))
	}
	for _, item := range items {
		offered := d.offer.quantity(item.Resource)
		if item.Quantity > offered {
			return d, refuse(Unavailable,
				fmt.Sprintf("offer %s has %s %s left, not %s", id, offered, item.Resource, item.Quantity))
		}
		d.fraction = larger(d.fraction, big.NewRat(int64(item.Quantity), int64(offered)))
	}
	d.quote = b.quoter(w).quote(buyer.Name, d.offer.Currency, items, interval)
	if len(d.short) > 0 {
		return d, refuse(Unavailable,
			fmt.Sprintf("offer %s can't be met for account %q: it is %s", id, buyer.Name, d.short[0]))
	}
	return d, nil
}

func (o Offer) quantity(resource string) Quantity {
	for _, item := range o.Items {
		if item.Resource == resource {
			return item.Quantity
		}
	}
	return 0
}

// repeated returns the lease that an earlier order with the same key made, so that a retry doesn't lease twice.
func (b *Book) repeated(order Order) (Outcome, bool) {
	for _, lease := range b.Leases {
		if order.Key != "" && lease.Key == order.Key && lease.Buyer == order.Account {
			return leased(lease), true
		}
	}
	return Outcome{}, false
}

func leased(lease Lease) Outcome {
	view, _ := lease.Report().For(lease.Buyer)
	return Outcome{Result: Leased, Lease: &view}
}

// Accept leases all or part of an offer, at the matching part of its price. A shorter lease is
// cheaper only as far as the floors allow, because contributors are paid for whole periods.
func (b *Book) Accept(w World, id string, order Order) (Outcome, error) {
	if outcome, done := b.repeated(order); done {
		return outcome, nil
	}
	if order.Price != "" {
		return Outcome{}, refuse(Invalid, "an acceptance names no price: counter the offer instead")
	}
	d, err := b.newDeal(w, id, order)
	if err != nil {
		return Outcome{}, err
	}
	full := mul(d.offer.Price.Rat(), d.fraction)
	if d.least().Cmp(roundUp(full, d.currency.Places)) > 0 {
		return Outcome{}, refuse(Unavailable,
			fmt.Sprintf("what is left of offer %s costs more than its price: counter it, or post a request", id))
	}
	price := roundUp(mul(full, big.NewRat(d.lengthMs(), d.offer.lengthMs())), d.currency.Places)
	return b.lease(w, d, larger(price, d.least()))
}

// Counter leases at a buyer's price if that pays every floor, and otherwise offers the lowest price that does.
func (b *Book) Counter(w World, id string, order Order) (Outcome, error) {
	if outcome, done := b.repeated(order); done {
		return outcome, nil
	}
	bid, err := parseMoney("price", order.Price)
	if err != nil {
		return Outcome{}, err
	}
	d, err := b.newDeal(w, id, order)
	switch {
	case err != nil:
		return Outcome{}, err
	case exact.Round(bid, d.currency.Places).Cmp(bid) != 0:
		return Outcome{}, refuse(Invalid, fmt.Sprintf("the price %s has more than the %d decimal places of %s",
			order.Price, d.currency.Places, d.currency.Code))
	case bid.Cmp(d.least()) >= 0:
		return b.lease(w, d, bid)
	case d.offer.Buyer != "":
		b.closeOffer(w.Now, OfferWithdrawn, d.index)
	}
	return b.offerTo(w, d.quote, d.least(), order.Account, id)
}

func (b *Book) lease(w World, d deal, price *big.Rat) (Outcome, error) {
	lease := Lease{
		ID:         b.nextID("l"),
		State:      Scheduled,
		Offer:      d.offer.ID,
		Buyer:      d.order.Account,
		Key:        d.order.Key,
		Interval:   d.Interval,
		Items:      d.holdings(price),
		Price:      d.money(price),
		Currency:   d.currency.Code,
		Commission: exact.Shown(d.market.Commission),
		Broker:     d.market.Broker,
		Shares:     d.shares(price),
	}
	if encodedSize(lease.Shares) > maxSoldBytes {
		return Outcome{}, errTooManyShares
	}
	b.Leases = append(b.Leases, lease)
	b.recordLease(w.Now, LeaseAgreed, &lease, accountsOf(lease.Shares)...)

	// Only a public offer, which has one item, has a remainder.
	left := sub(big.NewRat(1, 1), d.fraction)
	if d.offer.Buyer != "" || left.Sign() == 0 {
		b.closeOffer(w.Now, OfferTaken, d.index)
		return leased(lease), nil
	}
	offer := &b.Offers[d.index]
	offer.Items = []Item{{d.items[0].Resource, offer.Items[0].Quantity - d.items[0].Quantity}}
	offer.Price = d.money(roundUp(mul(offer.Price.Rat(), left), d.currency.Places))
	b.recordOffer(w.Now, OfferReduced, *offer)
	return leased(lease), nil
}

func accountsOf(shares []Share) (accounts []string) {
	for _, share := range shares {
		if share.lent() {
			accounts = append(accounts, share.Account)
		}
	}
	return accounts
}
