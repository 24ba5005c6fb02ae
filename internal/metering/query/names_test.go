package query

import (
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

func TestEachNameGivesTheSortedUnionAndReadsNoNameTwice(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		from := strconv.Itoa(random.IntN(5))
		var want []string
		sources := make([]NameSource, 1+random.IntN(4))
		for i := range sources {
			var own []string
			for range random.IntN(60) {
				own = append(own, strconv.Itoa(random.IntN(100)))
			}
			slices.Sort(own)
			own = slices.Compact(own)
			unread, _ := slices.BinarySearch(own, from)
			want = append(want, own[unread:]...)
			sources[i] = func(_ context.Context, from string, count int) ([]string, error) {
				start, _ := slices.BinarySearch(own, from)
				if start != unread {
					t.Errorf("seed %d: a source is read from %d, after %d", seed, start, unread)
				}
				unread = min(start+count, len(own))
				return own[start:unread], nil
			}
		}
		slices.Sort(want)
		var got []string
		err := EachName(t.Context(), sources, from, 1+random.IntN(9), func(names []string) (bool, error) {
			got = append(got, names...)
			return true, nil
		})
		if want = slices.Compact(want); err != nil || !slices.Equal(got, want) {
			t.Errorf("seed %d: got %v and %v, want %v", seed, got, err, want)
		}
	}
}
