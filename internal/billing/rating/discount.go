package rating

import (
	"fmt"
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// addDiscounts adds a line for each of the account's discounts that takes something off the lines so far.
func (b *workings) addDiscounts() {
	account := b.terms.Account
	if len(account.Discounts) == 0 {
		return
	}
	// The invoice may be for only the remainder of its cycle.
	startMs := account.Around(b.cycle.Start).Start
	for _, discount := range account.Discounts {
		if !discount.Valid.Contains(startMs) || b.sum.Sign() <= 0 {
			continue
		}
		var off *big.Rat
		var note string
		switch {
		case discount.Percent != nil:
			off = b.round(percentOf(discount.Percent, b.sum))
			note = fmt.Sprintf("%s%% of the lines above, %s.", exact.Shown(discount.Percent), b.money(b.sum))
		case b.cycle.Start > startMs:
			continue // an amount is given once a cycle, by the invoice for its start
		default:
			off = b.round(discount.Amount)
			if off.Cmp(b.sum) > 0 {
				off.Set(b.sum)
			}
			note = fmt.Sprintf("%s a cycle, and at most the lines above, %s.", b.money(discount.Amount), b.money(b.sum))
		}
		if off.Sign() != 0 {
			b.add(Line{Name: discount.Name, Kind: DiscountLine, Quantity: "1"}, off.Neg(off), origin{note: note})
		}
	}
}
