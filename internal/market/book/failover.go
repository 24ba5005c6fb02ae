package book

import (
	"cmp"
	"maps"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// noticeMs is the least time between a recall and its hand-over, so that the buyer is notified before its limit drops.
const noticeMs = 2 * timeline.Second

// Watched returns the usage that failover must check: for each account and resource, the
// interval up to the present step in which it has lent under a lease that is not yet settled.
func (b *Book) Watched(w World) map[Holder]Interval {
	watched := map[Holder]Interval{}
	for _, lease := range b.Leases {
		for _, share := range lease.Shares {
			begun := Interval{share.Start, min(share.End, w.nextStep())}
			if lease.State != Settled && share.lent() && !begun.empty() {
				watched[share.holder()] = watched[share.holder()].hull(begun)
			}
		}
	}
	return watched
}

// needs returns how much of its lent capacity each lending user of an account needed back during
// seen. That is where the user's own usage, or the account's, left less headroom than was lent.
func (b *Book) needs(terms margin.Terms, resource string, use Use, seen Interval) map[string]Profile {
	holder := Holder{terms.Account.Name, resource}
	metered := terms.Catalog.Resources[resource]
	if metered == nil {
		return nil
	}
	var lent []Share
	for _, lease := range b.Leases {
		for _, share := range lease.Shares {
			if share.lent() && share.holder() == holder {
				lent = append(lent, share)
			}
		}
	}
	needed := func(user string, used Profile) Profile {
		out := total(lent, func(s Share) bool { return user == "" || s.User == user }).Within(seen)
		return out.Minus(Limits(terms.Unlent(), metered, user, seen).Minus(used))
	}
	whole := needed("", use.Total)
	needs := map[string]Profile{}
	for _, share := range lent {
		if _, known := needs[share.User]; !known {
			needs[share.User] = whole
			if share.User != "" {
				needs[share.User] = whole.Plus(needed(share.User, use.Users[share.User]))
			}
		}
	}
	maps.DeleteFunc(needs, func(_ string, need Profile) bool { return len(need) == 0 })
	return needs
}

// Needs reports whether Recall may have something to do.
func (b *Book) Needs(terms margin.Terms, resource string, use Use, seen Interval) bool {
	return len(b.needs(terms, resource, use, seen)) > 0
}

// Recall returns lent capacity to an account, if its own usage needed that capacity in any
// step of seen. terms must include the capacity that the account has itself leased.
func (b *Book) Recall(w World, terms margin.Terms, resource string, use Use, seen Interval) {
	needs := b.needs(terms, resource, use, seen)
	for i := range b.Leases {
		if lease := &b.Leases[i]; lease.State != Settled {
			b.recallFrom(w, lease, Holder{terms.Account.Name, resource}, needs)
		}
	}
}

func (b *Book) recallFrom(w World, lease *Lease, holder Holder, needs map[string]Profile) {
	neededBy := map[string]Interval{}
	for _, share := range lease.Shares {
		if share.lent() && share.holder() == holder {
			neededBy[share.User] = neededBy[share.User].hull(needs[share.User].Within(share.Interval).Hull())
		}
	}
	handOver := Time(timeline.Ceil(int64(w.Now)+noticeMs, w.Catalog.StepMs))
	hasRoom := !w.Crowded && encodedSize(lease.Shares) <= maxFailoverBytes
	var kept []Share
	var removed Profile
	for _, share := range lease.Shares {
		needed := neededBy[share.User]
		if !share.lent() || share.holder() != holder || needed.empty() {
			kept = append(kept, share)
			continue
		}
		if needed.End > w.Now {
			needed.End = handOver
		}
		// Also return the past steps in which the capacity was needed, so that the lender's
		// margins are right. That splits the share, so it is done only if the book has room.
		left := Profile{share.Piece}.outside(Interval{handOver, lease.End})
		if hasRoom {
			left = left.outside(needed)
		}
		removed = removed.Plus(Profile{share.Piece}.Minus(left))
		share.Recalled = true
		share.PeriodMs = 0
		share.Origin = 0
		kept = append(kept, share.over(left)...)
	}
	if len(removed) == 0 {
		return
	}
	gap := removed.Within(Interval{handOver, lease.End})
	bridge := Share{Lender: Lender{Resource: holder.Resource}, Source: Bridge, Rate: "0"}
	lease.Shares = slices.Concat(kept, bridge.over(removed.Minus(gap)))
	if lease.End > w.Now {
		b.Cooldowns = append(b.Cooldowns, Cooldown{holder.Account, holder.Resource, lease.End})
	}
	item := &lease.Items[slices.IndexFunc(lease.Items, func(h Holding) bool { return h.Resource == holder.Resource })]
	var replacements []Share
	if hasRoom && len(gap) > 0 {
		shares, short := b.replace(w, lease, item, gap)
		if encodedSize(lease.Shares)+encodedSize(shares) <= maxFailoverBytes {
			replacements = shares
			gap = short
		}
	}
	kind := LeaseFailedOver
	lease.Shares = append(lease.Shares, replacements...)
	if len(gap) > 0 {
		kind = LeaseShrunk
		item.Delivered = item.Delivered.Minus(gap)
	}
	b.recordLease(w.Now, kind, lease, append(accountsOf(replacements), holder.Account)...)
}

// replace fills a gap in a lease: first from other contributors whose floor is within the
// buyer's price, and then from the broker's pool.
func (b *Book) replace(w World, lease *Lease, item *Holding, gap Profile) (shares []Share, short Profile) {
	// After an outage, recalls come before new estimates. An old one is better than shrinking the lease.
	w.urgent = true
	paid := quo(item.Amount.Rat(), Flat(lease.Interval, item.Quantity).UnitHours())
	net := mul(paid, afterCommission(exact.ReadShown(lease.Commission)))
	lots := slices.DeleteFunc(lotsOf(b.Stocks(w), item.Resource, lease.Currency, lease.Buyer), func(lot *Lot) bool {
		return lot.Floor.Cmp(paid) > 0
	})
	takes, short := Bundle(lots, gap)
	for _, take := range takes {
		rate := larger(take.Floor, slices.MinFunc([]*big.Rat{take.Rate, net}, (*big.Rat).Cmp))
		shares = append(shares, take.shares(rate)...)
	}
	pool := w.Catalog.Market.Failover[item.Resource]
	account, covered := w.Catalog.Account(pool.Account)
	if pool.Account != "" && (!covered || currencyOf(account, w.Now) != lease.Currency) {
		return shares, short
	}
	free := Flat(lease.Interval, quantityBelow(pool.Quantity.Int(), 1))
	fromPool := func(s Share) bool { return s.Source == Pool && s.Resource == item.Resource }
	for _, other := range b.Leases {
		free = free.Minus(total(other.Shares, fromPool))
	}
	pooled := Share{
		Lender: Lender{Account: cmp.Or(pool.Account, lease.Broker), Resource: item.Resource},
		Source: Pool,
		Rate:   rateText(net),
	}
	return append(shares, pooled.over(short.Min(free))...), short.Minus(free)
}
