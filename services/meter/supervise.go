package meter

import (
	"context"
	"errors"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

// guardInterval is how often a session asks whether the streams and the clock are still sound.
const guardInterval = 250 * time.Millisecond

// endOnRefusal ends the session when the guard refuses. What the stages hold in memory is then no longer to be trusted.
func (m *meter) endOnRefusal(ctx context.Context) error {
	for bus.Sleep(ctx, guardInterval) == nil {
		if err := m.guard.AllowWrite(ctx); errors.Is(err, consistency.ErrRefused) {
			return err
		}
	}
	return nil
}

// isolated starts a watching stage again whenever it fails, so that no alert or report ever stops the intake.
// It only ends the session if another meter has taken its partitions further.
func (m *meter) isolated(name string, stage task) task {
	return func(ctx context.Context) error {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		var overtaken error
		bus.KeepRunning(ctx, m.log, name, func(ctx context.Context) error {
			err := stage(ctx)
			if errors.Is(err, partitions.ErrOvertaken) {
				overtaken = err
				stop()
			}
			return err
		})
		return overtaken
	}
}
