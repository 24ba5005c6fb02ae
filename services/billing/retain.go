package billing

import (
	"context"
	"time"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	retainEvery = 24 * time.Hour
	// retainRetry is the pause after a failure. A run is too heavy to repeat at once.
	retainRetry = 5 * time.Minute
)

// Retain prunes every account once a day, until ctx ends.
func Retain(ctx context.Context, d *deployment.Deployment, retentionMs int64) error {
	// One replica takes all the accounts, since each deletion rewrites a month however few of them it is for.
	return daily(ctx, d, "retention", func(ctx context.Context) error {
		accounts, err := d.Invoicing.Accounts(ctx)
		if err != nil {
			return err
		}
		prunings, err := d.Invoicing.PruneAll(ctx, accounts, retentionMs)
		for _, pruning := range prunings {
			switch {
			case pruning.Error != "":
				d.Log.Warn("could not prune an account", "account", pruning.Account, "error", pruning.Error)
			case pruning.Deleted > 0 || pruning.Held != "":
				d.Log.Info("pruned an account", "account", pruning.Account, "deleted", pruning.Deleted, "held",
					pruning.Held)
			}
		}
		return err
	})
}

// daily runs a job on one replica, now and then once a day, until ctx ends.
func daily(ctx context.Context, d *deployment.Deployment, name string, job func(context.Context) error) error {
	return d.Bus.RunShare(ctx, name, func(ctx context.Context, share bus.Share) error {
		pause := retainEvery
		if !share.Owns(0) {
			return bus.Sleep(ctx, pause)
		}
		if err := job(ctx); err != nil && ctx.Err() == nil {
			d.Log.Warn("a daily job failed, and will be tried again", "job", name, "error", err)
			pause = retainRetry
		}
		return bus.Sleep(ctx, pause)
	})
}
