package market

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/metering/query"
)

// estimateEveryMs is the interval between estimates, unless making them takes so long that the job pauses for longer.
const estimateEveryMs = 10 * timeline.Second

func (r *replica) estimate(ctx context.Context) (time.Duration, error) {
	terms := r.Terms.Current()
	now := book.Time(r.Now().UnixMilli())
	c := terms.Catalog
	if terms.Version == r.estimatedUnder && now >= r.estimatedAt &&
		now < r.estimatedAt.Add(min(estimateEveryMs, c.Market.LookBackMs/10)) {
		return 0, nil
	}
	accounts, err := r.contributors(ctx, c)
	if err != nil {
		return 0, err
	}
	views := map[int]query.View{}
	var failures []error
	for _, account := range accounts {
		partition := r.Bus.Partition(account.Name)
		if _, seen := views[partition]; !seen {
			// Wait for the meter: usage that is not yet summed could hold the peak that decides the estimate.
			views[partition], err = r.usage.Read(ctx, account.Name)
			if err != nil {
				return 0, err
			}
		}
		err := r.estimateAccount(ctx, views[partition].Under(c), account, now)
		if err != nil &&
			len(failures) < maxFailures {
			failures = append(failures, fmt.Errorf("estimate account %q: %w", account.Name, err))
		}
	}
	if len(failures) == 0 {
		r.estimatedAt = now
		r.estimatedUnder = terms.Version
	}
	return longestPause, errors.Join(failures...)
}

// maxFailures bounds what one round reports. One account's failure never keeps the others waiting.
const maxFailures = 3

// contributors returns the accounts of this replica that have opted in.
func (r *replica) contributors(ctx context.Context, c *catalog.Catalog) (accounts []*catalog.Account, err error) {
	names := r.optedIn.In(c)
	if others, covered := c.Account(catalog.Wildcard); covered && len(others.Contributions) > 0 {
		names, err = r.usage.Accounts(ctx)
		if err != nil {
			return nil, err
		}
	}
	for _, name := range names {
		account, covered := c.Account(name)
		if covered && len(account.Contributions) > 0 &&
			r.share.Owns(r.Bus.Partition(name)) {
			accounts = append(accounts, account)
		}
	}
	return accounts, nil
}

func (r *replica) estimateAccount(ctx context.Context, view query.View, account *catalog.Account, now book.Time) error {
	var estimates []book.Estimate
	for _, optIn := range account.Contributions {
		if slices.ContainsFunc(estimates, func(e book.Estimate) bool { return e.Resource == optIn.Resource }) {
			continue
		}
		use, err := useOf(ctx, view, book.Holder{Account: account.Name, Resource: optIn.Resource},
			book.LookBack(view.Catalog, now))
		if err != nil {
			return err
		}
		estimates = append(estimates,
			book.Estimates(view.Catalog, account, view.Catalog.Resources[optIn.Resource], use, now)...)
	}
	return r.PutEstimates(ctx, account.Name, estimates)
}

func useOf(ctx context.Context, view query.View, holder book.Holder, interval book.Interval) (book.Use, error) {
	stepMs := view.Catalog.StepMs
	source := view.Source(ctx, holder.Account)
	groups, err := source(timeline.Query{
		Resource: holder.Resource,
		Span:     interval.Span().Widen(stepMs),
		By:       []string{string(catalog.ByUser)},
	})
	return book.UseOf(groups, stepMs), err
}
