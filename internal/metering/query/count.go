package query

import (
	"context"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// CountInEffect counts a key's records in effect that are dated in a span. The view's
// catalog must be the one of its sums. It reads records only where the span cuts a block.
func (v View) CountInEffect(ctx context.Context, key store.Key, span timeline.Span) (uint64, error) {
	if span.Empty() {
		return 0, nil
	}
	counter := &recordCounter{}
	blocks := timeline.Span{Start: min(timeline.Ceil(span.Start, aggregate.BlockMs), span.End)}
	blocks.End = max(blocks.Start, timeline.Floor(span.End, aggregate.BlockMs))
	summaries, err := v.Store.SummarizeBlocks(ctx, blocks, nil, key.Account)
	if err != nil {
		return 0, err
	}
	for _, summary := range summaries {
		if summary.Resource == key.Resource && summary.ConfigHash == ConfigHash(v.Catalog, key.Resource) {
			counter.count += summary.Records
		}
	}
	for _, edge := range []timeline.Span{{Start: span.Start, End: blocks.Start}, {Start: blocks.End, End: span.End}} {
		if edge.Empty() {
			continue
		}
		counter.span = edge
		scope := Scope{Resource: key.Resource, Accounts: []string{key.Account}, Span: edge}
		if err := v.Resolve(ctx, scope, func(string) Listener { return counter }); err != nil {
			return 0, err
		}
	}
	return counter.count, nil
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
