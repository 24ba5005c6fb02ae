// Package bloom remembers which ids have certainly not been seen, so that only
// the few that may have been need a look in ClickHouse.
package bloom

import (
	"math/bits"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

const bitsPerID = 16

// CapacityOf returns how many ids a filter of some bytes is for.
func CapacityOf(bytes int64) uint64 { return uint64(bytes) * 8 / bitsPerID }

// Filter is a blocked Bloom filter: an id sets one bit in each word of one
// cache line. At its capacity about one new id in a thousand seems seen.
type Filter struct {
	lines [][8]uint64
	count uint64
}

// New returns an empty filter sized for a number of ids.
func New(capacity uint64) *Filter {
	return &Filter{lines: make([][8]uint64, 1+capacity*bitsPerID/512)}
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

// Capacity returns how many ids the filter is sized for. Fuller, it is still right, but says "perhaps" more often.
func (f *Filter) Capacity() uint64 { return uint64(len(f.lines)) * 512 / bitsPerID }

// Outgrown reports whether a larger filter is called for.
func (f *Filter) Outgrown() bool { return f.count > f.Capacity() }
