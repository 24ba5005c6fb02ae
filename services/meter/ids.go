package meter

import (
	"context"
	"math"
	"sync"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/services/meter/internal/bloom"
)

const minFilterIDs = 4 << 20

// ids finds where ids first arrived. ClickHouse knows, but digests are random,
// so a look-up of many reads the whole table. A filter in memory rules out
// nearly all new ids; until one is loaded, every id is looked up.
type ids struct {
	*shift
	// load asks for growing to be filled. That waits for the first id, as levels often have none.
	load backend.Wakeup

	mutex sync.Mutex
	// complete knows every id of the shift's partitions. growing will, once it is loaded.
	complete, growing *bloom.Filter

	suspects []usage.Digest
}

func newIDs(s *shift) *ids { return &ids{shift: s, load: backend.NewWakeup()} }

// find returns an entry for each digest that may have arrived before: the
// first position that is stored or about to be, or the highest if there is none.
func (d *ids) find(ctx context.Context, digests []usage.Digest, unstored ...*seen) (map[usage.Digest]uint64, error) {
	if len(digests) == 0 {
		return map[usage.Digest]uint64{}, nil
	}
	if err := d.loadIfNeeded(ctx, unstored); err != nil {
		return nil, err
	}
	first := map[usage.Digest]uint64{}
	d.suspects = d.suspects[:0]
	d.mutex.Lock()
	for _, digest := range digests {
		if !d.addLocked(digest) {
			continue
		}
		position := uint64(math.MaxUint64)
		for _, batch := range unstored {
			if at, found := batch.find(digest); found {
				position = min(position, at)
			}
		}
		first[digest] = position
		if position == math.MaxUint64 {
			d.suspects = append(d.suspects, digest)
		}
	}
	d.mutex.Unlock()
	return first, d.Store.FindIDs(ctx, d.suspects, func(digest usage.Digest, position uint64) {
		first[digest] = min(first[digest], position)
	})
}

func (d *ids) add(digest usage.Digest) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	d.addLocked(digest)
}

func (d *ids) addLocked(digest usage.Digest) (suspect bool) {
	if d.growing != nil {
		d.growing.Add(digest)
	}
	return d.complete == nil || d.complete.Add(digest)
}

// loadIfNeeded starts a filter with the ids that a scan of the table could miss, and has run add the rest.
func (d *ids) loadIfNeeded(ctx context.Context, unstored []*seen) error {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	if d.growing != nil || d.complete != nil && !d.complete.Outgrown() {
		return nil
	}
	count, err := d.Store.CountIDs(ctx)
	if err != nil {
		return err
	}
	filter := bloom.New(max(minFilterIDs, 2*count/uint64(d.share.Of)))
	for _, batch := range unstored {
		for _, digest := range batch.digests {
			filter.Add(digest)
		}
	}
	d.growing = filter
	d.load.Call()
	return nil
}

func (d *ids) run(ctx context.Context) error {
	for {
		select {
		case <-d.load:
		case <-ctx.Done():
			return ctx.Err()
		}
		err := d.Store.ScanIDs(ctx, d.partitions, func(digests []usage.Digest) {
			d.mutex.Lock()
			defer d.mutex.Unlock()
			for _, digest := range digests {
				d.growing.Add(digest)
			}
		})
		if err != nil {
			return err
		}
		d.mutex.Lock()
		d.complete = d.growing
		d.growing = nil
		d.mutex.Unlock()
	}
}
