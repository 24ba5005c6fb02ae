// Package timeline holds stretches of time and the usage summed in their
// steps. Times are milliseconds since the Unix epoch, and steps start at
// multiples of the catalog's resolution.
package timeline

import "time"

// Lengths of time, in milliseconds.
const (
	Second int64 = 1000
	Minute       = 60 * Second
	Hour         = 60 * Minute
	Day          = 24 * Hour
)

// Forever is later than any record: 2299-01-01, inside ClickHouse's DateTime64.
const Forever int64 = 10382256000000

// Span is the half-open range [Start, End).
type Span struct{ Start, End int64 }

// Always covers every record.
var Always = Span{End: Forever}

// Empty reports whether s holds no moment.
func (s Span) Empty() bool { return s.End <= s.Start }

// Length returns the milliseconds in s.
func (s Span) Length() int64 { return max(0, s.End-s.Start) }

// Contains reports whether at is in s.
func (s Span) Contains(at int64) bool { return s.Start <= at && at < s.End }

// Clip returns the part of s inside other, which may be Empty.
func (s Span) Clip(other Span) Span { return Span{max(s.Start, other.Start), min(s.End, other.End)} }

// Overlaps reports whether s and other share a moment.
func (s Span) Overlaps(other Span) bool { return !s.Clip(other).Empty() }

// Hull returns the shortest span that covers s and other, ignoring an empty one.
func (s Span) Hull(other Span) Span {
	switch {
	case s.Empty():
		return other
	case other.Empty():
		return s
	}
	return Span{min(s.Start, other.Start), max(s.End, other.End)}
}

// Widen returns s grown outwards to multiples of length.
func (s Span) Widen(length int64) Span { return Span{Floor(s.Start, length), Ceil(s.End, length)} }

// Floor rounds at down to a multiple of length.
func Floor(at, length int64) int64 {
	rest := at % length
	if rest < 0 {
		rest += length
	}
	return at - rest
}

// Ceil rounds at up to a multiple of length.
func Ceil(at, length int64) int64 { return Floor(at+length-1, length) }

// Time returns at in UTC.
func Time(at int64) time.Time { return time.UnixMilli(at).UTC() }
