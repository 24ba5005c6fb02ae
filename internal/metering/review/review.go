// Package review looks for what is wrong with stored usage, and compares usage with it before that is sent.
package review

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/warning"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	// defaultBudget is how many records one review reads.
	defaultBudget = 100_000
	// maxKeys is how many accounts' resources share the budget, where it doesn't cover them all.
	maxKeys = 50
	// atOnce bounds the reviews and comparisons that run, so that they leave connections for the meter.
	atOnce = 2
)

// Reviewer reads a deployment's records, as far as the meters have stored them.
type Reviewer struct {
	Store *store.Store
	Terms *terms.Registry
	Usage *query.Reader
	Now   func() time.Time
	// Budget, unless 0, replaces defaultBudget.
	Budget uint64

	running *semaphore.Weighted
}

// New returns a Reviewer with the default budget.
func New(s *store.Store, registry *terms.Registry, reader *query.Reader, now func() time.Time) *Reviewer {
	return &Reviewer{Store: s, Terms: registry, Usage: reader, Now: now, running: semaphore.NewWeighted(atOnce)}
}

// enter waits for a turn, which leave ends.
func (r *Reviewer) enter(ctx context.Context) error {
	if err := r.running.Acquire(ctx, 1); err != nil {
		return fmt.Errorf("wait for other checks of the usage: %w", err)
	}
	return nil
}

func (r *Reviewer) leave() { r.running.Release(1) }

// Review is what looks wrong with stored usage.
type Review struct {
	Warnings []warning.Warning `json:"warnings"`
	Examined uint64            `json:"examined" doc:"How many records were read"`
	Sampled  bool              `json:"sampled,omitempty" doc:"They were a sample, so only repeated ids are counted in full"`
}

// Review examines the records in a span: one account's, or with none, the whole deployment's.
func (r *Reviewer) Review(ctx context.Context, account string, span timeline.Span) (Review, error) {
	var review Review
	if err := r.enter(ctx); err != nil {
		return review, err
	}
	defer r.leave()
	c := r.Terms.Current().Catalog
	keys, err := r.keys(ctx, c, account, span)
	if err != nil {
		return review, err
	}
	var total uint64
	for _, key := range keys {
		total += key.Records
	}
	budget := cmp.Or(r.Budget, defaultBudget)
	review.Sampled = total > budget
	inspector := warning.NewInspector(warning.Options{
		Catalog: c,
		Whole:   account == "" && !review.Sampled,
		NowMs:   min(r.Now().UnixMilli(), span.End),
	})
	examine := func(filter store.RecordFilter, thin store.Thinning) error {
		records, err := r.Store.SampleRecords(ctx, filter, thin)
		review.Examined += uint64(len(records))
		for _, stored := range slices.Backward(records) {
			record := stored.Record()
			inspector.Add(&record, warning.Place{Input: store.Sequence(stored.Position)})
		}
		return err
	}
	filter := store.RecordFilter{Account: account, FromMs: span.Start, ToMs: max(1, span.End)}
	if review.Sampled {
		err = examineLatest(c, keys, filter, budget, examine)
	} else {
		err = examine(filter, store.Thinning{Limit: budget})
	}
	if err != nil {
		return review, fmt.Errorf("read the records: %w", err)
	}
	if account == "" {
		for _, key := range keys {
			inspector.AddAccount(key.Account)
		}
	}
	repeats, err := r.RepeatedIDs(ctx, filter)
	review.Warnings = warning.Merge(inspector.Warnings(), repeats)
	return review, err
}

// keys counts the records of each account and resource from the sums, superseded ones too, the latest used first.
func (r *Reviewer) keys(
	ctx context.Context, c *catalog.Catalog, account string, span timeline.Span,
) ([]store.BlockSummary, error) {
	var accounts []string
	if account != "" {
		accounts = []string{account}
	}
	keys, err := r.Store.SummarizeBlocks(ctx, span.Widen(aggregate.BlockMs), nil, accounts...)
	if err != nil {
		return nil, fmt.Errorf("count the records: %w", err)
	}
	keys = slices.DeleteFunc(keys, func(key store.BlockSummary) bool {
		return key.Records == 0 || key.ConfigHash != query.ConfigHash(c, key.Resource)
	})
	for i := range keys {
		keys[i].Records += keys[i].Superseded
	}
	slices.SortStableFunc(keys, func(a, b store.BlockSummary) int { return cmp.Compare(b.LastMs, a.LastMs) })
	return keys, nil
}

// examineLatest shares a budget among the first keys. One account's sample is spread over the filter's span.
// The deployment's is of the latest records, since spreading it would read all of history.
func examineLatest(
	c *catalog.Catalog,
	keys []store.BlockSummary,
	filter store.RecordFilter,
	budget uint64,
	examine func(store.RecordFilter, store.Thinning) error,
) error {
	spread := filter.Account != ""
	keys = keys[:min(len(keys), maxKeys)]
	share := max(1, budget/uint64(len(keys)))
	for _, key := range keys {
		thin := store.Thinning{Limit: share, ByTime: query.Resource(c, key.Resource).Kind == catalog.Amount}
		if spread {
			thin.OneIn = (key.Records + share - 1) / share
		}
		filter.Account = key.Account
		filter.Resource = key.Resource
		if err := examine(filter, thin); err != nil {
			return err
		}
	}
	return nil
}

// RepeatedIDs warns of the records of a filter's account and times that the meters dropped, and that were no retries.
func (r *Reviewer) RepeatedIDs(ctx context.Context, filter store.RecordFilter) ([]warning.Warning, error) {
	counts, err := r.Store.CountConflicts(ctx, filter)
	if err != nil {
		return nil, fmt.Errorf("count the repeated ids: %w", err)
	}
	var warnings []warning.Warning
	for _, count := range counts {
		first := usage.Record{Account: count.Account, TimeMs: count.TimeMs, Quantity: count.Quantity}
		w := warning.ForRepeatedIDs(count.Resource, fmt.Sprintf("%s has the id %q", warning.Describe(&first), count.ID))
		w.Count = count.Records
		warnings = append(warnings, w)
	}
	return warnings, nil
}
