// Package bloom remembers which ids have certainly not been seen, so that only
// the few that may have been need a look in ClickHouse.
package bloom

import (
	"math/bits"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

const (
	bitsPerID = 16
	// MaxCapacity bounds a filter at 256 MiB. Fuller than that it is still
	// right, but says "perhaps" more often.
	MaxCapacity = 1 << 27
)

// Filter is a blocked Bloom filter: an id sets one bit in each word of one
// cache line. At its capacity about one new id in a thousand seems seen.
type Filter struct {
	lines [][8]uint64
	count uint64
}

// New returns an empty filter sized for a number of ids.
func New(capacity uint64) *Filter {
	return &Filter{lines: make([][8]uint64, 1+min(capacity, MaxCapacity)*bitsPerID/512)}
}

// Add notes an id, and reports whether it may have been added before.
func (f *Filter) Add(digest usage.Digest) bool {
	at, _ := bits.Mul64(digest.High, uint64(len(f.lines)))
	line := &f.lines[at]
	missing := uint64(0)
	for i := range line {
		bit := uint64(1) << (digest.Low >> (6 * i) & 63)
		missing |= bit &^ line[i]
		line[i] |= bit
	}
	if missing != 0 {
		f.count++
	}
	return missing == 0
}

// Outgrown reports whether a larger filter is called for, and allowed.
func (f *Filter) Outgrown() bool {
	capacity := uint64(len(f.lines)) * 512 / bitsPerID
	return f.count > capacity && capacity < MaxCapacity
}
