// Package calendar maps an account's wall clock onto the timeline: local days,
// billing cycles, pricing periods and weekly opening hours.
package calendar

import (
	"fmt"
	"iter"
	"math/big"
	"sort"
	"time"
	_ "time/tzdata" // A machine with no zone files must still bill.

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Quarter is the longest step. Every step length divides it.
const Quarter = 15 * timeline.Minute

// Clock is an account's time zone. The zero Clock is UTC.
//
// It samples the zone's UTC offset at 15-minute marks and rounds it down to a multiple of 15 minutes,
// so that a local midnight or hour never falls inside a step. This is exact for every zone since 2012.
type Clock struct{ zone *time.Location }

// LoadClock returns the clock of an IANA zone such as Europe/Berlin.
func LoadClock(name string) (Clock, error) {
	if name == "UTC" {
		return Clock{}, nil
	}
	zone, err := time.LoadLocation(name)
	// The machine's own zone would make an invoice depend on where it is rated.
	if err != nil || name == "" || name == "Local" || name == "localtime" {
		return Clock{}, fmt.Errorf("unknown time zone %q; use an IANA name such as Europe/Berlin", name)
	}
	return Clock{zone}, nil
}

// Location returns the clock's zone.
func (c Clock) Location() *time.Location {
	if c.zone == nil {
		return time.UTC
	}
	return c.zone
}

func (c Clock) String() string { return c.Location().String() }

// Time returns a moment in the clock's zone.
func (c Clock) Time(atMs int64) time.Time { return time.UnixMilli(atMs).In(c.Location()) }

func (c Clock) offset(atMs int64) int64 {
	if c.zone == nil {
		return 0
	}
	_, seconds := c.Time(timeline.Floor(atMs, Quarter)).Zone()
	return timeline.Floor(int64(seconds)*timeline.Second, Quarter)
}

// Local returns what the clock shows at a moment.
func (c Clock) Local(atMs int64) Local { return Local(atMs + c.offset(atMs)) }

// At returns the moment when the clock shows local. A time that the clock
// skips moves forward by the gap; one that it repeats is the first.
func (c Clock) At(local Local) int64 {
	wall := int64(local)
	before := c.offset(wall - timeline.Day)
	after := c.offset(wall + timeline.Day)
	if before != after && c.offset(wall-before) != before && c.offset(wall-after) == after {
		return wall - after
	}
	return wall - before
}

// Day returns the local day that holds a moment.
func (c Clock) Day(atMs int64) timeline.Span { return c.block(atMs, 0, timeline.Day) }

// Days yields, whole, the local days that overlap span.
func (c Clock) Days(span timeline.Span) iter.Seq[timeline.Span] {
	return func(yield func(timeline.Span) bool) {
		for at := span.Start; at < span.End; {
			day := c.Day(at)
			if !yield(day) {
				return
			}
			at = day.End
		}
	}
}

// CountDays measures span in local days. A whole day counts 1, and a partial day the fraction of it that span covers.
func (c Clock) CountDays(span timeline.Span) *big.Rat {
	whole := int64(0)
	parts := new(big.Rat)
	for day := range c.Days(span) {
		if part := day.Clip(span); part == day {
			whole++
		} else {
			parts.Add(parts, big.NewRat(part.Length(), day.Length()))
		}
	}
	return parts.Add(parts, big.NewRat(whole, 1))
}

// block divides the wall clock into blocks of lengthMs, starting at origin, and returns the block that contains atMs.
func (c Clock) block(atMs int64, origin Local, lengthMs int64) timeline.Span {
	first := origin + Local(timeline.Floor(int64(c.Local(atMs)-origin), lengthMs))
	start := c.At(first)
	for start > atMs {
		first -= Local(lengthMs)
		start = c.At(first)
	}
	for {
		first += Local(lengthMs)
		end := c.At(first)
		if end > atMs {
			return timeline.Span{Start: start, End: end}
		}
		start = end
	}
}

// constantOffsets splits span at clock changes, and yields each part with its UTC offset. It probes
// day by day, because time.ZoneBounds also reports transitions that leave the offset unchanged.
func (c Clock) constantOffsets(span timeline.Span) iter.Seq2[timeline.Span, int64] {
	return func(yield func(timeline.Span, int64) bool) {
		for start := span.Start; start < span.End; {
			offset := c.offset(start)
			end := min(span.End, c.nextChange(start, span.End, offset))
			if !yield(timeline.Span{Start: start, End: end}, offset) {
				return
			}
			start = end
		}
	}
}

// nextChange returns when the UTC offset first differs from offset, or untilMs if it finds no change before then.
func (c Clock) nextChange(fromMs, untilMs, offset int64) int64 {
	if c.zone == nil {
		return untilMs
	}
	for at := timeline.Floor(fromMs, Quarter); at < untilMs; at += timeline.Day {
		if c.offset(at+timeline.Day) != offset {
			changed := func(i int) bool { return c.offset(at+int64(i)*Quarter) != offset }
			return at + int64(sort.Search(int(timeline.Day/Quarter), changed))*Quarter
		}
	}
	return untilMs
}
