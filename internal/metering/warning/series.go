package warning

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

const (
	// seriesCost is the memory of a series' names, in points.
	seriesCost = 6
	// runningFor is how long after its last sample a series is still expected to report.
	runningFor = 35 * timeline.Day

	overlapAdvice = "a series holds one value at a time. If these are separate jobs or machines, tell them apart " +
		"by instance, as with --column instance=HEADER"
)

// seriesCheck keeps the levels and counters, which can only be judged once they are in order of time.
type seriesCheck struct {
	sample[*series]
	// size is what the entries hold, in points, and count is how many series there have been.
	size, count int
}

type series struct {
	resource *catalog.Resource
	// number orders the series as they appeared. owner is the hash of the account and the resource.
	number int
	owner  uint64
	name   string
	points []point
	// incomplete is set if it had too many points to keep.
	incomplete bool
}

type point struct {
	timeMs, endMs int64
	content       uint64
	at            Place
	zero          bool
}

func newSeriesCheck(limit int) seriesCheck { return seriesCheck{sample: newSample[*series](limit)} }

func (in *Inspector) addPoint(resource *catalog.Resource, r *usage.Record, quantity exact.Quantity, at Place) {
	c := &in.series
	hash := in.hash.ofSeries(r)
	if resource.Kind == catalog.Counter {
		// Each start of a counter, and each replica, has readings of its own.
		stream := usage.StreamOf(r.Source)
		hash = mix(mix(hash, stream.StartNs), in.hash.of(stream.Replica))
	}
	if !c.keeps(hash) {
		return
	}
	s := c.entries[hash]
	if s == nil {
		s = &series{resource: resource, number: c.count, owner: in.hash.of(r.Account, r.Resource)}
		s.name = DescribeSeries(r)
		c.entries[hash] = s
		c.count++
		c.size += seriesCost
	}
	if len(s.points) >= c.limit/2 {
		s.incomplete = true
		return
	}
	s.points = append(s.points, point{r.TimeMs, r.EndMs, in.hash.ofContent(r, quantity), at, quantity.Sign() == 0})
	c.size++
	if c.size <= c.limit {
		return
	}
	c.halve()
	c.size = 0
	for _, kept := range c.entries {
		c.size += seriesCost + len(kept.points)
	}
}

func (in *Inspector) judgeSeries() {
	all := slices.SortedFunc(maps.Values(in.series.entries), func(a, b *series) int { return a.number - b.number })
	latest := map[uint64]int64{}
	for _, s := range all {
		slices.SortStableFunc(s.points, func(a, b point) int { return cmp.Compare(a.timeMs, b.timeMs) })
		latest[s.owner] = max(latest[s.owner], s.points[len(s.points)-1].timeMs)
	}
	for _, s := range all {
		in.dropReplaced(s)
		if s.resource.Kind != catalog.Level {
			continue
		}
		in.findCutShort(s)
		if !s.incomplete {
			in.findGaps(s, latest[s.owner])
		}
	}
}

func (in *Inspector) warnOf(s *series, kind string, count int, first func() Warning) {
	in.found.add(kind, s.resource.Name, uint64(count), in.series.weight, first)
}

// dropReplaced keeps the last point of each time. From another input that is a deliberate correction. A copy with no
// end is a retry, but two jobs can be alike in everything.
func (in *Inspector) dropReplaced(s *series) {
	kept := s.points[:0]
	for i, p := range s.points {
		if i+1 == len(s.points) || s.points[i+1].timeMs != p.timeMs {
			kept = append(kept, p)
			continue
		}
		next := s.points[i+1]
		isRetry := p.content == next.content && p.endMs == 0
		if isRetry || p.at.Input != next.at.Input || p.zero && s.resource.Kind == catalog.Level {
			continue
		}
		in.warnOf(s, Replaced, 1, func() Warning {
			return Warning{
				Problem: "records that don't count, because one sent with them has the same series and time",
				Example: in.placed(p.at, fmt.Sprintf("the one at %s (%s) is replaced by %s",
					showTime(p.timeMs), s.name, cmp.Or(in.place(next.at), "another"))),
				Advice: overlapAdvice,
			}
		})
	}
	s.points = kept
}

// findCutShort warns of the levels that the next one ends early. A 0 is sent to do just that.
func (in *Inspector) findCutShort(s *series) {
	for i, next := range s.points[1:] {
		p := s.points[i]
		if p.endMs <= next.timeMs || p.zero || next.zero || p.at.Input != next.at.Input {
			continue
		}
		in.warnOf(s, CutShort, 1, func() Warning {
			return Warning{
				Problem: "levels that stop counting before their own end, because the next one in their series starts",
				Example: in.placed(p.at, fmt.Sprintf("the one from %s to %s (%s) stops at %s",
					showTime(p.timeMs), showTime(p.endMs), s.name, showTime(next.timeMs))),
				Advice: overlapAdvice,
			}
		})
	}
}

// findGaps warns of the time in which a level that had not ended counts as 0. Where that follows most samples, the
// resource's hold is too short. Otherwise the sender was away. latestMs is the last time of the series' account.
func (in *Inspector) findGaps(s *series, latestMs int64) {
	holdMs := s.resource.HoldMs
	var lapsed []point
	var intervals []int64
	samples := 0
	for i, next := range s.points[1:] {
		p := s.points[i]
		if p.endMs != 0 || p.zero {
			continue
		}
		samples++
		if next.timeMs > p.timeMs+holdMs {
			lapsed = append(lapsed, p)
			intervals = append(intervals, next.timeMs-p.timeMs)
		}
	}
	if 2*len(lapsed) > samples {
		in.warnOfGaps(s, lapsed, intervals)
		return
	}
	if len(lapsed) > 0 {
		in.warnOfSilence(s, lapsed[0], "for "+calendar.FormatDuration(intervals[0]))
		return
	}
	last := s.points[len(s.points)-1]
	if in.options.NowMs < last.timeMs+runningFor {
		latestMs = max(latestMs, in.options.NowMs)
	}
	if samples > 0 && last.endMs == 0 && !last.zero && latestMs > last.timeMs+2*holdMs {
		in.warnOfSilence(s, last, "since")
	}
}

func (in *Inspector) warnOfGaps(s *series, lapsed []point, intervals []int64) {
	in.warnOf(s, Gaps, len(lapsed), func() Warning {
		usualMs := slices.Sorted(slices.Values(intervals))[len(intervals)/2]
		return Warning{
			Problem: "samples followed by a gap that counts as 0",
			Example: in.placed(lapsed[0].at, fmt.Sprintf("the one at %s (%s) holds for %s, and the next comes after %s",
				showTime(lapsed[0].timeMs), s.name, calendar.FormatDuration(s.resource.HoldMs),
				calendar.FormatDuration(intervals[0]))),
			Advice: fmt.Sprintf("set the resource's hold in the catalog to %s or more, or give each record an end",
				calendar.FormatDuration(usualMs)),
		}
	})
}

func (in *Inspector) warnOfSilence(s *series, last point, howLong string) {
	in.warnOf(s, Silent, 1, func() Warning {
		return Warning{
			Problem: "series that fell silent while above 0, and count as 0 after " +
				calendar.FormatDuration(s.resource.HoldMs),
			Example: in.placed(last.at, strings.Join([]string{
				"after the sample at", showTime(last.timeMs), "(" + s.name + ") there is none", howLong,
			}, " ")),
			Advice: "if it was running, send the missing samples. A sender that stops should send a 0 or an end",
		}
	})
}
