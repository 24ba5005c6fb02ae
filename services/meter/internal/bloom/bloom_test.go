package bloom_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/services/meter/internal/bloom"
)

func digests(seed uint64, count int) []usage.Digest {
	random := rand.New(rand.NewPCG(seed, seed))
	all := make([]usage.Digest, count)
	for i := range all {
		all[i] = usage.Digest{Low: random.Uint64(), High: random.Uint64()}
	}
	return all
}

// A false negative would let a repeated record be billed twice.
func TestAnAddedIDIsNeverMissed(t *testing.T) {
	extremes := []usage.Digest{{}, {Low: math.MaxUint64, High: math.MaxUint64}, {Low: 1}, {High: 1}}
	for _, capacity := range []uint64{0, 1, 31, 32, 1000, 50_000} {
		filter := bloom.New(capacity)
		// Most of these filters end far beyond their capacity.
		added := append(digests(capacity, 50_000), extremes...)
		for _, digest := range added {
			filter.Add(digest)
		}
		for _, digest := range added {
			if !filter.Add(digest) {
				t.Fatalf("a filter for %d ids has forgotten %v", capacity, digest)
			}
		}
	}
}

func TestFewNewIDsSeemSeenAtCapacity(t *testing.T) {
	const capacity, trials = 1_000_000, 20_000
	filter := bloom.New(capacity)
	for _, digest := range digests(1, capacity-trials) {
		filter.Add(digest)
	}
	suspected := 0
	for _, digest := range digests(2, trials) {
		if filter.Add(digest) {
			suspected++
		}
	}
	if suspected > 2*trials/1000 {
		t.Errorf("%d of %d new ids seemed seen, where about one in a thousand should", suspected, trials)
	}
}

func TestOnlyNewIDsOutgrowAFilter(t *testing.T) {
	filter := bloom.New(1000)
	for range 5 {
		for _, digest := range digests(1, 900) {
			filter.Add(digest)
		}
	}
	if filter.Outgrown() {
		t.Error("900 ids, each added five times, outgrew a filter for 1,000")
	}
	for _, digest := range digests(2, 300) {
		filter.Add(digest)
	}
	if !filter.Outgrown() {
		t.Error("1,200 ids did not outgrow a filter for 1,000")
	}
}
