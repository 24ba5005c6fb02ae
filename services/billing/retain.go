package billing

import (
	"context"
	"time"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const retainEvery = 24 * time.Hour

// Retain prunes every account once a day, until ctx ends.
func Retain(ctx context.Context, b *deployment.Deployment, retentionMs int64) error {
	return b.Bus.RunShare(ctx, "retention", func(ctx context.Context, share bus.Share) error {
		accounts, err := b.Invoicing.Accounts(ctx)
		if err != nil {
			return err
		}
		for _, account := range accounts {
			if !share.Owns(b.Bus.Partition(account)) {
				continue
			}
			switch pruning, err := b.Invoicing.Prune(ctx, account, retentionMs); {
			case ctx.Err() != nil:
				return ctx.Err()
			case err != nil:
				b.Log.Warn("could not prune an account", "account", account, "error", err)
			case pruning.Deleted > 0 || pruning.Held != "":
				b.Log.Info("pruned an account", "account", account, "deleted", pruning.Deleted, "held", pruning.Held)
			}
		}
		return bus.Sleep(ctx, retainEvery)
	})
}
