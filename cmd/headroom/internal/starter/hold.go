package starter

import (
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Bounds on the samples that a survey keeps, over all its resources.
const (
	maxSeries = 10_000
	maxTimes  = 1 << 20
)

type series struct{ account, resource, cloud, user, instance string }

// sampleTimes keeps when each series was sampled. Gaps are taken afterwards, since a file may be in any order.
type sampleTimes struct {
	bySeries map[series]*[]int64
	count    int
}

func (s *sampleTimes) add(r *usage.Record) {
	if s.count == maxTimes {
		return
	}
	times := s.bySeries[series{r.Account, r.Resource, r.Cloud, r.User, r.Instance}]
	if times == nil {
		if len(s.bySeries) == maxSeries {
			return
		}
		if s.bySeries == nil {
			s.bySeries = map[series]*[]int64{}
		}
		clone := strings.Clone // A record's names are parts of its whole line.
		times = new([]int64)
		key := series{clone(r.Account), clone(r.Resource), clone(r.Cloud), clone(r.User), clone(r.Instance)}
		s.bySeries[key] = times
	}
	*times = append(*times, r.TimeMs)
	s.count++
}

// holdsMs returns, for each resource that has a series of two samples or more, a hold that reaches from
// one sample to the next. It covers jitter but no missed sample, and is at least a minute.
func (s *sampleTimes) holdsMs() map[string]int64 {
	gaps := map[string][]int64{}
	for key, times := range s.bySeries {
		sorted := slices.Compact(slices.Sorted(slices.Values(*times)))
		for i := 1; i < len(sorted); i++ {
			gaps[key.resource] = append(gaps[key.resource], sorted[i]-sorted[i-1])
		}
	}
	holds := map[string]int64{}
	for resource, found := range gaps {
		slices.Sort(found)
		median := found[(len(found)-1)/2]
		beyond, _ := slices.BinarySearch(found, median+median/2+1)
		seconds := (found[beyond-1] + timeline.Second - 1) / timeline.Second
		holds[resource] = max(seconds*timeline.Second, timeline.Minute)
	}
	return holds
}
