package book

import (
	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// currencyOf returns the currency that an account trades in now.
func currencyOf(account *catalog.Account, now Time) string {
	return account.CurrencyAt(int64(now)).Code
}

// tradable returns the part of an account's capacity that it can lend: that in which it is subscribed.
func (p Profile) tradable(account *catalog.Account) Profile {
	p = p.Within(intervalOf(account.Subscription))
	for _, pause := range account.Pauses {
		p = p.outside(intervalOf(pause))
	}
	return p
}
