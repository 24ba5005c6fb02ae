package ledger

import (
	"context"
	"sync"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Table is a table in ClickHouse that follows the invoices' stream. Any process may
// extend it: each inserts in order from the table's end, so it has no gaps.
type Table struct {
	// Through returns the position of the last event in it.
	Through func(context.Context) (uint64, error)
	// Extend adds the events after a position, at least up to the one at end.
	Extend func(ctx context.Context, after, end uint64) error
}

// Follower keeps one Table up to date. Its zero value is ready.
type Follower struct {
	mutex sync.Mutex
	// through is how far the table is known to reach, which saves asking ClickHouse while the stream stands still.
	through uint64
}

// CatchUp adds the events that the table lacks, and returns the position of the last.
func (f *Follower) CatchUp(ctx context.Context, b *bus.Bus, table Table) (uint64, error) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	end, err := b.LastSequence(ctx, bus.Invoices)
	if err != nil || end == f.through {
		return end, err
	}
	after, err := table.Through(ctx)
	if err == nil {
		err = table.Extend(ctx, after, end)
	}
	if err != nil {
		return 0, err
	}
	f.through = end
	return end, nil
}
