package calendar

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// During is a set of weekly hours, such as "Mon-Fri 09:00-18:00". A step is in the set if it
// starts on one of those days and within those times. The zero During contains every step.
type During struct {
	// skipped has a bit for each time.Weekday that is left out.
	skipped uint8
	// fromMs and untilMs are times of day. The range wraps past midnight if fromMs >= untilMs.
	fromMs, untilMs int64
}

var duringTimes = regexp.MustCompile(`(?:^|\s)(\d\d?):(\d\d)(?::(\d\d))?\s*-\s*(\d\d?):(\d\d)(?::(\d\d))?$`)

// ParseDuring reads "[days] HH:MM-HH:MM" or days alone, such as "Sat,Sun" or "Mon-Fri".
func ParseDuring(text string, stepMs int64) (During, error) {
	var during During
	days := strings.TrimSpace(text)
	if times := duringTimes.FindStringSubmatch(days); times != nil {
		from, fromOK := timeOfDay(times[1:4])
		until, untilOK := timeOfDay(times[4:7])
		switch {
		case !fromOK || !untilOK || from == timeline.Day:
			return During{}, fmt.Errorf("%.60q has a time that no clock shows", text)
		case from == until:
			return During{}, fmt.Errorf("%.60q starts when it ends; a whole day is 00:00-24:00", text)
		case from%stepMs != 0 || until%stepMs != 0:
			return During{}, fmt.Errorf("%.60q is not on a step boundary; the resolution is %s",
				text, FormatDuration(stepMs))
		}
		during.fromMs = from
		during.untilMs = until % timeline.Day
		days = strings.TrimSuffix(days, times[0])
		if days == "" {
			return during, nil
		}
	}
	during.skipped = 1<<7 - 1
	for item := range strings.SplitSeq(days, ",") {
		firstName, lastName, isRange := strings.Cut(item, "-")
		if !isRange {
			lastName = firstName
		}
		first, firstOK := weekday(firstName)
		last, lastOK := weekday(lastName)
		if !firstOK || !lastOK {
			return During{}, fmt.Errorf(`%.60q is not days, times or both, such as "Sat,Sun" or "Mon-Fri 09:00-18:00"`,
				text)
		}
		for day := first; day != last; day = (day + 1) % 7 {
			during.skipped &^= 1 << day
		}
		during.skipped &^= 1 << last
	}
	return during, nil
}

func timeOfDay(fields []string) (int64, bool) {
	var parts [3]int64
	for i, field := range fields {
		parts[i], _ = strconv.ParseInt("0"+field, 10, 64) // The pattern let only digits through.
	}
	ms := parts[0]*timeline.Hour + parts[1]*timeline.Minute + parts[2]*timeline.Second
	return ms, parts[1] < 60 && parts[2] < 60 && ms <= timeline.Day
}

func weekday(name string) (time.Weekday, bool) {
	name = strings.TrimSpace(name)
	for day := time.Sunday; day <= time.Saturday; day++ {
		if strings.EqualFold(name, day.String()) || strings.EqualFold(name, day.String()[:3]) {
			return day, true
		}
	}
	return 0, false
}

// Holds reports whether a clock reading is within the hours.
func (d During) Holds(local Local) bool {
	if d.skipped&(1<<local.Weekday()) != 0 {
		return false
	}
	ms := int64(local - local.Midnight())
	if d.fromMs < d.untilMs {
		return d.fromMs <= ms && ms < d.untilMs
	}
	return ms >= d.fromMs || ms < d.untilMs
}

// Within returns the parts of span that fall within the hours, in order, with adjacent parts joined.
func (d During) Within(clock Clock, span timeline.Span) []timeline.Span {
	if d == (During{}) && !span.Empty() {
		return []timeline.Span{span}
	}
	var kept []timeline.Span
	for part, offset := range clock.constantOffsets(span) {
		for at := part.Start; at < part.End; {
			local := Local(at + offset)
			end := min(part.End, at+d.untilEdge(local))
			if n := len(kept); d.Holds(local) && n > 0 && kept[n-1].End == at {
				kept[n-1].End = end
			} else if d.Holds(local) {
				kept = append(kept, timeline.Span{Start: at, End: end})
			}
			at = end
		}
	}
	return kept
}

// untilEdge returns how long after local the answer of Holds may next change.
func (d During) untilEdge(local Local) int64 {
	ms := int64(local - local.Midnight())
	edge := timeline.Day
	for _, candidate := range [...]int64{d.fromMs, d.untilMs} {
		if candidate > ms {
			edge = min(edge, candidate)
		}
	}
	return edge - ms
}

func (d During) String() string {
	var days []string
	for i := range time.Weekday(7) {
		if day := (i + 1) % 7; d.skipped&(1<<day) == 0 {
			days = append(days, day.String()[:3])
		}
	}
	if d.fromMs == d.untilMs {
		return strings.Join(days, ",")
	}
	from := timeline.Time(d.fromMs).Format(time.TimeOnly)
	until := timeline.Time(d.untilMs).Format(time.TimeOnly)
	return strings.Join(days, ",") + " " + from + "-" + until
}
