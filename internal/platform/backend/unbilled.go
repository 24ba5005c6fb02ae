package backend

import (
	"context"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Unbilled is stored usage that no subscription or price covers.
type Unbilled struct {
	Account  string `json:"account"`
	Resource string `json:"resource"`
	Records  uint64 `json:"records"`
	Reason   string `json:"reason"`
}

type census struct {
	standing, superseded uint64
	unbilled             []Unbilled
}

// census counts the records in the sums that each partition's progress vouches for.
func (b *Backend) census(ctx context.Context, terms *Terms, progress []Progress) (census, error) {
	c := census{unbilled: []Unbilled{}}
	var frozen store.Exclusions
	frozen, c.standing, c.superseded = terms.Frozen()
	holdings, err := b.Store.Holdings(ctx, timeline.Always, frozen)
	if err != nil {
		return c, err
	}
	for _, holding := range holdings {
		view, err := b.view(ctx, progress[b.Bus.Partition(holding.Account)])
		if err != nil {
			return c, err
		}
		if view.Summed == nil {
			view.Summed = terms.Catalog
		}
		if holding.Shape != query.Shape(view.Summed, holding.Resource) ||
			query.Resource(view.Summed, holding.Resource).Kind == catalog.Work {
			continue
		}
		c.standing = c.standing + holding.Records
		c.superseded = c.superseded + holding.Superseded
		unbilled, err := b.unbilled(ctx, view.Under(terms.Catalog), holding)
		if err != nil {
			return c, err
		}
		left := holding.Records
		for _, entry := range unbilled {
			entry.Account = holding.Account
			entry.Resource = holding.Resource
			entry.Records = min(entry.Records, left)
			if entry.Records > 0 {
				c.unbilled = append(c.unbilled, entry)
				left = left - entry.Records
			}
		}
	}
	return c, nil
}

func (b *Backend) unbilled(ctx context.Context, view query.View, holding store.Holding) ([]Unbilled, error) {
	account, covered := view.Catalog.Account(holding.Account)
	switch {
	case holding.Records == 0:
		return nil, nil
	case !covered:
		return []Unbilled{{Records: holding.Records, Reason: "the catalog has no such account"}}, nil
	case view.Catalog.Resources[holding.Resource] == nil:
		return []Unbilled{{Records: holding.Records, Reason: "the catalog no longer has the resource"}}, nil
	}
	held := timeline.Span{Start: holding.FirstMs, End: holding.LastMs + aggregate.BlockMs}
	before, err := b.countStanding(ctx, view, holding, held.Clip(timeline.Span{End: account.Subscription.Start}))
	if err != nil {
		return nil, err
	}
	after, err := b.countStanding(
		ctx,
		view,
		holding,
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
			func(c *catalog.Charge) bool { return c.ByImage && c.Resource.Name == holding.Resource },
		) {
			continue
		}
		versions, err := b.Store.CountImages(
			ctx,
			store.RecordFilter{
				Account:  holding.Account,
				Resource: holding.Resource,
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

// countStanding counts the standing records dated in a span, reading records only where it cuts a block.
func (b *Backend) countStanding(
	ctx context.Context,
	view query.View,
	holding store.Holding,
	span timeline.Span,
) (uint64, error) {
	if span.Empty() {
		return 0, nil
	}
	counter := &standingCounter{}
	blocks := timeline.Span{Start: min(timeline.Ceil(span.Start, aggregate.BlockMs), span.End)}
	blocks.End = max(blocks.Start, timeline.Floor(span.End, aggregate.BlockMs))
	inside, err := b.Store.Holdings(ctx, blocks, nil, holding.Account)
	for _, part := range inside {
		if part.Resource == holding.Resource && part.Shape == holding.Shape {
			counter.count += part.Records
		}
	}
	for _, edge := range []timeline.Span{{Start: span.Start, End: blocks.Start}, {Start: blocks.End, End: span.End}} {
		counter.span = edge
		if err == nil && !edge.Empty() {
			scope := query.Scope{Resource: holding.Resource, Accounts: []string{holding.Account}, Span: edge}
			err = view.Resolve(ctx, scope, func(string) query.Listener { return counter })
		}
	}
	return counter.count, err
}

type standingCounter struct {
	aggregate.Discard
	span  timeline.Span
	count uint64
}

func (*standingCounter) Label(*aggregate.Row) int { return 0 }
func (*standingCounter) Done() error              { return nil }

func (c *standingCounter) Count(reading *aggregate.Reading) {
	if c.span.Contains(reading.Start) {
		c.count++
	}
}
