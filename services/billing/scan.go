package billing

import (
	"context"
	"math"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	// scanShare bounds the time spent looking for new and late usage to one part in this many.
	scanShare = 50
	saveEvery = time.Minute
)

// scanned is how far billing has looked for the accounts of one partition. Every account
// that it has found is known, and gets a first visit, so a start need not look at all history again.
type scanned struct {
	// Sequence is the partition's checkpoint at the last look at the sums.
	Sequence uint64 `json:"sequence"`
	// Wildcard is whether the catalog had one. If not, the accounts that it doesn't name were passed over.
	Wildcard bool   `json:"wildcard"`
	Postings uint64 `json:"postings"`
}

func scannedSubject(partition int) string { return bus.ScannedKey.Subject(strconv.Itoa(partition)) }

func hasWildcard(current *terms.Snapshot) bool {
	_, covered := current.Catalog.Account(catalog.Wildcard)
	return covered
}

// resume carries on from where the last replica that had each partition left off.
func (c *closer) resume(ctx context.Context) error {
	if c.saved != nil {
		return nil
	}
	saved := map[int]scanned{}
	c.postingsSeen = math.MaxUint64
	for partition := range c.Bus.Partitions {
		if !c.share.Owns(partition) {
			continue
		}
		stored, err := bus.Last[scanned](ctx, c.Bus, scannedSubject(partition))
		if err != nil {
			return err
		}
		saved[partition] = stored.Data
		c.postingsSeen = min(c.postingsSeen, stored.Data.Postings)
		if stored.Data.Wildcard || !hasWildcard(c.terms) {
			c.scanned[partition] = stored.Data.Sequence
		}
	}
	if len(saved) == 0 {
		c.postingsSeen = 0
	}
	c.saved = saved
	return nil
}

// save must only follow a step in which every account that was due had its visit.
func (c *closer) save(ctx context.Context) error {
	interrupted := ctx.Err() != nil
	if interrupted || time.Now().Before(c.nextSave) {
		return nil
	}
	for partition, was := range c.saved {
		now := scanned{Sequence: c.scanned[partition], Wildcard: hasWildcard(c.terms), Postings: c.postingsSeen}
		if now.Sequence == was.Sequence && now.Postings == was.Postings {
			continue
		}
		if err := bus.Put(ctx, c.Bus, scannedSubject(partition), now); err != nil {
			return err
		}
		c.saved[partition] = now
		c.nextSave = time.Now().Add(saveEvery)
	}
	return nil
}

// scan finds the accounts that have begun to send usage, and the ended ones whose usage has changed.
func (c *closer) scan(ctx context.Context) error {
	if time.Now().Before(c.nextScan) {
		return nil
	}
	started := time.Now()
	reached := map[int]uint64{}
	after := uint64(math.MaxUint64)
	for partition := range c.saved {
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
	if isNews && a.BeginMs > a.knownMs && change.DayMs <= a.BeginMs && a.retryMs == 0 {
		a.dueMs = 0 // its beginning may have moved, and with that its next cycle
	}
	// A record can change any invoice that ends after it.
	late := isNews && change.DayMs < a.Covered.Hull().End
	if late || a == nil && c.terms.Catalog.Covers(change.Account) {
		c.trackLate(change.Account)
	}
}
