// Package dispatcher is the agents' counterpart. It answers their check-ins,
// passes on advice, turns alerts into commands, and notices an agent that falls silent.
//
// Every replica answers check-ins, from the streams alone. One also does the
// rest, each step of which is harmless if another does it too.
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
	group.Go(func() error { return (&desk{b.Bus, b.Terms, b.Log, b.Now}).serve(ctx) })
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
	r := newRoster(b)
	group, ctx := errgroup.WithContext(ctx)
	for _, task := range []func(context.Context) error{r.followAgents, r.followAlerts, r.relayAdvice, r.relayCommands, r.watch} {
		group.Go(func() error { return task(ctx) })
	}
	group.Go(func() error { return act(ctx, b.Bus) })
	return group.Wait()
}
