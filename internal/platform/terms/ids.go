package terms

import (
	"context"
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// KeepIDsMs is how long after its arrival, and after its own time, a record's id is certain to be kept.
const KeepIDsMs = 36 * timeline.Day

// RaiseIDHorizon moves Snapshot.IDHorizonMs forward, and returns it. The meters may not have read it yet.
func (r *Registry) RaiseIDHorizon(ctx context.Context, atMs int64) (int64, error) {
	horizonMs, err := bus.Update(ctx, r.bus, bus.IDHorizonKey.Subject(), func(horizonMs *int64) error {
		*horizonMs = max(*horizonMs, atMs)
		return nil
	})
	if err != nil {
		return 0, fmt.Errorf("store the horizon of ids: %w", err)
	}
	return horizonMs, r.announce(ctx)
}

func (r *Registry) readIDHorizon(ctx context.Context, next *Snapshot) error {
	stored, err := bus.Last[int64](ctx, r.bus, bus.IDHorizonKey.Subject())
	next.IDHorizonMs = stored.Data
	next.seen.idHorizon = stored.Sequence
	return err
}
