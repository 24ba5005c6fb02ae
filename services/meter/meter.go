// Package meter stores usage, keeps its step sums and windows, and watches it live.
//
// A meter holds only caches. It reads its partitions in the stream's order
// through three stages, each a goroutine:
//
//	intake  checks records, drops repeated ids, and shows the rest to the watcher
//	writer  inserts them, and notes which stretches they made stale
//	folder  computes those stretches again from the stored records, then records progress
//
// Whatever fails, it starts again from the recorded progress. Every write is a
// function of the stream up to some sequence and is versioned by it, so doing
// the work twice, or in two meters at once, comes to the same.
package meter

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Run meters this replica's share of the partitions until ctx ends.
func Run(ctx context.Context, b *backend.Backend) error {
	counters := newMetrics(b.Metrics)
	return b.Bus.Divide(ctx, "meter", func(ctx context.Context, share bus.Share) error {
		return (&shift{Backend: b, share: share, metrics: counters}).run(ctx)
	})
}

// Once meters every partition until ctx ends or something fails. It is for a
// run over files, and publishes no alerts, margins or outcomes of work.
func Once(ctx context.Context, b *backend.Backend) error {
	return (&shift{Backend: b, quiet: true, share: bus.Share{Of: 1}, metrics: newMetrics(b.Metrics)}).run(ctx)
}

// shift is one spell of work on a fixed set of partitions.
type shift struct {
	*backend.Backend
	quiet   bool
	share   bus.Share
	metrics *metrics

	partitions []int
	// began is each partition's progress when the shift did.
	began map[int]bus.Stored[backend.Progress]
	// stored is the sequence up to which the records are in ClickHouse.
	stored atomic.Uint64
	// awaited is the highest sequence that some reader is waiting for.
	awaited atomic.Uint64

	folder  *folder
	watcher *watcher
}

func (s *shift) run(ctx context.Context) error {
	s.began = map[int]bus.Stored[backend.Progress]{}
	var sequences []uint64
	for partition := range s.Bus.Strays() + 1 {
		if !s.share.Owns(partition) {
			continue
		}
		progress, err := s.Progress(ctx, partition)
		if err != nil {
			return err
		}
		s.partitions = append(s.partitions, partition)
		s.began[partition] = progress
		sequences = append(sequences, progress.Data.Sequence)
	}
	s.metrics.partitions.Set(float64(len(s.partitions)))
	if len(s.partitions) == 0 {
		<-ctx.Done()
		return nil
	}
	from, err := s.firstUnread(ctx, slices.Max(sequences))
	if err != nil {
		return err
	}
	s.Log.Debug("metering", "partitions", s.partitions, "after", from)
	s.stored.Store(from)
	s.folder, err = newFolder(ctx, s, from)
	if err != nil {
		return err
	}
	s.watcher = newWatcher(s, from)
	intake := newIntake(s, from)

	group, ctx := errgroup.WithContext(ctx)
	err = s.Bus.OnSignal(ctx, backend.HurrySignal, func(data []byte) {
		if sequence, err := strconv.ParseUint(string(data), 10, 64); err == nil && sequence > s.awaited.Load() {
			s.awaited.Store(sequence)
			intake.hurry.Call()
			s.folder.wake.Call()
		}
	})
	if err != nil {
		return err
	}
	tasks := []func(context.Context) error{intake.read, intake.run, intake.write, intake.ids.run, s.folder.run}
	if !s.quiet {
		tasks = append(tasks, s.watcher.run, s.watcher.report, s.watcher.advise)
	}
	if s.share.Owns(0) {
		tasks = append(tasks, s.trim)
	}
	for _, task := range tasks {
		group.Go(func() error { return task(ctx) })
	}
	return group.Wait()
}

// firstUnread returns the highest sequence, up to a limit, before which no partition has anything left to do.
func (s *shift) firstUnread(ctx context.Context, limit uint64) (uint64, error) {
	for partition, progress := range s.began {
		next, err := s.Bus.Next(ctx, partition, progress.Data.Sequence)
		if err != nil {
			return 0, err
		}
		if next.Sequence != 0 {
			limit = min(limit, next.Sequence-1)
		}
	}
	return limit, nil
}

func (s *shift) owns(account string) bool { return s.share.Owns(s.Bus.Partition(account)) }

var errOvertaken = errors.New("another meter has overtaken this one")

// checkLead fails if another meter has taken a partition past what this one
// has read (asked last, since its own progress moves too).
// The messages between may then be trimmed, and this meter's caches wrong.
func (s *shift) checkLead(ctx context.Context, partition int, read func() uint64) error {
	progress, err := s.Progress(ctx, partition)
	if err == nil && progress.Data.Sequence > max(read(), s.began[partition].Data.Sequence) {
		return fmt.Errorf("partition %d: %w", partition, errOvertaken)
	}
	return err
}
