package billing

import (
	"context"
	"math"
	"time"

	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// scanShare bounds the time spent looking for new and late usage to one part in this many.
const scanShare = 50

// scan finds the accounts that have begun to send usage, and the ended ones whose usage has changed.
func (c *closer) scan(ctx context.Context) error {
	started := time.Now()
	reached := map[int]uint64{}
	after := uint64(math.MaxUint64)
	for _, partition := range c.partitions {
		checkpoint, err := query.ReadCheckpoint(ctx, c.Bus, partition)
		if err != nil {
			return err
		}
		reached[partition] = checkpoint.Data.Sequence
		if reached[partition] > c.scanned[partition] {
			after = min(after, c.scanned[partition])
		}
	}
	if after != math.MaxUint64 {
		changes, err := c.Store.FirstChanges(ctx, after)
		if err != nil {
			return err
		}
		for _, change := range changes {
			c.noteChange(change)
		}
	}
	c.scanned = reached
	c.nextScan = time.Now().Add(min(scanShare*time.Since(started), time.Minute))
	return nil
}

func (c *closer) noteChange(change store.Change) {
	a := c.accounts[change.Account]
	isNews := a != nil && change.Version > c.scanned[c.Bus.Partition(change.Account)]
	if isNews && a.BeginMs > a.KnownMs && change.DayMs <= a.BeginMs && a.retryMs == 0 {
		c.visitSoon(change.Account, a) // its beginning may have moved, and with that its next cycle
	}
	// A record can change any invoice that ends after it.
	late := isNews && change.DayMs < a.Covered.Hull().End
	if late || a == nil && c.terms.Catalog.Covers(change.Account) {
		c.trackLate(change.Account)
	}
}
