// Package partitions says which part of the usage stream a meter works on, and how far its stages have come.
package partitions

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Assignment is the partitions of one session of a meter, with the checkpoints that they had when it began.
// It never changes.
type Assignment struct {
	// Numbers lists the partitions in order.
	Numbers []int
	// Replicas is how many meters divide the partitions between them.
	Replicas int

	bus   *bus.Bus
	start map[int]bus.Stored[query.Checkpoint]
}

// Assign reads the checkpoints of the partitions in a share.
func Assign(ctx context.Context, b *bus.Bus, share bus.Share) (*Assignment, error) {
	a := &Assignment{Replicas: share.Of, bus: b, start: map[int]bus.Stored[query.Checkpoint]{}}
	for partition := range b.OverflowPartition() + 1 {
		if !share.Owns(partition) {
			continue
		}
		checkpoint, err := query.ReadCheckpoint(ctx, b, partition)
		if err != nil {
			return nil, fmt.Errorf("read the checkpoint of partition %d: %w", partition, err)
		}
		a.Numbers = append(a.Numbers, partition)
		a.start[partition] = checkpoint
	}
	return a, nil
}

// Start returns the checkpoint that a partition had when the session began.
func (a *Assignment) Start(partition int) bus.Stored[query.Checkpoint] { return a.start[partition] }

// Furthest returns the highest sequence that an earlier meter left any of the partitions at.
func (a *Assignment) Furthest() (sequence uint64) {
	for _, checkpoint := range a.start {
		sequence = max(sequence, checkpoint.Data.Sequence)
	}
	return sequence
}

// ResumeAfter returns the sequence after which the session must read: just before
// the first message that some partition has yet to pass, and at most Furthest.
func (a *Assignment) ResumeAfter(ctx context.Context) (uint64, error) {
	after := a.Furthest()
	for partition, checkpoint := range a.start {
		next, err := a.bus.Next(ctx, partition, checkpoint.Data.Sequence)
		if err != nil {
			return 0, fmt.Errorf("find the next message of partition %d: %w", partition, err)
		}
		if next.Sequence != 0 {
			after = min(after, next.Sequence-1)
		}
	}
	return after, nil
}

// Owns reports whether an account is in one of the partitions.
func (a *Assignment) Owns(account string) bool {
	_, owned := a.start[a.bus.Partition(account)]
	return owned
}

// Unread reports whether a partition is assigned, and had not passed a message when the session began.
func (a *Assignment) Unread(partition int, sequence uint64) bool {
	checkpoint, owned := a.start[partition]
	return owned && sequence > checkpoint.Data.Sequence
}

// ErrOvertaken ends a session whose partition another meter has taken further.
var ErrOvertaken = errors.New("another meter has overtaken this one")

// CheckLead fails if another meter has taken a partition past what this one has read. The
// messages in between may then have been trimmed, which would leave this meter's caches wrong.
//
// read is called after the checkpoint is fetched, because this meter moves the checkpoint too.
func (a *Assignment) CheckLead(ctx context.Context, partition int, read func() uint64) error {
	checkpoint, err := query.ReadCheckpoint(ctx, a.bus, partition)
	if err != nil {
		return err
	}
	if checkpoint.Data.Sequence > max(read(), a.start[partition].Data.Sequence) {
		return fmt.Errorf("partition %d: %w", partition, ErrOvertaken)
	}
	return nil
}

// Watermarks holds the stream sequence that each stage has reached. One stage writes each, and any may read it.
type Watermarks struct {
	// Observed is the last message whose levels the watcher has been shown.
	Observed atomic.Uint64
	// Stored is the last message whose records are in ClickHouse.
	Stored atomic.Uint64
	// Aggregated is the view that the last pass of the aggregator left. It is nil before the first.
	Aggregated atomic.Pointer[query.View]
	// Awaited is the highest sequence that some reader is waiting for.
	Awaited atomic.Uint64
}
