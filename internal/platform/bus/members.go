package bus

import (
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	heartbeat     = 500 * time.Millisecond
	memberTimeout = 4 * time.Second
)

// Share is the partitions that one replica of a service works on.
type Share struct {
	// Rank is the replica's place among Of live replicas.
	Rank, Of int
}

// Owns reports whether a partition is in the share.
func (s Share) Owns(partition int) bool { return partition%s.Of == s.Rank }

// RunShare runs work on this replica's share of the partitions, and runs it anew
// whenever replicas come or go, or it fails. It returns when ctx ends.
//
// Replicas only announce themselves, and deal the partitions out by the order
// of their names. There is no lock: for a moment two may hold one partition,
// as they could under any lease, so work must be harmless when done twice.
func (b *Bus) RunShare(ctx context.Context, service string, work func(context.Context, Share) error) error {
	replicas := &members{self: rand.Text(), seen: map[string]time.Time{}, changed: make(chan struct{}, 1)}
	signal := "members." + service
	announce := func() { _ = b.Signal(signal, []byte(replicas.self)) } // the next heartbeat retries
	err := b.OnSignal(ctx, signal, func(data []byte) {
		if replicas.record(string(data), time.Now()) {
			announce()
		}
	})
	if err != nil {
		return err
	}
	defer func() { _ = b.Signal(signal, []byte(leaving+replicas.self)) }()
	announce()
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	for ctx.Err() == nil {
		share := replicas.share(time.Now())
		running, stop := context.WithCancel(ctx)
		done := make(chan struct{})
		go func() {
			defer close(done)
			KeepRunning(running, b.log, service, func(ctx context.Context) error { return work(ctx, share) })
		}()
		for finished := false; !finished; {
			select {
			case <-done:
				finished = true
			case <-ticker.C:
				announce()
			case <-replicas.changed:
			}
			if replicas.share(time.Now()) != share {
				stop()
			}
		}
		stop()
	}
	return nil
}

const leaving = "-"

// members is the replicas that have been heard from.
type members struct {
	self    string
	changed chan struct{}

	mutex sync.Mutex
	seen  map[string]time.Time
}

// record notes an announcement, and reports whether it came from a newcomer.
func (r *members) record(text string, now time.Time) bool {
	name, left := strings.CutPrefix(text, leaving)
	r.mutex.Lock()
	defer r.mutex.Unlock()
	_, known := r.seen[name]
	r.seen[name] = now
	if left {
		delete(r.seen, name)
	}
	if left || !known {
		select {
		case r.changed <- struct{}{}:
		default:
		}
	}
	return !known && !left
}

func (r *members) share(now time.Time) Share {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.seen[r.self] = now
	maps.DeleteFunc(r.seen, func(_ string, at time.Time) bool { return now.Sub(at) > memberTimeout })
	names := slices.Sorted(maps.Keys(r.seen))
	return Share{Rank: slices.Index(names, r.self), Of: len(names)}
}
