package meter

import (
	"context"
	"log/slog"
	"time"

	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const trimInterval = 2 * time.Second

// trimStream keeps dropping from the usage stream what every partition's checkpoint has passed.
func trimStream(ctx context.Context, b *bus.Bus, log *slog.Logger) error {
	for bus.Sleep(ctx, trimInterval) == nil {
		if err := trimOnce(ctx, b); err != nil && ctx.Err() == nil {
			log.Warn("could not trim the usage stream", "error", err)
		}
	}
	return ctx.Err()
}

func trimOnce(ctx context.Context, b *bus.Bus) error {
	stream, err := b.UsageState(ctx)
	if err != nil || stream.State.Msgs == 0 {
		return err
	}
	keepFrom := stream.State.LastSeq + 1
	for partition := range b.OverflowPartition() + 1 {
		checkpoint, err := query.ReadCheckpoint(ctx, b, partition)
		if err != nil {
			return err
		}
		next, err := b.Next(ctx, partition, checkpoint.Data.Sequence)
		if err != nil {
			return err
		}
		if next.Sequence != 0 {
			keepFrom = min(keepFrom, next.Sequence)
		}
	}
	if keepFrom <= stream.State.FirstSeq {
		return nil
	}
	return b.Trim(ctx, keepFrom)
}
