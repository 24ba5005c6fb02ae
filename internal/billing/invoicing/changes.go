package invoicing

import (
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

func minus(a, b string) *big.Rat { return new(big.Rat).Sub(exact.ReadShown(a), exact.ReadShown(b)) }

// optionalDifference subtracts figures that may both be absent.
func optionalDifference(after, before string) string {
	if after == "" && before == "" {
		return ""
	}
	return exact.Shown(minus(after, before))
}

func quotient(a, b *big.Rat) *big.Rat {
	if b.Sign() == 0 {
		return new(big.Rat)
	}
	return new(big.Rat).Quo(a, b)
}

// periodChanges returns the periods that differ, each with the change in its quantity and cost.
// Usage, limit and margin are the totals after the change, and absent if the period no longer adds to the line.
func periodChanges(before, after []rating.ExplainedPeriod, places int) []rating.ExplainedPeriod {
	type bounds struct{ startMs, endMs int64 }
	key := func(p rating.ExplainedPeriod) bounds { return bounds{p.Start.UnixMilli(), p.End.UnixMilli()} }
	gone := map[bounds]rating.ExplainedPeriod{}
	for _, p := range before {
		gone[key(p)] = p
	}
	changes := []rating.ExplainedPeriod{}
	left := new(big.Rat)
	add := func(is, was rating.ExplainedPeriod) {
		quantity := minus(is.Quantity, was.Quantity)
		cost := minus(is.Cost, was.Cost)
		amount := is.Amount.Sub(was.Amount).Rat()
		if quantity.Sign() == 0 && cost.Sign() == 0 {
			left.Add(left, amount) // only the rounding has moved
			return
		}
		is.Quantity = exact.Shown(quantity)
		is.Cost = exact.Shown(cost)
		is.Price = exact.Shown(quotient(cost, quantity))
		is.Amount = exact.NewMoney(amount, places)
		changes = append(changes, is)
	}
	for _, p := range after {
		add(p, gone[key(p)])
		delete(gone, key(p))
	}
	for _, p := range gone {
		add(rating.ExplainedPeriod{Start: p.Start, End: p.End}, p)
	}
	slices.SortFunc(changes, func(a, b rating.ExplainedPeriod) int {
		if a.Start.Equal(b.Start) {
			return a.End.Compare(b.End)
		}
		return a.Start.Compare(b.Start)
	})
	if n := len(changes); n > 0 {
		changes[n-1].Amount = exact.NewMoney(left.Add(left, changes[n-1].Amount.Rat()), places)
	}
	return changes
}

// portionChanges returns each cloud's or user's part of an adjustment.
func portionChanges(before, after []rating.Portion, line ledger.Line) []rating.Portion {
	was := map[string]rating.Portion{}
	is := map[string]rating.Portion{}
	names := []string{}
	for _, p := range before {
		was[p.Name] = p
		names = append(names, p.Name)
	}
	for _, p := range after {
		is[p.Name] = p
		names = append(names, p.Name)
	}
	slices.Sort(names)

	changes := []rating.Portion{}
	for _, name := range slices.Compact(names) {
		a := is[name]
		b := was[name]
		amount := a.Amount.Sub(b.Amount).Rat()
		share := quotient(amount, line.Amount.Rat())
		change := rating.Portion{
			Name:     name,
			Usage:    optionalDifference(a.Usage, b.Usage),
			Quantity: optionalDifference(a.Quantity, b.Quantity),
			Amount:   exact.NewMoney(amount, line.Amount.Places()),
			Share:    exact.Shown(exact.Round(share.Mul(share, big.NewRat(100, 1)), 4)),
		}
		if amount.Sign() != 0 || change.Quantity != "0" {
			changes = append(changes, change)
		}
	}
	return changes
}
