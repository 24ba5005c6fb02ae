package meter

import (
	"context"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// flushBytes bounds the sums or windows held before an insert.
const flushBytes = 16 << 20

// fold brings the sums and windows up to one sequence and one catalog version.
type fold struct {
	*shift
	terms *backend.Terms
	view  query.View
	// since is the sequence of the fold before.
	since   uint64
	hasWork bool

	blocks store.BlockBatch
	// days is where windows must be cut again.
	days stale
}

// sums computes the stale blocks, then those that doing so shows to be stale
// too, then the metrics of the units of work that either touched.
func (f *fold) sums(ctx context.Context, marked stale) error {
	knockOn := stale{}
	metrics := stale{}
	if err := f.sumAll(ctx, marked, knockOn); err != nil {
		return err
	}
	if err := f.sumAll(ctx, knockOn, stale{}); err != nil {
		return err
	}
	if err := f.settleUnits(ctx, metrics, marked, knockOn); err != nil {
		return err
	}
	if err := f.sumAll(ctx, metrics, stale{}); err != nil {
		return err
	}
	return f.Store.InsertBlocks(ctx, &f.blocks)
}

func (f *fold) sumAll(ctx context.Context, marked, follow stale) error {
	for _, j := range marked.jobs(f.view.HorizonMs) {
		if err := f.sum(ctx, j, marked, follow); err != nil {
			return err
		}
	}
	return nil
}

func (f *fold) sum(ctx context.Context, j job, marked, follow stale) error {
	resource := query.Resource(f.terms.Catalog, j.resource)
	shape := query.Shape(f.terms.Catalog, j.resource)
	accounts := j.accounts()
	err := f.view.Resolve(
		ctx,
		query.Scope{Resource: j.resource, Accounts: accounts, Span: j.span},
		func(account string) query.Listener {
			key := store.Key{Account: account, Resource: j.resource}
			span := j.spans[account]
			if resource.Kind == catalog.Counter {
				span.End = j.span.End // the next reading may be anywhere up to there
			}
			return &blocker{
				Groups: aggregate.NewGroups(
					resource.Kind,
					span,
					f.terms.Catalog.StepMs,
				),
				fold:    f,
				key:     key,
				shape:   shape,
				span:    span,
				counter: resource.Kind == catalog.Counter,
				marked:  *marked[key],
				follow:  follow,
				counts:  map[int64]*blockCounts{},
				flush:   func() error { return f.Store.InsertBlocks(ctx, &f.blocks) },
			}
		},
	)
	if err != nil || resource.Kind != catalog.Counter {
		return err
	}
	// A new reading changes the rise of the one after it.
	later, err := f.Store.ReadAfter(
		ctx,
		store.Selection{Resource: j.resource, Accounts: accounts, Span: j.span, Through: f.view.Through},
		f.since,
	)
	for _, next := range later {
		follow.mark(
			store.Key{Account: next.Account, Resource: j.resource},
			timeline.Span{Start: next.Ms, End: next.Ms + 1},
		)
	}
	return err
}

// blocker turns one account's readings into blocks.
type blocker struct {
	*aggregate.Groups
	fold    *fold
	key     store.Key
	shape   uint64
	span    timeline.Span
	counter bool
	marked  timeline.Set
	follow  stale
	flush   func() error

	counts map[int64]*blockCounts
	recent *blockCounts
}

type blockCounts struct {
	timeline.Span
	records, superseded uint64
}

func (b *blocker) countsAt(atMs int64) *blockCounts {
	if b.recent == nil || !b.recent.Contains(atMs) {
		startMs := timeline.Floor(atMs, aggregate.BlockMs)
		b.recent = b.counts[startMs]
		if b.recent == nil {
			b.recent = &blockCounts{Span: timeline.Span{Start: startMs, End: startMs + aggregate.BlockMs}}
			b.counts[startMs] = b.recent
		}
	}
	return b.recent
}

func (b *blocker) Label(row *aggregate.Row) int { return b.Of(row.Cloud, row.User) }

func (b *blocker) Count(reading *aggregate.Reading) {
	b.countsAt(reading.Start).records++
	b.Groups.Count(reading)
}

func (b *blocker) Supersede(timeMs int64) { b.countsAt(timeMs).superseded++ }

// Cut follows up a new record that ends a long level: all the rest of that level is gone.
func (b *blocker) Cut(position uint64, span timeline.Span) {
	if store.Sequence(position) > b.fold.since && b.span.Contains(span.Start) && !b.marked.Covers(span) {
		b.follow.mark(b.key, span)
	}
}

func (b *blocker) Done() error {
	f := b.fold
	groups := b.Result()
	total := timeline.Total(groups)
	stepMs := f.terms.Catalog.StepMs
	frozen := f.terms.Seal(b.key.Account).Frozen()
	block := store.Block{Account: b.key.Account, Resource: b.key.Resource, Shape: b.shape, Version: f.view.Through}
	for block.StartMs = b.span.Start; block.StartMs < b.span.End; block.StartMs += aggregate.BlockMs {
		counts := b.counts[block.StartMs]
		if !b.marked.Contains(block.StartMs) && (!b.counter || counts == nil) || frozen.Contains(block.StartMs) {
			continue
		}
		block.Records = 0
		block.Superseded = 0
		if counts != nil {
			block.Records = counts.records
			block.Superseded = counts.superseded
		}
		block.Total = aggregate.PackSteps(block.Total[:0], total, block.StartMs, stepMs)
		block.Parts = aggregate.PackParts(block.Parts[:0], groups, block.StartMs, stepMs)
		f.blocks.Add(&block)
		f.days.mark(b.key, timeline.Span{Start: block.StartMs, End: block.StartMs + aggregate.BlockMs})
	}
	if f.blocks.Bytes() < flushBytes {
		return nil
	}
	return b.flush()
}
