package meter

import (
	"context"
	"time"

	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const trimInterval = 2 * time.Second

// trimStream keeps dropping from the usage stream what every partition's
// checkpoint has passed, and gives the room first to the messages that were parked for lack of it.
func (m *meter) trimStream(ctx context.Context) error {
	for bus.Sleep(ctx, trimInterval) == nil {
		err := m.trimOnce(ctx)
		if err == nil {
			err = m.bus.Unpark(ctx)
		}
		if err != nil && ctx.Err() == nil {
			m.log.Warn("could not trim the usage stream", "error", err)
		}
	}
	return nil
}

func (m *meter) trimOnce(ctx context.Context) error {
	stream, err := m.bus.UsageState(ctx)
	if err != nil || stream.State.Msgs == 0 {
		return err
	}
	keepFrom := stream.State.LastSeq + 1
	for partition := range m.bus.OverflowPartition() + 1 {
		checkpoint, err := query.ReadCheckpoint(ctx, m.bus, partition)
		if err != nil {
			return err
		}
		next, err := m.bus.Next(ctx, partition, checkpoint.Data.Sequence)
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
	// From here on the database has the only copy.
	if err := m.guard.Witness(ctx); err != nil {
		return err
	}
	return m.bus.Trim(ctx, keepFrom)
}
