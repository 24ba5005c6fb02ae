package meter

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

// busyRecords is the size of batch that shows a heavy load.
const busyRecords = 20_000

// writer is the stage that stores batches.
type writer struct {
	bus   *bus.Bus
	store *store.Store

	metrics    *metrics
	assignment *partitions.Assignment
	watermarks *partitions.Watermarks

	corrector *corrector
	batches   *batchExchange
	backlog   *backlog
	active    *activeKeys
}

func (w *writer) run(ctx context.Context) error {
	if err := w.corrector.load(ctx); err != nil {
		return fmt.Errorf("find the withdrawn records: %w", err)
	}
	for {
		select {
		case b := <-w.batches.filled:
			if err := w.write(ctx, b); err != nil {
				return err
			}
			w.batches.stored <- b
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (w *writer) write(ctx context.Context, b *batch) error {
	started := time.Now()
	if err := w.checkGap(ctx, b.after); err != nil {
		return err
	}
	// The mark shows a stream that is later put back to before these records. It is stored beside them to save time.
	var group errgroup.Group
	group.Go(func() error { return w.store.InsertRecords(ctx, &b.records) })
	group.Go(func() error {
		reached := store.Mark{Sequence: b.through, TimeNs: b.throughNs}
		return w.store.RaiseMarks(ctx, store.Marks{consistency.StreamMark(bus.Usage): reached})
	})
	if err := group.Wait(); err != nil {
		return fmt.Errorf("store records: %w", err)
	}
	if err := w.store.InsertIDs(ctx, &b.ids); err != nil {
		return fmt.Errorf("store ids: %w", err)
	}
	if err := w.store.InsertConflicts(ctx, &b.conflicts); err != nil {
		return fmt.Errorf("store the records that conflict with earlier ones: %w", err)
	}
	if err := w.store.InsertStaged(ctx, &b.staged); err != nil {
		return fmt.Errorf("stage the records of corrections: %w", err)
	}
	if err := w.corrector.voidResent(ctx, b); err != nil {
		return fmt.Errorf("look for copies of withdrawn records: %w", err)
	}
	b.hasWork = b.records.HasWork()
	if b.correction != nil {
		if err := w.corrector.apply(ctx, b); err != nil {
			return fmt.Errorf("carry out correction %s: %w", b.correction.id, err)
		}
	}
	b.busy = b.records.Len() >= busyRecords
	w.watermarks.Stored.Store(b.through)
	w.backlog.add(b.changes)
	w.active.requestReload(b.reload)
	w.metrics.stored.Add(float64(b.records.Len()))
	w.metrics.inserts.Observe(time.Since(started).Seconds())
	return nil
}

// checkGap fails if messages after a sequence were trimmed before this meter could read them, as can
// happen while it is paused or cut off. It would take their ids for new ones.
func (w *writer) checkGap(ctx context.Context, after uint64) error {
	stream, err := w.bus.UsageState(ctx)
	if err != nil || stream.State.FirstSeq <= after+1 {
		return err
	}
	for _, partition := range w.assignment.Numbers {
		if err := w.assignment.CheckLead(ctx, partition, func() uint64 { return after }); err != nil {
			return err
		}
	}
	return nil
}
