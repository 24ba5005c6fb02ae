package meter

import (
	"context"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/internal/platform/wakeup"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

const (
	// batchLinger is how old a batch may get before it is inserted, however small it is.
	batchLinger = 600 * time.Millisecond
	// writerPoll is how often a batch that is due looks whether the writer is free.
	writerPoll = 2 * time.Millisecond
	// roundRecords is how many records share one look-up of ids.
	roundRecords = 20_000
)

// intake is the stage that turns messages into batches.
type intake struct {
	bus        *bus.Bus
	terms      *terms.Registry
	submitter  *submit.Submitter
	now        func() time.Time
	metrics    *metrics
	assignment *partitions.Assignment
	watermarks *partitions.Watermarks

	queue messageQueue
	// flush is notified when a reader starts to wait.
	flush      wakeup.Signal
	ids        *idIndex
	rejections *rejections
	active     *activeKeys
	batches    *batchExchange

	round round
}

func (in *intake) run(ctx context.Context) error {
	linger := time.NewTimer(batchLinger)
	defer linger.Stop()
	for {
		open := in.batches.open
		due := false
		select {
		case message := <-in.queue.messages:
			if open.empty() {
				linger.Reset(batchLinger)
			}
			if err := in.readRound(ctx, message); err != nil {
				return err
			}
		case <-linger.C:
			due = true
		case <-in.flush:
		case <-ctx.Done():
			return ctx.Err()
		}
		awaited := open.after < in.watermarks.Awaited.Load() && !open.behind
		switch {
		case open.correction != nil:
			// Whether a later record is a repeat depends on the ids that the correction brings.
			if err := in.batches.flush(ctx); err != nil {
				return err
			}
		case open.empty(), !due && !awaited && !open.full():
		case in.batches.writerBusy() && !open.full():
			// Waiting for the writer would hold up the alerts of whatever comes next.
			linger.Reset(writerPoll)
		default:
			if err := in.batches.handOver(ctx); err != nil {
				return err
			}
		}
	}
}

// readRound handles a message, and those queued behind it, as one round.
func (in *intake) readRound(ctx context.Context, message bus.Intake) error {
	in.round.reset()
	open := in.batches.open
	for {
		in.queue.release(message)
		if message.Partition == bus.Shared || in.assignment.Unread(message.Partition, message.Sequence) {
			if err := in.decode(ctx, &message); err != nil {
				return fmt.Errorf("read usage message %d: %w", message.Sequence, err)
			}
		}
		open.through = message.Sequence
		open.throughNs = message.Time.UnixNano()
		open.behind = message.Pending > 0
		open.bytes += len(message.Data)
		full := len(in.round.entries) >= roundRecords || open.full()
		if full || len(in.queue.messages) == 0 || open.correction != nil {
			return in.finishRound(ctx)
		}
		message = <-in.queue.messages
	}
}
