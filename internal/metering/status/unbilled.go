package status

import (
	"context"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// Unbilled is stored usage that no subscription or price covers.
type Unbilled struct {
	Account  string `json:"account"`
	Resource string `json:"resource"`
	Records  uint64 `json:"records"`
	Reason   string `json:"reason"`
}

type summedRecords struct {
	inEffect, superseded uint64
	unbilled             []Unbilled
}

// countSummed counts the records in the sums that are complete up to each partition's checkpoint.
func (r *Reporter) countSummed(
	ctx context.Context,
	current *terms.Snapshot,
	checkpoints []query.Checkpoint,
) (summedRecords, error) {
	c := summedRecords{unbilled: []Unbilled{}}
	var pruned store.Exclusions
	pruned, c.inEffect, c.superseded = current.Pruned()
	summaries, err := r.Store.SummarizeBlocks(ctx, timeline.Always, pruned)
	if err != nil {
		return c, err
	}
	for _, summary := range summaries {
		view, err := r.Usage.ViewAt(ctx, checkpoints[r.Bus.Partition(summary.Account)])
		if err != nil {
			return c, err
		}
		if view.Summed == nil {
			view.Summed = current.Catalog
		}
		if summary.ConfigHash != query.ConfigHash(view.Summed, summary.Resource) ||
			query.Resource(view.Summed, summary.Resource).Kind == catalog.Work {
			continue
		}
		c.inEffect = c.inEffect + summary.Records
		c.superseded = c.superseded + summary.Superseded
		unbilled, err := r.unbilled(ctx, view.Under(current.Catalog), summary)
		if err != nil {
			return c, err
		}
		left := summary.Records
		for _, entry := range unbilled {
			entry.Account = summary.Account
			entry.Resource = summary.Resource
			entry.Records = min(entry.Records, left)
			if entry.Records > 0 {
				c.unbilled = append(c.unbilled, entry)
				left = left - entry.Records
			}
		}
	}
	return c, nil
}

func (r *Reporter) unbilled(ctx context.Context, view query.View, summary store.BlockSummary) ([]Unbilled, error) {
	account, covered := view.Catalog.Account(summary.Account)
	switch {
	case summary.Records == 0:
		return nil, nil
	case !covered:
		return []Unbilled{{Records: summary.Records, Reason: "the catalog has no such account"}}, nil
	case view.Catalog.Resources[summary.Resource] == nil:
		return []Unbilled{{Records: summary.Records, Reason: "the catalog no longer has the resource"}}, nil
	}
	held := timeline.Span{Start: summary.FirstMs, End: summary.LastMs + aggregate.BlockMs}
	before, err := r.countInEffect(ctx, view, summary, held.Clip(timeline.Span{End: account.Subscription.Start}))
	if err != nil {
		return nil, err
	}
	after, err := r.countInEffect(
		ctx,
		view,
		summary,
		held.Clip(timeline.Span{Start: account.Subscription.End, End: timeline.Forever}),
	)
	if err != nil {
		return nil, err
	}
	unbilled := []Unbilled{
		{Records: before, Reason: "before the subscription's start"},
		{Records: after, Reason: "after the subscription's end"},
	}
	for _, phase := range account.PhasesIn(held.Clip(account.Subscription)) {
		if !slices.ContainsFunc(
			phase.Plan.Charges,
			func(c *catalog.Charge) bool { return c.ByImage && c.Resource.Name == summary.Resource },
		) {
			continue
		}
		versions, err := r.Store.CountImages(
			ctx,
			store.RecordFilter{
				Account:  summary.Account,
				Resource: summary.Resource,
				FromMs:   phase.Start,
				ToMs:     phase.End,
			},
		)
		if err != nil {
			return nil, err
		}
		for _, used := range versions {
			if image := view.Catalog.Images[used.Image]; image == nil || image.Versions[used.Version].Name == "" {
				unbilled = append(
					unbilled,
					Unbilled{
						Records: used.Records,
						Reason:  "no price for the image version " + used.Image + ":" + used.Version,
					},
				)
			}
		}
	}
	return unbilled, nil
}

// countInEffect counts the records in effect that are dated in a span, reading records only where it cuts a block.
func (r *Reporter) countInEffect(
	ctx context.Context,
	view query.View,
	summary store.BlockSummary,
	span timeline.Span,
) (uint64, error) {
	if span.Empty() {
		return 0, nil
	}
	counter := &recordCounter{}
	blocks := timeline.Span{Start: min(timeline.Ceil(span.Start, aggregate.BlockMs), span.End)}
	blocks.End = max(blocks.Start, timeline.Floor(span.End, aggregate.BlockMs))
	inside, err := r.Store.SummarizeBlocks(ctx, blocks, nil, summary.Account)
	for _, part := range inside {
		if part.Resource == summary.Resource && part.ConfigHash == summary.ConfigHash {
			counter.count += part.Records
		}
	}
	for _, edge := range []timeline.Span{{Start: span.Start, End: blocks.Start}, {Start: blocks.End, End: span.End}} {
		counter.span = edge
		if err == nil && !edge.Empty() {
			scope := query.Scope{Resource: summary.Resource, Accounts: []string{summary.Account}, Span: edge}
			err = view.Resolve(ctx, scope, func(string) query.Listener { return counter })
		}
	}
	return counter.count, err
}

type recordCounter struct {
	aggregate.Discard
	span  timeline.Span
	count uint64
}

func (*recordCounter) Label(*aggregate.Row) int { return 0 }
func (*recordCounter) Done() error              { return nil }

func (c *recordCounter) Count(reading *aggregate.Reading) {
	if c.span.Contains(reading.Start) {
		c.count++
	}
}
