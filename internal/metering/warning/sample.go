package warning

import "maps"

// sample is a table by hash that stays within a limit. Whenever it is full it forgets half of all hashes, for
// good. So two records with one hash are always both seen, or neither.
type sample[V any] struct {
	entries map[uint64]V
	limit   int
	// weight is a power of two. One hash in so many is kept.
	weight uint64
}

func newSample[V any](limit int) sample[V] {
	return sample[V]{entries: map[uint64]V{}, limit: limit, weight: 1}
}

func (s *sample[V]) keeps(hash uint64) bool { return hash&(s.weight-1) == 0 }

// first returns the value that a hash was first seen with. If there is none, it remembers this one.
func (s *sample[V]) first(hash uint64, value V) (first V, seen bool) {
	if !s.keeps(hash) {
		return first, false
	}
	first, seen = s.entries[hash]
	if !seen {
		s.entries[hash] = value
		if len(s.entries) > s.limit {
			s.halve()
		}
	}
	return first, seen
}

func (s *sample[V]) halve() {
	s.weight *= 2
	maps.DeleteFunc(s.entries, func(hash uint64, _ V) bool { return !s.keeps(hash) })
}
