package meter

import (
	"context"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// A batch is inserted when it is this large. ClickHouse pays for each insert again in merges, so fewer is faster.
const (
	batchRecords = 200_000
	batchBytes   = 16 << 20
)

// batch is what one insert stores, and what that makes stale.
type batch struct {
	// The batch holds the messages after this sequence, up to changes.through.
	after uint64
	changes
	bytes int

	records store.RecordBatch
	ids     store.IDBatch
	seen    seenIDs
	// unnamed holds, for each key, the span of the times of its records that have no id.
	unnamed   map[store.Key]timeline.Span
	staged    store.StagedBatch
	conflicts store.ConflictBatch
	// correction, if set, is carried out after the records are stored.
	correction *correction
	// reload lists the levels whose present value must be read from ClickHouse once the batch is stored.
	reload map[store.Key]bool
}

func (b *batch) reset(after uint64) {
	b.after = after
	b.changes = newChanges(after)
	b.bytes = 0
	b.records.Reset()
	b.ids.Reset()
	b.seen.reset()
	b.unnamed = map[store.Key]timeline.Span{}
	b.correction = nil
	b.reload = map[store.Key]bool{}
}

func (b *batch) empty() bool { return b.through == b.after }

func (b *batch) full() bool { return b.records.Len() >= batchRecords || b.bytes >= batchBytes }

// batchExchange passes two batches back and forth: the intake fills one while the writer stores the other.
type batchExchange struct {
	// open is being filled, and previous was handed over last. Only the intake uses these two fields.
	open, previous *batch
	filled, stored chan *batch
}

func newBatchExchange(after uint64) *batchExchange {
	e := &batchExchange{open: &batch{}, previous: &batch{}, filled: make(chan *batch, 1), stored: make(chan *batch, 1)}
	e.open.reset(after)
	e.stored <- e.previous
	return e
}

func (e *batchExchange) writerBusy() bool { return len(e.stored) == 0 }

// flush hands the open batch over, and waits until the writer has stored it.
func (e *batchExchange) flush(ctx context.Context) error {
	if err := e.handOver(ctx); err != nil {
		return err
	}
	select {
	case stored := <-e.stored:
		e.stored <- stored
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// handOver gives the open batch to the writer, once it has stored the previous one.
func (e *batchExchange) handOver(ctx context.Context) error {
	select {
	case free := <-e.stored:
		free.reset(e.open.through)
		e.filled <- e.open
		e.previous = e.open
		e.open = free
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
