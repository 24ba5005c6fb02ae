package offline

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/metering/warning"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const (
	// parallelAccounts keeps ClickHouse and the rating busy at once.
	parallelAccounts = 4
	shownFailures    = 100
)

// Run is what was loaded.
type Run struct {
	// Unbilled is usage that the catalog doesn't cover.
	Unbilled []status.Unbilled
	Warnings []warning.Warning
	// Notes are what else a person should know about the result.
	Notes []string

	backend  *deployment.Deployment
	accounts []account
}

type account struct {
	margin.Terms
	view query.View
	span timeline.Span
	// reachMs is the latest end of a record, and openEnded is set if no --to was given.
	reachMs   int64
	openEnded bool
}

// Open waits for the meter, and works out each account's range. warnings are those of Load.
func Open(
	ctx context.Context, b *deployment.Deployment, asked httpapi.Range, warnings []warning.Warning,
) (*Run, error) {
	views, err := b.Usage.WaitAll(ctx)
	if err != nil {
		return nil, err
	}
	status, err := b.Status.Read(ctx)
	if err != nil {
		return nil, err
	}
	extents, err := b.Store.Extents(ctx)
	if err != nil {
		return nil, err
	}
	// Load remembers only some of a large input's ids, but the meter has compared them all.
	repeats, err := b.Reviewer.RepeatedIDs(ctx, store.RecordFilter{})
	if err != nil {
		return nil, err
	}
	terms := b.Terms.Current()
	byAccount := map[string][]store.Extent{}
	for _, name := range terms.Catalog.AccountNames() {
		byAccount[name] = nil
	}
	for _, extent := range extents {
		if terms.Catalog.Covers(extent.Account) {
			byAccount[extent.Account] = append(byAccount[extent.Account], extent)
		}
	}
	run := &Run{Unbilled: status.UnbilledUsage, Warnings: warning.Merge(warnings, repeats), backend: b}
	for _, name := range slices.Sorted(maps.Keys(byAccount)) {
		a := account{Terms: terms.Of(name), view: views[b.Bus.Partition(name)], openEnded: asked.To == ""}
		var recorded timeline.Span
		for _, extent := range byAccount[name] {
			recorded = recorded.Hull(timeline.Span{Start: extent.FirstMs, End: extent.LastMs + 1})
			a.reachMs = max(a.reachMs, extent.EndMs)
		}
		a.span, err = asked.On(a.Account.Clock, recorded)
		if err != nil {
			return nil, err
		}
		if !a.span.Empty() && (!recorded.Empty() || asked.From != "" && asked.To != "") {
			run.accounts = append(run.accounts, a)
		}
	}
	failed, err := b.Store.ListWork(ctx, store.WorkFilter{State: store.WorkFailed, Limit: shownFailures})
	for _, unit := range failed {
		run.Notes = append(run.Notes,
			fmt.Sprintf("%s: the unit of work %q is set aside: %s", unit.Account, unit.Work, unit.Reason))
	}
	return run, err
}

// each runs work for the accounts in parallel, and concatenates the results in order.
func each[T any](
	ctx context.Context, accounts []account, work func(context.Context, account) ([]T, error),
) ([]T, error) {
	results := make([][]T, len(accounts))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelAccounts)
	for i, a := range accounts {
		group.Go(func() (err error) {
			results[i], err = work(ctx, a)
			if err != nil {
				return fmt.Errorf("account %q: %w", a.Account.Name, err)
			}
			return nil
		})
	}
	err := group.Wait()
	return append([]T{}, slices.Concat(results...)...), err
}

// Invoice is a rated cycle, with a summary of each resource's usage in it.
type Invoice struct {
	rating.Invoice
	Resources []rating.Summary `json:"resources"`
	// Clock is the account's, for showing times.
	Clock calendar.Clock `json:"-"`
}

// Bill rates every cycle that overlaps the range.
func (r *Run) Bill(ctx context.Context) ([]Invoice, error) {
	for _, a := range r.accounts {
		endMs := a.Account.Around(a.span.End - 1).NextMs
		if a.openEnded && min(a.reachMs, a.Account.Subscription.End) > endMs {
			r.Notes = append(r.Notes, fmt.Sprintf(
				"%s: a record ends after %s, where the cycle of the last record does; use --to to bill further",
				a.Account.Name, a.Account.Clock.Time(endMs).Format(time.DateOnly)))
		}
	}
	return each(ctx, r.accounts, func(ctx context.Context, a account) (invoices []Invoice, err error) {
		for _, cycle := range a.Account.Overlapping(a.span) {
			source := timeline.Cached(a.view.Source(ctx, a.Account.Name))
			invoice := Invoice{Clock: a.Account.Clock}
			invoice.Invoice, err = rating.Rate(a.Terms, cycle, source, rating.Options{})
			if err != nil {
				return nil, err
			}
			resources, err := r.backend.Usage.Resources(ctx, a.Terms, cycle.Span)
			if err != nil {
				return nil, err
			}
			summaries, err := rating.Summarize(a.Terms, cycle.Span, source, resources)
			if err != nil {
				return nil, err
			}
			invoice.Resources = append([]rating.Summary{}, summaries...)
			invoices = append(invoices, invoice)
		}
		return invoices, nil
	})
}

// Windows returns the adaptive windows of the local days in the range.
func (r *Run) Windows(ctx context.Context) ([]query.Window, error) {
	return each(ctx, r.accounts, func(ctx context.Context, a account) (shown []query.Window, err error) {
		keys, err := r.backend.Store.Keys(ctx, timeline.Always, a.Account.Name)
		if err != nil {
			return nil, err
		}
		resources := a.Account.LimitedResources(a.span)
		for _, key := range keys {
			resources = append(resources, key.Resource)
		}
		slices.Sort(resources)
		for _, resource := range slices.Compact(resources) {
			key := store.Key{Account: a.Account.Name, Resource: resource}
			windows, err := r.backend.Usage.Windows(ctx, a.view, key, a.span)
			if err != nil {
				return nil, err
			}
			for _, w := range windows {
				shown = append(shown, query.NewWindow(key, w))
			}
		}
		return shown, nil
	})
}
