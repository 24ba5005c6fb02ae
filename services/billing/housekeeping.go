package billing

import (
	"context"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/httpapi/idempotency"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	// pruneIDsEveryMs is long because each pruning rewrites the whole table of ids.
	pruneIDsEveryMs = 7 * timeline.Day
	// keepOldSums outlasts any request that began under the catalog before.
	keepOldSums = 24 * time.Hour
	// housekeepingDelay leaves the first moments after a start to the usage that has waited.
	housekeepingDelay = 10 * time.Second
)

// housekeeping is what has been cleaned up so far.
type housekeeping struct {
	// IDsBeforeMs is the horizon at the last pruning of ids.
	IDsBeforeMs int64 `json:"ids_before_ms"`
	// SumsCatalog is the version of the catalog that was present at the last pruning of sums.
	SumsCatalog int `json:"sums_catalog"`
}

func keepHouse(ctx context.Context, d *deployment.Deployment) error {
	return daily(ctx, d, "housekeeping", func(ctx context.Context) error {
		if err := bus.Sleep(ctx, housekeepingDelay); err != nil {
			return err
		}
		return Housekeep(ctx, d)
	})
}

// Housekeep deletes what no answer depends on any more: old ids, the sums of earlier catalogs, and old tombstones.
func Housekeep(ctx context.Context, d *deployment.Deployment) error {
	if err := d.Guard.AllowBilling(ctx); err != nil {
		return err
	}
	stored, err := bus.Last[housekeeping](ctx, d.Bus, bus.HousekeepingKey.Subject())
	if err != nil {
		return err
	}
	done := stored.Data
	if beforeMs := d.Now().UnixMilli() - terms.KeepIDsMs; beforeMs >= done.IDsBeforeMs+pruneIDsEveryMs {
		if err := pruneIDs(ctx, d, beforeMs); err != nil {
			return fmt.Errorf("prune the old ids: %w", err)
		}
		done.IDsBeforeMs = beforeMs
	}
	if current := d.Terms.Current(); current.Version > max(done.SumsCatalog, 1) {
		pruned, err := pruneSums(ctx, d, current)
		if err != nil {
			return fmt.Errorf("prune the sums of earlier catalogs: %w", err)
		}
		if pruned {
			done.SumsCatalog = current.Version
		}
	}
	if err := d.Store.FreeHiddenRecords(ctx); err != nil {
		return err
	}
	for _, key := range []bus.Key{bus.AgentKey, bus.DeliveryKey, bus.BillingFailureKey, bus.ShiftsKey} {
		// A stream's times are real ones, and not on the services' clock.
		if err := d.Bus.DropTombstones(ctx, key, time.Now()); err != nil {
			return err
		}
	}
	if err := d.Bus.Expire(ctx, bus.IdempotencyKey, time.Now().Add(-idempotency.Lifetime)); err != nil {
		return err
	}
	return bus.Put(ctx, d.Bus, bus.HousekeepingKey.Subject(), done)
}

// pruneIDs first has every meter learn that it must look old records up in another way.
func pruneIDs(ctx context.Context, d *deployment.Deployment, beforeMs int64) error {
	if found, err := d.Store.HasIDsBefore(ctx, beforeMs); !found {
		return err
	}
	if _, err := d.Terms.RaiseIDHorizon(ctx, beforeMs); err != nil {
		return err
	}
	if _, err := refreshMeters(ctx, d); err != nil {
		return err
	}
	return d.Store.PruneIDs(ctx, beforeMs)
}

// refreshMeters returns a view of each partition, once every meter has read the terms again.
func refreshMeters(ctx context.Context, d *deployment.Deployment) ([]query.View, error) {
	if err := d.Submitter.Instruct(ctx, "", submit.Control{Refresh: true}); err != nil {
		return nil, err
	}
	return d.Usage.WaitAll(ctx)
}

// pruneSums reports false if it is too early, or the catalog has changed again.
func pruneSums(ctx context.Context, d *deployment.Deployment, current *terms.Snapshot) (bool, error) {
	if d.Now().Sub(current.AppliedAt) < keepOldSums {
		return false, nil
	}
	through, err := d.Bus.LastSequence(ctx, bus.Usage)
	if err != nil {
		return false, err
	}
	// Every meter then writes versions above through. So if the next catalog brings
	// an old config hash back while the deletion runs, the new sums are safe from it.
	if _, err := refreshMeters(ctx, d); err != nil {
		return false, err
	}
	fresh, err := d.Terms.Refresh(ctx)
	if err != nil || fresh.Version != current.Version {
		return false, err
	}
	// In time that is closed to new usage, the sums may be all that is left.
	closed := store.Exclusions{}
	for mark := range fresh.RetentionMarks("") {
		closed[mark.Account] = mark.Closed()
	}
	present := func(resource string) uint64 { return query.ConfigHash(fresh.Catalog, resource) }
	return true, d.Store.PruneSums(ctx, present, through, closed)
}
