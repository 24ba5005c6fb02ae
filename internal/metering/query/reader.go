package query

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// Checkpoint is how far the meters have come in one partition. Everything up to
// Sequence is stored, summed and windowed. It is their only state outside
// ClickHouse: a meter that starts reads the stream again from there.
type Checkpoint struct {
	Sequence uint64 `json:"sequence"`
	// Catalog is the version under which the sums are complete.
	Catalog int `json:"catalog"`
	// Accounts is the sequence of the last account's revision that the stored windows take in.
	Accounts uint64 `json:"accounts,omitempty"`
	// HorizonMs is the time at which the sums stop.
	HorizonMs int64 `json:"horizon_ms"`
	// SumsVersion is absent if a meter of format 1 wrote the sums.
	SumsVersion int `json:"sums_version,omitempty"`
	// Mark was put in the database after those sums and before this. A database that lacks it is older.
	Mark uint64 `json:"mark,omitempty"`
	Counts
}

// NextMark returns the Mark for the checkpoint that replaces one. Every attempt at that gets the same.
func NextMark(before bus.Stored[Checkpoint]) uint64 { return before.Sequence + 1 }

// BackedBy reports whether a database with some marks has all that a partition's checkpoint stands for.
func (c Checkpoint) BackedBy(marks store.Marks, partition int) bool {
	return c.Sequence == 0 || marks[store.CheckpointMark(partition)].Sequence >= c.Mark
}

// SumsVersion is that of the sums which this release's meters write. Those before it could be left
// incomplete by an edit of the catalog, so they answer no query until a meter has checked them.
const SumsVersion = 2

// Counts says what became of the records that a meter has read.
type Counts struct {
	Received uint64 `json:"received"`
	Rejected uint64 `json:"rejected"`
	// Repeated records had the id of an earlier one, and are not stored.
	Repeated uint64 `json:"repeated"`
}

// Stored returns how many of the records were stored.
func (c Counts) Stored() uint64 { return c.Received - c.Rejected - c.Repeated }

// Plus returns the sum of two Counts.
func (c Counts) Plus(other Counts) Counts {
	return Counts{c.Received + other.Received, c.Rejected + other.Rejected, c.Repeated + other.Repeated}
}

// CheckpointSubject is where a partition's Checkpoint is kept.
func CheckpointSubject(partition int) string {
	return bus.CheckpointKey.Subject(strconv.Itoa(partition))
}

// ReadCheckpoint returns a partition's checkpoint, which is zero before a meter has stored one.
func ReadCheckpoint(ctx context.Context, b *bus.Bus, partition int) (bus.Stored[Checkpoint], error) {
	return bus.Last[Checkpoint](ctx, b, CheckpointSubject(partition))
}

// FlushSignal asks the meters to store and sum, at once, everything up to the sequence that it carries.
const FlushSignal = "hurry"

// Reader gives views of the usage that take in everything acknowledged so far.
type Reader struct {
	bus   *bus.Bus
	store *store.Store
	terms *terms.Registry
}

// NewReader returns a Reader.
func NewReader(b *bus.Bus, s *store.Store, registry *terms.Registry) *Reader {
	return &Reader{bus: b, store: s, terms: registry}
}

// Wait waits until the meters have passed every message that a partition
// holds now, and returns a view of the usage at the point they have reached.
func (r *Reader) Wait(ctx context.Context, partition int) (View, error) {
	head, err := r.bus.Head(ctx, partition)
	if err != nil {
		return View{}, err
	}
	checkpoint, err := r.waitFor(ctx, partition, head)
	if err != nil {
		return View{}, fmt.Errorf("wait for a meter to catch up with partition %d: %w", partition, err)
	}
	return r.ViewAt(ctx, checkpoint)
}

func (r *Reader) waitFor(ctx context.Context, partition int, sequence uint64) (Checkpoint, error) {
	for pause := 2 * time.Millisecond; ; pause = min(pause*3/2, 100*time.Millisecond) {
		checkpoint, err := ReadCheckpoint(ctx, r.bus, partition)
		if err != nil || checkpoint.Data.Sequence >= sequence {
			return checkpoint.Data, err
		}
		// No meter will come while the stores disagree, and the reason is of more use than a timeout.
		if err := r.store.Refusal(); err != nil {
			return Checkpoint{}, err
		}
		if err := r.bus.Signal(FlushSignal, strconv.AppendUint(nil, sequence, 10)); err != nil {
			return Checkpoint{}, err
		}
		if err := bus.Sleep(ctx, pause); err != nil {
			return Checkpoint{}, err
		}
	}
}

// WaitAll is Wait for every partition. The views are indexed by partition.
func (r *Reader) WaitAll(ctx context.Context) ([]View, error) {
	// The overflow partition comes first, since a meter passes its records on to the others.
	if _, err := r.Wait(ctx, r.bus.OverflowPartition()); err != nil {
		return nil, err
	}
	views := make([]View, r.bus.Partitions)
	group, ctx := errgroup.WithContext(ctx)
	for partition := range views {
		group.Go(func() (err error) {
			views[partition], err = r.Wait(ctx, partition)
			return err
		})
	}
	return views, group.Wait()
}

// Read returns a live view of an account that takes in all its usage acknowledged so far.
func (r *Reader) Read(ctx context.Context, account string) (View, error) {
	view, err := r.Wait(ctx, r.bus.Partition(account))
	view.Live = true
	return view, err
}

// ViewAt returns the view of a partition's usage at a checkpoint, without waiting.
func (r *Reader) ViewAt(ctx context.Context, checkpoint Checkpoint) (view View, err error) {
	view.Records = Records{Store: r.store, Catalog: r.terms.Current().Catalog, Through: checkpoint.Sequence}
	view.Pruned = func(account string) Pruned {
		mark := r.terms.Current().RetentionMark(account)
		return Pruned{Span: mark.Pruned(), ConfigHashes: mark.ConfigHashes}
	}
	if checkpoint.Catalog > 0 && checkpoint.SumsVersion >= SumsVersion {
		view.HorizonMs = checkpoint.HorizonMs
		view.Summed, err = r.terms.Catalog(ctx, checkpoint.Catalog)
	}
	return view, err
}

// Resources returns, sorted, the catalog's resources on which an account has a limit, or step sums, in a span.
func (r *Reader) Resources(ctx context.Context, own margin.Terms, span timeline.Span) ([]string, error) {
	keys, err := r.store.Keys(ctx, span.Widen(aggregate.BlockMs), own.Account.Name)
	if err != nil {
		return nil, fmt.Errorf("list the account's resources: %w", err)
	}
	names := own.Account.LimitedResources(span)
	for _, key := range keys {
		if own.Catalog.Resources[key.Resource] != nil {
			names = append(names, key.Resource)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// Accounts returns, sorted, the accounts that the catalog names or that have step sums.
func (r *Reader) Accounts(ctx context.Context) ([]string, error) {
	keys, err := r.store.Keys(ctx, timeline.Always)
	if err != nil {
		return nil, fmt.Errorf("list the accounts that have usage: %w", err)
	}
	names := slices.Clone(r.terms.Current().Catalog.AccountNames())
	for _, key := range keys {
		names = append(names, key.Account)
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}
