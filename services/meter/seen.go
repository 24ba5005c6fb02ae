package meter

import (
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// seenIDs is where each id of one batch first arrived. Digests are already
// random, and a table of their indexes stays in the processor's cache, which
// makes this several times faster than a map.
type seenIDs struct {
	digests   []usage.Digest
	positions []uint64
	checksums []store.Checksum
	// slots holds an index plus one, by open addressing. Its length is a power of two.
	slots []uint32
}

func (s *seenIDs) slot(digest usage.Digest) *uint32 {
	for at := digest.Low; ; at++ {
		if slot := &s.slots[at&uint64(len(s.slots)-1)]; *slot == 0 || s.digests[*slot-1] == digest {
			return slot
		}
	}
}

func (s *seenIDs) find(digest usage.Digest) (id store.SeenID, found bool) {
	if len(s.digests) == 0 {
		return id, false
	}
	slot := *s.slot(digest)
	if slot == 0 {
		return id, false
	}
	return store.SeenID{Digest: digest, Position: s.positions[slot-1], Checksum: s.checksums[slot-1]}, true
}

func (s *seenIDs) add(id store.SeenID) {
	if 3*len(s.digests) >= len(s.slots) {
		s.slots = make([]uint32, max(1024, 2*len(s.slots)))
		for i, old := range s.digests {
			*s.slot(old) = uint32(i + 1)
		}
	}
	if slot := s.slot(id.Digest); *slot == 0 {
		s.digests = append(s.digests, id.Digest)
		s.positions = append(s.positions, id.Position)
		s.checksums = append(s.checksums, id.Checksum)
		*slot = uint32(len(s.digests))
	}
}

func (s *seenIDs) reset() {
	if len(s.digests) > 0 {
		clear(s.slots)
	}
	s.digests = s.digests[:0]
	s.positions = s.positions[:0]
	s.checksums = s.checksums[:0]
}
