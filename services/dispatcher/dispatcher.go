// Package dispatcher serves the agents. It answers their check-ins, relays sampling
// advice, turns alerts into commands, and raises an alert when an agent falls silent.
//
// Every replica answers check-ins, using only what is in the streams. One replica, the leader, does
// the rest. All of that work is idempotent, so it does no harm if two are leader for a moment.
package dispatcher

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Run dispatches until ctx ends.
func Run(ctx context.Context, b *deployment.Deployment) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return (&checkInServer{b.Bus, b.Terms, b.Log, b.Now}).serve(ctx) })
	group.Go(func() error {
		return b.Bus.RunShare(ctx, "dispatcher", func(ctx context.Context, share bus.Share) error {
			if !share.Owns(0) {
				<-ctx.Done()
				return nil
			}
			return lead(ctx, b)
		})
	})
	return group.Wait()
}

func lead(ctx context.Context, b *deployment.Deployment) error {
	r := newMonitor(b)
	group, ctx := errgroup.WithContext(ctx)
	for _, task := range []func(context.Context) error{
		r.followAgents, r.followAlerts, r.relayAdvice, r.relayCommands, r.watch,
	} {
		group.Go(func() error { return task(ctx) })
	}
	group.Go(func() error { return sendActions(ctx, b.Bus) })
	return group.Wait()
}
