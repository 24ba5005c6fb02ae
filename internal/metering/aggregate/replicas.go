package aggregate

import (
	"slices"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// This file merges the readings that several replicas take of one counter. Each dates a reading by its own clock,
// and before its scrape, so a later reading can be a little lower without a restart.
// Only a replica's own drop proves one.

// SkewMs bounds how far one replica's readings may lag another's. It must be less than BlockMs.
const SkewMs = 5 * timeline.Minute

// maxReplicas bounds the senders that a reading is compared with.
const maxReplicas = 8

// drop is a restart, as one replica saw it: between its reading at fromMs, and a lower one at atMs.
type drop struct {
	fromMs, atMs int64
	from         exact.Int
}

func (r *counterReading) noteDrop(previous counterReading) {
	r.drop = previous.drop
	if previous.known && r.value.Cmp(previous.value) < 0 {
		r.drop = drop{fromMs: previous.timeMs, atMs: r.timeMs, from: previous.value}
	}
}

// recent reports whether a time is within SkewMs of the reading.
func (r *counterReading) recent(atMs int64) bool { return atMs != 0 && r.timeMs-atMs <= SkewMs }

// base returns the highest value that has been counted since the counter last restarted, and whether
// there was any earlier reading to go by.
func (r *counterReading) base(previous counterReading, replicas []counterReading) (base exact.Int, compared bool) {
	// A replica that was away may have missed a restart.
	outdated := len(replicas) > 0 && replicas[len(replicas)-1].timeMs-previous.timeMs > SkewMs &&
		replicas[len(replicas)-1].sender != r.sender
	if previous.known && !outdated && previous.value.Cmp(r.value) <= 0 {
		base = previous.value
	}
	compared = previous.known
	for i := range replicas {
		other := &replicas[i]
		latest := i == len(replicas)-1 && (!previous.known || other.timeMs >= previous.timeMs)
		if other.sender == r.sender || !latest && !r.recent(other.timeMs) {
			continue
		}
		compared = true
		if other.value.Cmp(base) > 0 && r.sameRun(previous, other) {
			base = other.value
		}
	}
	return base, compared
}

// sameRun reports whether the counter ran without a restart between another replica's reading and this one.
func (r *counterReading) sameRun(previous counterReading, other *counterReading) bool {
	restarted := r.recent(r.drop.atMs)
	// Where the replica's own readings can't tell lag from a restart, the explanation that is nearer wins.
	nearer := r.value.Mul(2).Cmp(other.value) >= 0
	switch {
	case restarted && other.timeMs <= r.drop.fromMs:
		return false
	case other.value.Cmp(r.value) <= 0:
		return !restarted || other.timeMs >= r.drop.atMs || other.value.Cmp(r.drop.from) < 0
	case !r.recent(other.timeMs):
		return false
	case restarted:
		sawItToo := r.recent(other.drop.atMs) && other.drop.atMs > r.drop.fromMs
		after := other.timeMs >= r.drop.atMs || other.value.Mul(2).Cmp(r.value.Add(r.drop.from)) < 0
		return sawItToo || nearer && (after || !r.recent(r.drop.fromMs))
	}
	return nearer || previous.known && r.recent(previous.timeMs) && previous.timeMs <= other.timeMs
}

// withLatest puts a sender's new reading in place of its last.
func withLatest(replicas []counterReading, next counterReading) []counterReading {
	if len(replicas) == 1 && replicas[0].sender == next.sender {
		replicas[0] = next
		return replicas
	}
	replicas = slices.DeleteFunc(replicas, func(r counterReading) bool { return r.sender == next.sender })
	if len(replicas) == maxReplicas {
		replicas = slices.Delete(replicas, 0, 1)
	}
	return append(replicas, next)
}
