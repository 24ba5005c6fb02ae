package meter

import "github.com/headroom-metering/headroom/internal/core/usage"

// seenIDs is where each id of one batch first arrived. Digests are already
// random, and a table of their indexes stays in the processor's cache, which
// makes this several times faster than a map.
type seenIDs struct {
	digests   []usage.Digest
	positions []uint64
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

func (s *seenIDs) find(digest usage.Digest) (position uint64, found bool) {
	if len(s.digests) == 0 {
		return 0, false
	}
	if slot := *s.slot(digest); slot != 0 {
		return s.positions[slot-1], true
	}
	return 0, false
}

func (s *seenIDs) add(digest usage.Digest, position uint64) {
	if 3*len(s.digests) >= len(s.slots) {
		s.slots = make([]uint32, max(1024, 2*len(s.slots)))
		for i, old := range s.digests {
			*s.slot(old) = uint32(i + 1)
		}
	}
	if slot := s.slot(digest); *slot == 0 {
		s.digests = append(s.digests, digest)
		s.positions = append(s.positions, position)
		*slot = uint32(len(s.digests))
	}
}

func (s *seenIDs) reset() {
	if len(s.digests) > 0 {
		clear(s.slots)
	}
	s.digests = s.digests[:0]
	s.positions = s.positions[:0]
}
