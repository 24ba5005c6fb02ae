package meter

import (
	"context"
	"log/slog"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// correction is a message that changes which records are in effect. It is always the last of its batch.
type correction struct {
	id       string
	sequence uint64
	// partitions are this meter's that the message is for, and that have yet to pass it.
	partitions []int

	void           *store.RecordFilter
	duplicatesOnly bool
	// commit, if set, picks the staged records that it brings. There must be at least minRecords in all partitions.
	commit     *store.Staged
	minRecords uint64
}

// corrector is the part of the writer that withdraws records and commits their replacements.
// Everything that it does is a function of the stream up to the correction, so doing it twice is harmless.
type corrector struct {
	bus   *bus.Bus
	store *store.Store
	terms *terms.Registry
	log   *slog.Logger
	ids   *idIndex

	// withdrawn holds, for each key that has withdrawn records, the span of their times.
	withdrawn map[store.Key]timeline.Span
}

func (c *corrector) load(ctx context.Context) error {
	extents, err := c.store.AllVoidedExtents(ctx)
	c.withdrawn = map[store.Key]timeline.Span{}
	c.noteWithdrawn(extents)
	return err
}

func (c *corrector) noteWithdrawn(extents []store.Extent) {
	for _, extent := range extents {
		times := timeline.Span{Start: extent.FirstMs, End: extent.LastMs + 1}
		c.withdrawn[extent.Key()] = c.withdrawn[extent.Key()].Hull(times)
	}
}

// voidResent withdraws the records of a stored batch that are copies of withdrawn ones. Nearly
// every batch is later than all that was ever withdrawn, and then this asks nothing of ClickHouse.
func (c *corrector) voidResent(ctx context.Context, b *batch) error {
	suspects := staleBlocks{}
	for key, times := range b.unnamed {
		if overlap := times.Clip(c.withdrawn[key]); !overlap.Empty() {
			suspects.mark(key, overlap)
			b.reload[key] = true
		}
	}
	for _, j := range suspects.hulls() {
		if err := c.store.VoidResent(ctx, j.resource, j.accounts(), j.span, b.after, b.through); err != nil {
			return err
		}
	}
	return nil
}

// apply carries out a batch's correction, and marks what that makes stale.
func (c *corrector) apply(ctx context.Context, b *batch) error {
	step := b.correction
	if step.commit != nil && step.minRecords > 0 {
		staged, err := c.store.CountStaged(ctx, *step.commit)
		if err != nil {
			return err
		}
		if staged < step.minRecords {
			// Withdrawing the old records without all the new ones would lose usage.
			c.log.Error("a correction was not carried out, because its staged records are gone",
				"correction", step.id, "staged", staged, "expected", step.minRecords)
			return nil
		}
	}
	accounts, err := c.withdraw(ctx, step)
	if err != nil {
		return err
	}
	added, err := c.commit(ctx, b)
	if err != nil {
		return err
	}
	for _, extent := range added {
		accounts = append(accounts, extent.Account)
	}
	if len(accounts) == 0 {
		return nil
	}
	slices.Sort(accounts)
	accounts = slices.Compact(accounts)
	voided, err := c.store.VoidedExtents(ctx, accounts, step.sequence)
	if err != nil {
		return err
	}
	c.noteWithdrawn(voided)
	return c.markStale(ctx, b, accounts, slices.Concat(added, voided))
}

// withdraw voids what a correction's filter picks, and returns the accounts that it looked at.
func (c *corrector) withdraw(ctx context.Context, step *correction) (accounts []string, err error) {
	if step.void == nil {
		return nil, nil
	}
	accounts = []string{step.void.Account}
	if step.void.Account == "" {
		accounts, err = c.store.AccountsOf(ctx, *step.void)
		if err != nil {
			return nil, err
		}
	}
	accounts = slices.DeleteFunc(accounts, func(account string) bool {
		return !slices.Contains(step.partitions, c.bus.Partition(account))
	})
	switch {
	case len(accounts) == 0:
		return nil, nil
	case step.duplicatesOnly:
		return accounts, c.store.VoidDuplicates(ctx, *step.void, accounts, step.id, step.sequence)
	}
	return accounts, c.store.Void(ctx, *step.void, accounts, step.id, step.sequence)
}

// commit brings in a correction's staged records, and returns their extents.
func (c *corrector) commit(ctx context.Context, b *batch) ([]store.Extent, error) {
	step := b.correction
	if step.commit == nil {
		return nil, nil
	}
	staged := *step.commit
	staged.Partitions = step.partitions
	counts, err := c.store.Commit(ctx, staged, step.sequence)
	if len(counts) == 0 {
		return nil, err
	}
	for _, count := range counts {
		b.count(int(count.Partition), query.Counts{Received: count.Records})
	}
	if err := c.store.ScanStagedIDs(ctx, staged, c.ids.add); err != nil {
		return nil, err
	}
	b.hasWork, err = c.store.HasWork(ctx)
	if err != nil {
		return nil, err
	}
	return c.store.StagedExtents(ctx, staged)
}

// markStale marks the blocks that depend on records which have come or gone.
func (c *corrector) markStale(ctx context.Context, b *batch, accounts []string, changed []store.Extent) error {
	current := c.terms.Current()
	b.catalogs[current.Version] = true
	levels := map[store.Key]timeline.Span{}
	var allLevels timeline.Span
	for _, extent := range changed {
		resource := query.Resource(current.Catalog, extent.Resource)
		b.stale.mark(extent.Key(), query.Affected(resource, extent))
		b.latestMs = max(b.latestMs, extent.LastMs)
		if resource.Kind == catalog.Level {
			times := timeline.Span{Start: extent.FirstMs, End: extent.LastMs + 1}
			levels[extent.Key()] = levels[extent.Key()].Hull(times)
			allLevels = allLevels.Hull(times)
			b.reload[extent.Key()] = true
		}
	}
	if len(levels) == 0 {
		return nil
	}
	// A level may have had a late end itself, or may cut short, or have cut short, another that has one.
	ending, err := c.store.EndingExtents(ctx, accounts, allLevels)
	for _, extent := range ending {
		if times, isChanged := levels[extent.Key()]; isChanged && extent.FirstMs < times.End {
			b.stale.mark(extent.Key(), timeline.Span{Start: max(extent.FirstMs, times.Start), End: extent.EndMs})
		}
	}
	return err
}
