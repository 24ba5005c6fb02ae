package backup

import (
	"context"
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// resume has the meters start again after a message of the usage stream, and recompute every sum.
// A sum that was rewritten while a backup ran is missing from it. counts gives the records that left no rows.
func (svc *Service) resume(ctx context.Context, through store.Mark, counts query.Counts) error {
	// Ids may have been pruned since the horizon in these documents was stored.
	if _, err := svc.Terms.RaiseIDHorizon(ctx, svc.Now().UnixMilli()-terms.KeepIDsMs); err != nil {
		return err
	}
	current := svc.Terms.Current()
	pruned, inEffect, superseded := current.Pruned()
	stored, err := svc.Store.CountStored(ctx, pruned, through.Sequence)
	if err != nil {
		return err
	}
	counts.Received = counts.Rejected + counts.Repeated + stored + inEffect + superseded
	last, err := svc.Bus.LastSequence(ctx, bus.State)
	if err != nil {
		return err
	}
	marks := store.Marks{}
	for partition := range svc.Bus.OverflowPartition() + 1 {
		checkpoint := query.Checkpoint{
			Sequence:    through.Sequence,
			Catalog:     current.Version,
			SumsVersion: query.SumsVersion,
			Mark:        last,
			Counts:      counts,
		}
		if err := bus.Put(ctx, svc.Bus, query.CheckpointSubject(partition), checkpoint); err != nil {
			return fmt.Errorf("restore the checkpoints: %w", err)
		}
		marks[store.CheckpointMark(partition)] = store.Mark{Sequence: last}
		marks[store.SummedMark(partition)] = through
		counts = query.Counts{} // only their sum matters
	}
	if len(pruned) > 0 {
		marks[store.DeletedMark] = store.Mark{Sequence: last}
	}
	if err := bus.Put(ctx, svc.Bus, bus.PositionsKey.Subject(), consistency.Positions{Verified: last}); err != nil {
		return err
	}
	if err := svc.Store.ResetMarks(ctx, marks); err != nil {
		return err
	}
	return svc.recomputeAll(ctx, current.Catalog)
}

// recomputeAll has the meters sum every stored record again.
func (svc *Service) recomputeAll(ctx context.Context, c *catalog.Catalog) error {
	const spansPerMessage = 200
	extents, err := svc.Store.WeeklyExtents(ctx, 0)
	if err != nil {
		return fmt.Errorf("find the restored records: %w", err)
	}
	byPartition := make([][]terms.ResourceSpan, svc.Bus.Partitions)
	for _, extent := range extents {
		span := query.Affected(query.Resource(c, extent.Resource), extent)
		partition := svc.Bus.Partition(extent.Account)
		byPartition[partition] = append(byPartition[partition], terms.ResourceSpan{
			Account: extent.Account, Resource: extent.Resource, StartMs: span.Start, EndMs: span.End,
		})
	}
	for _, spans := range byPartition {
		for some := range slices.Chunk(spans, spansPerMessage) {
			if err := svc.Submitter.InstructOrPark(ctx, some[0].Account, submit.Control{Recompute: some}); err != nil {
				return fmt.Errorf("have the sums recomputed: %w", err)
			}
		}
	}
	return nil
}
