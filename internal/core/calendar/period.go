package calendar

import (
	"fmt"
	"iter"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

type grouping uint8

const (
	byCycle grouping = iota
	byStep
	byHourPart
	byHours
	byWeek
	byDays
)

// Period says how a charge groups steps. Two periods that group alike are ==, however the
// catalog spells them. The zero Period is the whole cycle.
type Period struct {
	grouping grouping
	lengthMs int64
}

const (
	weekMs              = 7 * timeline.Day
	firstMonday   Local = Local(4 * timeline.Day)
	maxPeriodDays       = 366
)

// Adaptive returns the period that holds each step alone.
func Adaptive(stepMs int64) Period { return Period{byStep, stepMs} }

// ParsePeriod reads adaptive, a divisor of 1h, whole hours dividing 24, hour, day, week, a number of days, or cycle.
func ParsePeriod(text string, stepMs int64) (Period, error) {
	switch text {
	case "cycle":
		return Period{}, nil
	case "adaptive":
		return Adaptive(stepMs), nil
	case "week":
		return Period{byWeek, weekMs}, nil
	case "day":
		text = "1d"
	case "hour":
		text = "1h"
	}
	length, err := ParseDuration(text)
	switch {
	case err != nil || length == 0:
	case length%stepMs != 0:
		return Period{}, fmt.Errorf("%q is not a whole number of steps; the resolution is %s",
			text, FormatDuration(stepMs))
	case timeline.Hour%length == 0:
		return Period{byHourPart, length}, nil
	case length%timeline.Hour == 0 && timeline.Day%length == 0:
		return Period{byHours, length}, nil
	case strings.HasSuffix(text, "d") && length%timeline.Day == 0 && length <= maxPeriodDays*timeline.Day:
		return Period{byDays, length}, nil
	}
	return Period{}, fmt.Errorf(
		"%.60q is not a period; use adaptive, a divisor of 1h, whole hours dividing 24, day, week, up to %dd, or cycle",
		text, maxPeriodDays)
}

// IsAdaptive reports whether p was written as adaptive.
func (p Period) IsAdaptive() bool { return p.grouping == byStep }

// IsCycle reports whether p is the whole cycle.
func (p Period) IsCycle() bool { return p.grouping == byCycle }

// IsStep reports whether each of p's periods is a single step.
func (p Period) IsStep(stepMs int64) bool { return p.lengthMs == stepMs }

// DividesHour reports whether p was written as a divisor of 1h.
func (p Period) DividesHour() bool { return p.grouping == byHourPart }

// NominalMs returns p's usual length inside a cycle, for comparing periods.
func (p Period) NominalMs(cadence Cadence) int64 {
	_, days := cadence.size()
	if p.IsCycle() {
		return days * timeline.Day
	}
	return min(p.lengthMs, days*timeline.Day)
}

func (p Period) String() string {
	switch {
	case p.grouping == byCycle:
		return "cycle"
	case p.grouping == byStep:
		return "adaptive"
	case p.grouping == byWeek:
		return "week"
	case p.lengthMs == timeline.Day:
		return "day"
	}
	return FormatDuration(p.lengthMs)
}

// Cut splits span at period boundaries. It yields each part, in order, with the full
// length of the period that it is in.
func (p Period) Cut(cycles Cycles, span timeline.Span) iter.Seq2[timeline.Span, int64] {
	return func(yield func(timeline.Span, int64) bool) {
		for stretch, length := range p.stretches(cycles, span) {
			for at := stretch.Start; at < stretch.End; at += length {
				part := timeline.Span{Start: at, End: min(at+length, stretch.End)}.Clip(span)
				if !part.Empty() && !yield(part, length) {
					return
				}
			}
		}
	}
}

// Lengths is like Cut, but joins consecutive short periods of equal length, so that a
// month of one-minute periods yields a few items instead of 40,000.
func (p Period) Lengths(cycles Cycles, span timeline.Span) iter.Seq2[timeline.Span, int64] {
	return func(yield func(timeline.Span, int64) bool) {
		for stretch, length := range p.stretches(cycles, span) {
			if part := stretch.Clip(span); !part.Empty() && !yield(part, length) {
				return
			}
		}
	}
}

// stretches covers span with runs of equally long periods. Each run starts on a period boundary.
func (p Period) stretches(cycles Cycles, span timeline.Span) iter.Seq2[timeline.Span, int64] {
	return func(yield func(timeline.Span, int64) bool) {
		switch {
		case span.Empty():
		case p.grouping == byStep:
			yield(span.Widen(p.lengthMs), p.lengthMs)
		case p.grouping == byHourPart:
			p.hourParts(cycles.Clock, span, yield)
		default:
			for at := span.Start; at < span.End; {
				part, length := p.around(cycles, at)
				if !yield(part, length) {
					return
				}
				at = part.End
			}
		}
	}
}

// hourParts yields the runs of a period that divides an hour. Every clock change starts a new period. So an
// hour that the clock repeats gives additional periods, and a change by less than a period leaves a short one.
func (p Period) hourParts(clock Clock, span timeline.Span, yield func(timeline.Span, int64) bool) {
	padded := timeline.Span{Start: span.Start - timeline.Hour, End: span.End + timeline.Hour}
	for whole, offset := range clock.constantOffsets(padded) {
		first := min(whole.End, timeline.Ceil(whole.Start+offset, p.lengthMs)-offset)
		last := max(first, timeline.Floor(whole.End+offset, p.lengthMs)-offset)
		parts := []timeline.Span{
			{Start: whole.Start, End: first},
			{Start: first, End: last},
			{Start: last, End: whole.End},
		}
		for _, part := range parts {
			if part.Overlaps(span) && !yield(part, min(p.lengthMs, part.Length())) {
				return
			}
		}
	}
}

// around returns the period that contains atMs, and its full length. It is for periods longer than an hour.
func (p Period) around(cycles Cycles, atMs int64) (timeline.Span, int64) {
	var whole timeline.Span
	switch p.grouping {
	case byCycle:
		cycle := cycles.Around(atMs)
		return timeline.Span{Start: cycle.Whole.Start, End: cycle.NextMs}, cycle.Whole.Length()
	case byDays:
		// The count of days starts again with each cycle.
		cycle := cycles.Around(atMs)
		whole = cycles.Clock.block(atMs, cycles.Clock.Local(cycle.Whole.Start).Midnight(), p.lengthMs)
		return whole.Clip(timeline.Span{Start: cycle.Whole.Start, End: cycle.NextMs}), whole.Length()
	default:
		whole = cycles.Clock.block(atMs, firstMonday, p.lengthMs)
	}
	return whole, whole.Length()
}
