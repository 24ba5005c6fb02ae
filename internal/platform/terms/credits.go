package terms

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Credits is the prepaid credits of one version of the catalog, each in its lasting currency.
//
// A credit that states no currency takes its account's when it first appears, and keeps that for as long as one
// version after another has it. So the file alone doesn't tell. It never changes.
type Credits struct {
	// byAccount has an entry for the wildcard, and for each named account that differs from having none.
	byAccount map[string][]catalog.Credit
}

// keptCurrency is stored with a version for each credit whose currency is no longer its account's.
type keptCurrency struct {
	Account  string `json:"account"`
	Credit   string `json:"credit"`
	Currency string `json:"currency"`
}

// Of returns an account's credits.
func (c *Credits) Of(account string) []catalog.Credit {
	if own, named := c.byAccount[account]; named {
		return own
	}
	return c.byAccount[catalog.Wildcard]
}

func newCredits(c *catalog.Catalog) *Credits {
	credits := &Credits{byAccount: map[string][]catalog.Credit{}}
	for _, name := range slices.Insert(c.AccountNames(), 0, catalog.Wildcard) {
		account, covered := c.Account(name)
		if covered && len(account.Credits)+len(credits.Of(name)) > 0 {
			credits.byAccount[name] = slices.Clone(account.Credits)
		}
	}
	return credits
}

// inherit gives each credit the currency that it had in the version before, and returns those that this changes.
// It refuses a credit that states another currency, or whose amount is no sum in its own.
func (c *Credits) inherit(before *Credits) (kept []keptCurrency, err error) {
	for _, account := range slices.Sorted(maps.Keys(c.byAccount)) {
		own, ownErr := inheritCurrencies(account, c.byAccount[account], before.Of(account))
		kept = append(kept, own...)
		err = errors.Join(err, ownErr)
	}
	return kept, err
}

// inheritCurrencies is inherit for one account.
func inheritCurrencies(account string, credits, earlier []catalog.Credit) (kept []keptCurrency, err error) {
	for i := range credits {
		credit := &credits[i]
		at := slices.IndexFunc(earlier, func(was catalog.Credit) bool { return was.Name == credit.Name })
		if at < 0 || earlier[at].Currency == credit.Currency {
			continue
		}
		currency := earlier[at].Currency
		if credit.CurrencyStated || exact.Round(credit.Amount, currency.Places).Cmp(credit.Amount) != 0 {
			err = errors.Join(err, fmt.Errorf(
				"credit %q of account %q is in %s, which never changes: give a credit in %s another name",
				credit.Name, account, currency.Code, credit.Currency.Code))
		}
		credit.Currency = currency
		kept = append(kept, keptCurrency{account, credit.Name, currency.Code})
	}
	return kept, err
}

// Credits returns the credits of a version. Version 0 has none.
func (r *Registry) Credits(ctx context.Context, version int) (*Credits, error) {
	if version == 0 {
		return &Credits{}, nil
	}
	if credits, cached := r.credits.Get(version); cached {
		return credits, nil
	}
	return once(&r.loading, "credits", version, func() (*Credits, error) { return r.loadCredits(ctx, version) })
}

func (r *Registry) loadCredits(ctx context.Context, version int) (*Credits, error) {
	parsed, err := r.Catalog(ctx, version)
	if err != nil {
		return nil, err
	}
	credits := newCredits(parsed)
	if len(credits.byAccount) > 0 {
		if err := r.restoreCurrencies(ctx, version, credits); err != nil {
			return nil, fmt.Errorf("the credits of catalog version %d: %w", version, err)
		}
	}
	r.credits.Add(version, credits)
	return credits, nil
}

func (r *Registry) restoreCurrencies(ctx context.Context, version int, credits *Credits) error {
	stored, err := bus.Last[storedCatalog](ctx, r.bus, catalogSubject(version))
	if err != nil {
		return err
	}
	if stored.Data.KeptCurrencies == nil {
		// Format 1 stored none, so they follow from the versions before. It is too late to refuse any.
		before, err := r.Credits(ctx, version-1)
		if err == nil {
			_, _ = credits.inherit(before)
		}
		return err
	}
	for _, kept := range stored.Data.KeptCurrencies {
		currency, err := catalog.ParseCurrency(kept.Currency)
		if err != nil {
			return err
		}
		for i, credit := range credits.byAccount[kept.Account] {
			if credit.Name == kept.Credit {
				credits.byAccount[kept.Account][i].Currency = currency
			}
		}
	}
	return nil
}
