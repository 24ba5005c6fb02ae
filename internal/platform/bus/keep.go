package bus

import (
	"context"
	"log/slog"
	"time"

	"github.com/cenkalti/backoff/v4"
)

// KeepRunning runs work until ctx ends, starting it again, after a growing pause,
// each time that it returns. Services use it to outlast NATS or ClickHouse being away.
func KeepRunning(ctx context.Context, log *slog.Logger, name string, work func(context.Context) error) {
	pause := backoff.NewExponentialBackOff(backoff.WithInitialInterval(100*time.Millisecond),
		backoff.WithMaxInterval(2*time.Second), backoff.WithMaxElapsedTime(0))
	for {
		started := time.Now()
		err := work(ctx)
		if ctx.Err() != nil {
			return
		}
		if err != nil {
			log.Warn("starting again after a failure", "task", name, "error", err)
		}
		if time.Since(started) > 10*time.Second {
			pause.Reset()
		}
		if Sleep(ctx, pause.NextBackOff()) != nil {
			return
		}
	}
}

// Sleep waits for a duration, or returns the error of a context that ends first.
func Sleep(ctx context.Context, duration time.Duration) error {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
