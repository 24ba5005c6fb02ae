package calendar

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Local is a wall-clock time with no zone, in milliseconds since 1970-01-01 00:00. Clock.At turns it into a moment.
type Local int64

// ParseLocal reads a date, or a date and time such as 2026-06-12T16:00.
func ParseLocal(text string) (Local, error) {
	for _, layout := range []string{time.DateOnly, "2006-01-02T15:04", "2006-01-02T15:04:05"} {
		if t, err := time.Parse(layout, strings.Replace(text, " ", "T", 1)); err == nil {
			if t.Year() < 1970 {
				return 0, fmt.Errorf("%q is before 1970", text)
			}
			return Local(t.UnixMilli()), nil
		}
	}
	return 0, fmt.Errorf("%.60q is not a date (2026-06-12) or a local time with no offset (2026-06-12T16:00)", text)
}

// Midnight returns the start of l's date.
func (l Local) Midnight() Local { return Local(timeline.Floor(int64(l), timeline.Day)) }

// Weekday returns l's day of the week.
func (l Local) Weekday() time.Weekday { return timeline.Time(int64(l)).Weekday() }

// AddMonths moves l by whole months, clamped to a short month's last day.
func (l Local) AddMonths(months int) Local {
	year, month, day := timeline.Time(int64(l)).Date()
	last := time.Date(year, month+time.Month(months)+1, 0, 0, 0, 0, 0, time.UTC)
	date := last.UnixMilli() - int64(max(0, last.Day()-day))*timeline.Day
	return Local(date) + l - l.Midnight()
}

func (l Local) String() string {
	if l == l.Midnight() {
		return timeline.Time(int64(l)).Format(time.DateOnly)
	}
	return timeline.Time(int64(l)).Format("2006-01-02T15:04:05")
}

// Range is a half-open range of local times, either end of which may be open.
type Range struct{ From, Until *Local }

// On converts the range to a span, using an account's clock.
func (r Range) On(clock Clock) timeline.Span {
	span := AllTime
	if r.From != nil {
		span.Start = clock.At(*r.From)
	}
	if r.Until != nil {
		span.End = clock.At(*r.Until)
	}
	return span
}

// AllTime holds every local day and cycle that a record can fall in.
var AllTime = timeline.Span{Start: -timeline.Forever, End: 2 * timeline.Forever}

const maxDurationMs = 36600 * timeline.Day

var (
	durationPart  = regexp.MustCompile(`^(\d{1,15}(?:\.\d{1,9})?)(ms|s|m|h|d|w)`)
	durationUnits = map[string]int64{
		"ms": 1,
		"s":  timeline.Second,
		"m":  timeline.Minute,
		"h":  timeline.Hour,
		"d":  timeline.Day,
		"w":  7 * timeline.Day,
	}
)

// ParseDuration reads a length such as 30s, 1h30m, 1.5h or 1080d, in milliseconds. A day is 24 hours.
func ParseDuration(text string) (int64, error) {
	if text == "0" {
		return 0, nil
	}
	total := new(big.Rat)
	for rest := text; ; {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil || len(text) > 64 {
			return 0, fmt.Errorf("%.60q is not a duration such as 30s, 15m, 1h or 7d", text)
		}
		count, _ := new(big.Rat).SetString(part[1])
		total.Add(total, count.Mul(count, big.NewRat(durationUnits[part[2]], 1)))
		rest = rest[len(part[0]):]
		if rest == "" {
			break
		}
	}
	if !total.IsInt() || total.Cmp(big.NewRat(maxDurationMs, 1)) > 0 {
		return 0, fmt.Errorf("%q must be whole milliseconds, and at most 100 years", text)
	}
	return total.Num().Int64(), nil
}

// FormatDuration writes a length in the largest unit that divides it.
func FormatDuration(lengthMs int64) string {
	if lengthMs == 0 {
		return "0s"
	}
	for _, unit := range []string{"d", "h", "m", "s"} {
		if size := durationUnits[unit]; lengthMs%size == 0 {
			return fmt.Sprintf("%d%s", lengthMs/size, unit)
		}
	}
	return fmt.Sprintf("%dms", lengthMs)
}
