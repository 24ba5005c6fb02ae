package meter

import (
	"context"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

func (in *intake) write(ctx context.Context) error {
	for {
		select {
		case b := <-in.toWrite:
			if err := in.store(ctx, b); err != nil {
				return err
			}
			in.written <- b
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (in *intake) store(ctx context.Context, b *batch) error {
	started := time.Now()
	if err := in.checkGap(ctx, b.from); err != nil {
		return err
	}
	if err := in.Store.InsertRecords(ctx, &b.records); err != nil {
		return err
	}
	if err := in.Store.InsertIDs(ctx, &b.ids); err != nil {
		return err
	}
	for _, v := range b.voids {
		if err := in.void(ctx, b, v); err != nil {
			return err
		}
	}
	b.hasWork = b.records.HasWork()
	b.busy = b.records.Len() >= busyRecords
	in.stored.Store(b.through)
	in.folder.add(b.changes)
	in.watcher.reread(b.reread)
	in.metrics.stored.Add(float64(b.records.Len()))
	in.metrics.inserts.Observe(time.Since(started).Seconds())
	return nil
}

// checkGap fails if messages after a sequence were trimmed before this meter,
// paused or cut off, could read them. It would take their ids for new ones.
func (s *shift) checkGap(ctx context.Context, after uint64) error {
	stream, err := s.Bus.UsageState(ctx)
	if err != nil || stream.State.FirstSeq <= after+1 {
		return err
	}
	for _, partition := range s.partitions {
		if err := s.checkLead(ctx, partition, func() uint64 { return after }); err != nil {
			return err
		}
	}
	return nil
}

func (in *intake) void(ctx context.Context, b *batch, v void) error {
	voided, err := in.Store.Void(ctx, v.filter, v.correction, v.sequence)
	for _, extent := range voided {
		key := store.Key{Account: extent.Account, Resource: extent.Resource}
		resource := query.Resource(in.Terms().Catalog, key.Resource)
		if resource.Kind == catalog.Level {
			// A voided level may have been long itself, or have cut a long one short.
			others, err := in.Store.Extents(ctx, extent.FirstMs, key.Account)
			if err != nil {
				return err
			}
			for _, other := range others {
				if other.Resource == key.Resource {
					extent.EndMs = other.EndMs
				}
			}
			b.reread[key] = true
		}
		b.stale.mark(key, query.Reach(resource, extent))
	}
	return err
}
