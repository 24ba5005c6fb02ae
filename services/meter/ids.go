package meter

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"sync"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/wakeup"
	"github.com/headroom-metering/headroom/services/meter/internal/bloom"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

// minFilterIDs is the capacity of the smallest Bloom filter.
const minFilterIDs = 4 << 20

// idIndex finds where ids first arrived. ClickHouse knows, but digests are random,
// so a look-up of many reads the whole table. A Bloom filter in memory rules out
// nearly all new ids. Until one is loaded, every id is looked up.
type idIndex struct {
	store      *store.Store
	assignment *partitions.Assignment
	log        *slog.Logger
	// minCapacity and maxCapacity bound the ids that a filter is sized for. One that is fuller is still right.
	minCapacity, maxCapacity uint64
	// horizonMs is that of the pruned ids. outdated is set when it has moved, and the filter still has those.
	horizonMs int64
	outdated  bool
	// rebuild tells the background task to fill the new Bloom filter from ClickHouse.
	// The first rebuild waits for the first id, since levels often have none.
	rebuild wakeup.Signal

	mutex sync.Mutex
	// complete knows every id of the session's partitions. next will too, once the background task has filled it.
	complete, next *bloom.Filter

	warning sync.Once
	// toLookUp is a buffer that find reuses.
	toLookUp []usage.Digest
}

func newIDIndex(s *store.Store, assignment *partitions.Assignment, filterBytes int64, log *slog.Logger) *idIndex {
	most := bloom.CapacityOf(filterBytes)
	return &idIndex{
		store:       s,
		assignment:  assignment,
		log:         log,
		minCapacity: min(minFilterIDs, most),
		maxCapacity: most,
		rebuild:     wakeup.New(),
	}
}

// never is the first arrival of an id that the filter suspected, but that turned out to be new.
const never = math.MaxUint64

// arrivals is what is known of a round's ids.
type arrivals struct {
	// first has an entry for each id that may have arrived before: its first position, or else never.
	first map[usage.Digest]uint64
	// replayed holds the positions, from the round's first on, at which an earlier session has stored an id.
	replayed map[uint64]bool
	// quantities holds each that an id has had. A correction can have given it several.
	quantities map[idQuantity]bool
}

type idQuantity struct {
	digest   usage.Digest
	checksum store.Checksum
}

func (a arrivals) add(id store.SeenID) {
	if first, found := a.first[id.Digest]; !found || id.Position < first {
		a.first[id.Digest] = id.Position
	}
	a.quantities[idQuantity{id.Digest, id.Checksum}] = true
}

// mayHaveHad reports whether an id may have arrived with a quantity before.
func (a arrivals) mayHaveHad(digest usage.Digest, checksum store.Checksum) bool {
	return a.quantities[idQuantity{digest, checksum}] || a.quantities[idQuantity{digest, store.UnknownChecksum}]
}

// find adds to the index the digests of a round that starts at a position.
// It looks for them in ClickHouse, and in the batches that are not stored yet.
func (x *idIndex) find(
	ctx context.Context,
	digests []usage.Digest,
	start uint64,
	unstored ...*seenIDs,
) (arrivals, error) {
	found := arrivals{first: map[usage.Digest]uint64{}, replayed: map[uint64]bool{}, quantities: map[idQuantity]bool{}}
	if len(digests) == 0 {
		return found, nil
	}
	if err := x.rebuildIfNeeded(ctx, unstored); err != nil {
		return found, err
	}
	x.toLookUp = x.toLookUp[:0]
	x.mutex.Lock()
	for _, digest := range digests {
		if !x.addLocked(digest) {
			continue
		}
		found.first[digest] = never
		for _, batch := range unstored {
			if id, seen := batch.find(digest); seen {
				found.add(id)
			}
		}
		if found.first[digest] == never {
			x.toLookUp = append(x.toLookUp, digest)
		}
	}
	x.mutex.Unlock()
	return found, x.store.FindIDs(ctx, x.toLookUp, func(id store.SeenID) {
		found.add(id)
		if id.Position >= start {
			found.replayed[id.Position] = true
		}
	})
}

// findPruned adds to the result of find the first arrivals of the entries that are dated before a horizon.
// Their ids may have been pruned, but a retry with the same time must be known for ever, so the records tell.
func (x *idIndex) findPruned(ctx context.Context, entries []entry, horizonMs int64, found arrivals) error {
	if horizonMs == 0 {
		return nil
	}
	x.outdated = x.outdated || x.horizonMs != 0 && x.horizonMs != horizonMs
	x.horizonMs = horizonMs
	var old []*usage.Record
	for i := range entries {
		if record := &entries[i].Record; record.ID != "" && record.TimeMs < horizonMs {
			old = append(old, record)
		}
	}
	return x.store.FindRecords(ctx, old, found.add)
}

// add takes ids that have been stored without passing through find.
func (x *idIndex) add(digests []usage.Digest) {
	x.mutex.Lock()
	defer x.mutex.Unlock()
	for _, digest := range digests {
		x.addLocked(digest)
	}
}

// addLocked reports whether the digest may have been added before.
func (x *idIndex) addLocked(digest usage.Digest) bool {
	if x.next != nil {
		x.next.Add(digest)
	}
	return x.complete == nil || x.complete.Add(digest)
}

// rebuildIfNeeded starts a new filter if there is none, or if the present one is too full. It adds the ids that
// are not stored yet, which a scan of the table could miss, and leaves the rest to the background task.
func (x *idIndex) rebuildIfNeeded(ctx context.Context, unstored []*seenIDs) error {
	x.mutex.Lock()
	defer x.mutex.Unlock()
	if x.next != nil || x.complete != nil && !x.outdated && !x.complete.Outgrown() {
		return nil
	}
	if x.complete != nil && !x.outdated && x.complete.Capacity() >= x.maxCapacity {
		x.warning.Do(func() {
			x.log.Warn("there are more ids than their filter is sized for, which slows the intake: " +
				"raise --id-memory, or run more meters")
		})
		return nil
	}
	x.outdated = false
	count, err := x.store.CountIDs(ctx)
	if err != nil {
		return err
	}
	x.next = bloom.New(min(x.maxCapacity, max(x.minCapacity, 2*count/uint64(x.assignment.Replicas))))
	for _, batch := range unstored {
		for _, digest := range batch.digests {
			x.next.Add(digest)
		}
	}
	x.rebuild.Notify()
	return nil
}

// run is the background task that fills each new filter.
func (x *idIndex) run(ctx context.Context) error {
	for {
		select {
		case <-x.rebuild:
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := x.fillNext(ctx); err != nil {
			return fmt.Errorf("load the stored ids: %w", err)
		}
	}
}

// fillNext adds the stored ids to the new filter, which then replaces the old one.
func (x *idIndex) fillNext(ctx context.Context) error {
	err := x.store.ScanIDs(ctx, x.assignment.Numbers, func(digests []usage.Digest) {
		x.mutex.Lock()
		defer x.mutex.Unlock()
		for _, digest := range digests {
			x.next.Add(digest)
		}
	})
	if err != nil {
		return err
	}
	x.mutex.Lock()
	defer x.mutex.Unlock()
	x.complete = x.next
	x.next = nil
	return nil
}
