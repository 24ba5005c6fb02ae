package meter

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const (
	// A batch is inserted when it is this large, or this old. ClickHouse pays
	// for each insert again in merges, so fewer is faster.
	batchRecords = 200_000
	batchBytes   = 16 << 20
	batchLinger  = 600 * time.Millisecond
	writerPoll   = 2 * time.Millisecond

	// busyRecords is the size of batch that shows a heavy load.
	busyRecords = 20_000

	// roundRecords is how many records share one look-up of ids.
	roundRecords = 20_000

	queuedMessages = 4096
	queuedBytes    = 8 << 20
)

// batch is what one insert stores, and what that makes stale.
type batch struct {
	records store.RecordBatch
	ids     store.IDBatch
	seen    seen
	// voids are carried out after the records are stored.
	voids []void
	// reread lists levels whose present value only ClickHouse can settle.
	reread map[store.Key]bool
	// The batch holds the messages after sequence from, up to that in changes.
	from uint64
	changes
	bytes int
}

type void struct {
	filter     store.RecordFilter
	correction string
	sequence   uint64
}

func (b *batch) reset(from uint64) {
	b.records.Reset()
	b.ids.Reset()
	b.seen.reset()
	b.voids = nil
	b.reread = map[store.Key]bool{}
	b.from = from
	b.changes = newChanges(from)
	b.bytes = 0
}

func (b *batch) full() bool { return b.records.Len() >= batchRecords || b.bytes >= batchBytes }

// intake turns messages into batches. It fills one while the writer stores the other.
type intake struct {
	*shift
	messages chan bus.Intake
	queued   *semaphore.Weighted
	hurry    backend.Wakeup

	open, other *batch
	toWrite     chan *batch
	written     chan *batch

	ids   *ids
	round round
}

func newIntake(s *shift, from uint64) *intake {
	in := &intake{
		shift:    s,
		messages: make(chan bus.Intake, queuedMessages),
		queued:   semaphore.NewWeighted(queuedBytes),
		hurry:    backend.NewWakeup(),
		open:     &batch{},
		other:    &batch{},
		toWrite:  make(chan *batch, 1),
		written:  make(chan *batch, 1),
		ids:      newIDs(s),
	}
	in.open.reset(from)
	in.written <- in.other
	return in
}

func weight(message bus.Intake) int64 { return int64(min(len(message.Data), queuedBytes)) }

func (in *intake) read(ctx context.Context) error {
	return in.Bus.Consume(ctx, in.partitions, in.stored.Load(), func(message bus.Intake) error {
		if err := in.queued.Acquire(ctx, weight(message)); err != nil {
			return err
		}
		select {
		case in.messages <- message:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	})
}

func (in *intake) run(ctx context.Context) error {
	linger := time.NewTimer(batchLinger)
	defer linger.Stop()
	for {
		due := false
		select {
		case message := <-in.messages:
			if in.open.through == in.open.from {
				linger.Reset(batchLinger)
				in.open.catalogs[in.Terms().Version] = true
			}
			if err := in.take(ctx, message); err != nil {
				return err
			}
		case <-linger.C:
			due = true
		case <-in.hurry:
		case <-ctx.Done():
			return ctx.Err()
		}
		awaited := in.awaited.Load()
		due = due || in.open.full() || in.open.from < awaited && !in.open.behind
		switch {
		case !due || in.open.through == in.open.from:
		case len(in.written) == 0 && !in.open.full():
			// Waiting for the writer would hold up the alerts of whatever comes next.
			linger.Reset(writerPoll)
		default:
			if err := in.handOver(ctx); err != nil {
				return err
			}
		}
	}
}

// take handles a message, and those queued behind it, as one round.
func (in *intake) take(ctx context.Context, message bus.Intake) error {
	in.round.reset()
	for {
		in.queued.Release(weight(message))
		if message.Partition == bus.Shared || in.unread(message.Partition, message.Sequence) {
			if err := in.decode(ctx, &message); err != nil {
				return err
			}
		}
		in.open.through, in.open.behind = message.Sequence, message.Pending > 0
		in.open.bytes += len(message.Data)
		// A correction ends a round, since it adds ids that the look-up doesn't foresee.
		if len(in.messages) == 0 || message.Kind == bus.Control || len(in.round.entries) >= roundRecords ||
			in.open.full() {
			return in.finishRound(ctx)
		}
		message = <-in.messages
	}
}

// unread reports whether a partition is this shift's, and had not passed a message when it began.
func (in *intake) unread(partition int, sequence uint64) bool {
	progress, owned := in.began[partition]
	return owned && sequence > progress.Data.Sequence
}

func (in *intake) handOver(ctx context.Context) error {
	select {
	case free := <-in.written:
		free.reset(in.open.through)
		in.toWrite <- in.open
		in.open, in.other = free, in.open
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
