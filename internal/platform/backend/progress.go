package backend

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Progress is how far the meters have come in one partition. Everything up to
// Sequence is stored, summed and windowed. It is their only state outside
// ClickHouse: one that starts reads the stream again from there.
type Progress struct {
	Sequence uint64 `json:"sequence"`
	// Catalog is the version under which the sums are complete.
	Catalog int `json:"catalog"`
	// HorizonMs is where the sums stop.
	HorizonMs int64 `json:"horizon_ms"`
	Counts
}

// Counts says what became of the records that a meter has read.
type Counts struct {
	Received uint64 `json:"received"`
	Rejected uint64 `json:"rejected"`
	// Repeated records had the id of an earlier one, and are not stored.
	Repeated uint64 `json:"repeated"`
}

// Plus returns the sum of two Counts.
func (c Counts) Plus(other Counts) Counts {
	return Counts{c.Received + other.Received, c.Rejected + other.Rejected, c.Repeated + other.Repeated}
}

// ProgressSubject is where a partition's Progress is kept.
func ProgressSubject(partition int) string {
	return bus.State.Subject("progress", strconv.Itoa(partition))
}

// Progress reads a partition's progress.
func (b *Backend) Progress(ctx context.Context, partition int) (bus.Stored[Progress], error) {
	return bus.Last[Progress](ctx, b.Bus, ProgressSubject(partition))
}

// HurrySignal asks the meters to sum what they have stored without their usual pause.
const HurrySignal = "hurry"

// Settle waits until the meters have passed every message that a partition
// holds now, and returns a view of the usage at the point they have reached.
func (b *Backend) Settle(ctx context.Context, partition int) (query.View, error) {
	head, err := b.Bus.Head(ctx, partition)
	if err != nil {
		return query.View{}, err
	}
	for pause := 2 * time.Millisecond; ; pause = min(pause*3/2, 100*time.Millisecond) {
		progress, err := b.Progress(ctx, partition)
		if err == nil && progress.Data.Sequence >= head {
			return b.view(ctx, progress.Data)
		}
		if err == nil {
			err = b.Bus.Signal(HurrySignal, strconv.AppendUint(nil, head, 10))
		}
		if err == nil {
			err = bus.Sleep(ctx, pause)
		}
		if err != nil {
			return query.View{}, fmt.Errorf("wait for a meter to catch up with partition %d: %w", partition, err)
		}
	}
}

// SettleAll is Settle for every partition. The views are indexed by partition.
func (b *Backend) SettleAll(ctx context.Context) ([]query.View, error) {
	// Strays come first, since a meter passes their records on to the other partitions.
	if _, err := b.Settle(ctx, b.Bus.Strays()); err != nil {
		return nil, err
	}
	views := make([]query.View, b.Bus.Partitions)
	group, ctx := errgroup.WithContext(ctx)
	for partition := range views {
		group.Go(func() (err error) {
			views[partition], err = b.Settle(ctx, partition)
			return err
		})
	}
	return views, group.Wait()
}

// Peek returns a live view of a partition as far as the meters have come, without waiting.
func (b *Backend) Peek(ctx context.Context, partition int) (query.View, error) {
	progress, err := b.Progress(ctx, partition)
	if err != nil {
		return query.View{}, err
	}
	view, err := b.view(ctx, progress.Data)
	view.Live = true
	return view, err
}

// Read returns a live view of an account that takes in all its usage acknowledged so far.
func (b *Backend) Read(ctx context.Context, account string) (query.View, error) {
	view, err := b.Settle(ctx, b.Bus.Partition(account))
	view.Live = true
	return view, err
}

func (b *Backend) view(ctx context.Context, progress Progress) (view query.View, err error) {
	view.Records = query.Records{Store: b.Store, Catalog: b.Terms().Catalog, Through: progress.Sequence}
	view.Pruned = func(account string) query.Pruned { return b.Terms().pruned(account) }
	if progress.Catalog > 0 {
		view.HorizonMs = progress.HorizonMs
		view.Summed, err = b.Catalog(ctx, progress.Catalog)
	}
	return view, err
}
