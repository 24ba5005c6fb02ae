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

// Period is a way to group steps. Equal groupings compare equal, however they
// were spelled. The zero Period is the whole cycle.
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
		return Period{}, fmt.Errorf(
			"%q is not a whole number of steps; the resolution is %s",
			text,
			FormatDuration(stepMs),
		)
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

// Cut yields, in order, the part of span in each period, with the length of the whole period.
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

// Lengths is Cut with neighbouring short periods of one length joined, so that
// a month of minutes is a few items.
func (p Period) Lengths(cycles Cycles, span timeline.Span) iter.Seq2[timeline.Span, int64] {
	return func(yield func(timeline.Span, int64) bool) {
		for stretch, length := range p.stretches(cycles, span) {
			if part := stretch.Clip(span); !part.Empty() && !yield(part, length) {
				return
			}
		}
	}
}

// stretches covers span with runs of equally long periods. Each run starts where a period does.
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

// hourParts starts a new period at every clock change, which makes a repeated
// hour further periods and leaves a short one where the clock moves by less.
func (p Period) hourParts(clock Clock, span timeline.Span, yield func(timeline.Span, int64) bool) {
	padded := timeline.Span{Start: span.Start - timeline.Hour, End: span.End + timeline.Hour}
	for steady, offset := range clock.steady(padded) {
		first := min(steady.End, timeline.Ceil(steady.Start+offset, p.lengthMs)-offset)
		last := max(first, timeline.Floor(steady.End+offset, p.lengthMs)-offset)
		for _, part := range []timeline.Span{{Start: steady.Start, End: first}, {Start: first, End: last}, {Start: last, End: steady.End}} {
			if part.Overlaps(span) && !yield(part, min(p.lengthMs, part.Length())) {
				return
			}
		}
	}
}

// around returns the period of over an hour that holds a moment, and its whole length.
func (p Period) around(cycles Cycles, atMs int64) (timeline.Span, int64) {
	var whole timeline.Span
	switch p.grouping {
	case byCycle:
		whole = cycles.Around(atMs).Whole
	case byDays:
		// The count of days starts again with each cycle.
		cycle := cycles.Around(atMs).Whole
		whole = cycles.Clock.block(atMs, cycles.Clock.Local(cycle.Start).Midnight(), p.lengthMs)
		return whole.Clip(cycle), whole.Length()
	default:
		whole = cycles.Clock.block(atMs, firstMonday, p.lengthMs)
	}
	return whole, whole.Length()
}
