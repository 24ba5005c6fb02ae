package calendar_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func local(text string) calendar.Local { return must(calendar.ParseLocal(text)) }

func cycles(zone string, cadence calendar.Cadence, anchor string) calendar.Cycles {
	return calendar.Cycles{
		Clock:        must(calendar.LoadClock(zone)),
		Cadence:      cadence,
		Anchor:       local(anchor),
		Subscription: timeline.Always,
	}
}

func TestSkippedTimesMoveForwardAndRepeatedOnesAreTheFirst(t *testing.T) {
	for _, c := range [][3]string{
		{"Europe/Berlin", "2026-03-29T02:30", "2026-03-29T03:30:00+02:00"},
		{"Europe/Berlin", "2026-10-25T02:30", "2026-10-25T02:30:00+02:00"},
		{"Europe/Berlin", "2026-10-25T03:00", "2026-10-25T03:00:00+01:00"},
		{"America/New_York", "2026-11-01T01:30", "2026-11-01T01:30:00-04:00"},
		{"Australia/Lord_Howe", "2025-10-05T02:15", "2025-10-05T02:45:00+11:00"},
		{"America/Santiago", "2025-09-07", "2025-09-07T01:00:00-03:00"},
		{"Pacific/Apia", "2011-12-30T12:00", "2011-12-31T12:00:00+14:00"},
	} {
		clock := must(calendar.LoadClock(c[0]))
		if got := clock.Time(clock.At(local(c[1]))).Format(time.RFC3339); got != c[2] {
			t.Errorf("%v: got %s", c, got)
		}
	}
}

func TestCyclesCountFromTheAnchor(t *testing.T) {
	for _, c := range []struct {
		cadence      calendar.Cadence
		anchor, want string
		index        int
	}{
		{calendar.Monthly, "2027-01-31", "2027-02-28", 1},
		{calendar.Monthly, "2027-01-31", "2027-03-31", 2},
		{calendar.Monthly, "2027-01-31", "2026-11-30", -2},
		{calendar.Quarterly, "2027-11-30T16:00", "2028-02-29T16:00:00", 1},
		{calendar.Yearly, "2024-02-29", "2025-02-28", 1},
		{calendar.Yearly, "2024-02-29", "2028-02-29", 4},
		{calendar.Daily, "2026-03-29T02:30", "2026-03-30T02:30:00", 1},
	} {
		series := cycles("Europe/Berlin", c.cadence, c.anchor)
		cycle := series.Nth(c.index)
		if got := series.Clock.Local(cycle.Start).
			String(); got != c.want || series.Around(cycle.Start) != cycle ||
			series.Around(cycle.End-1) != cycle {
			t.Errorf("%+v: starts %s", c, got)
		}
	}
}

func TestProrationCountsAShortDayAsOne(t *testing.T) {
	series := cycles("Europe/Berlin", calendar.Monthly, "2026-03-01")
	part := timeline.Span{Start: series.Clock.At(local("2026-03-29T12:30")), End: timeline.Forever}
	if got := series.Share(series.Nth(0), part).RatString(); got != "5/62" {
		t.Errorf("half of a 23-hour day and two more, of 31, is %s", got)
	}
}

func TestPeriodsAcrossClockChanges(t *testing.T) {
	for _, c := range []struct {
		zone, date, period string
		count              int
		minutes            []int64
	}{
		{"Europe/Berlin", "2026-10-25", "1h", 25, []int64{60, 60, 60, 60}},
		{"Europe/Berlin", "2026-10-25", "2h", 12, []int64{120, 180, 120}},
		{"Europe/Berlin", "2026-03-29", "2h", 12, []int64{120, 60, 120}},
		{"Australia/Lord_Howe", "2025-04-06", "1h", 25, []int64{60, 60, 30, 60}},
		{"Australia/Lord_Howe", "2025-10-05", "1h", 24, []int64{60, 60, 30, 60}},
		{"America/Santiago", "2025-09-07", "8h", 3, []int64{420, 480}},
		{"Asia/Kathmandu", "2026-01-01", "1h", 24, []int64{60}},
	} {
		series := cycles(c.zone, calendar.Monthly, c.date)
		var minutes []int64
		period := must(calendar.ParsePeriod(c.period, timeline.Minute))
		for _, length := range period.Cut(series, series.Clock.Day(series.Nth(0).Start)) {
			minutes = append(minutes, length/timeline.Minute)
		}
		if len(minutes) != c.count || !slices.Equal(minutes[:len(c.minutes)], c.minutes) {
			t.Errorf("%+v: got %v", c, minutes)
		}
	}
}

// Whole periods are compared, since a limit must accrue alike whichever span it is asked about.
func TestPeriodsTileAnySpanAndDoNotDependOnIt(t *testing.T) {
	changes := [][2]string{
		{
			"Pacific/Apia",
			"2011-12-28",
		},
		{"Pacific/Chatham", "2025-04-04"},
		{"Pacific/Chatham", "2025-09-26"},
		{"Antarctica/Troll", "2025-03-28"},
		{
			"America/St_Johns",
			"2010-11-05",
		},
		{"America/Havana", "2025-10-31"},
		{"Europe/Berlin", "2040-12-29"},
		{"Africa/Monrovia", "1972-01-05"},
	}
	rapid.Check(t, func(t *rapid.T) {
		change := rapid.SampledFrom(changes).Draw(t, "change")
		series := cycles(change[0],
			rapid.SampledFrom([]calendar.Cadence{calendar.Daily, calendar.Monthly}).Draw(t, "cadence"), change[1])
		name := rapid.SampledFrom([]string{"adaptive", "30m", "1h", "2h", "3h", "day", "2d", "week", "cycle"}).
			Draw(t, "period")
		period := must(calendar.ParsePeriod(name, calendar.Quarter))
		span := timeline.Span{Start: series.Nth(0).Start, End: series.Nth(0).Start + 5*timeline.Day}
		end := span.Start
		for part, length := range period.Cut(series, span) {
			if part.Start != end || part.End%calendar.Quarter != 0 || length < part.Length() {
				t.Fatalf("%v of %d follows %d", part, length, end)
			}
			end = part.End
			for _, again := range period.Lengths(series, timeline.Span{Start: end - calendar.Quarter, End: end}) {
				if again != length {
					t.Fatalf("%v is of %d, and alone of %d", part, length, again)
				}
			}
		}
		if end != span.End {
			t.Fatalf("the periods end at %d", end)
		}
	})
}

func TestRefusals(t *testing.T) {
	for _, text := range []string{"", "0", "7m", "90m", "5h", "48h", "30s", "1.5d", "367d", "month", "-1h"} {
		if _, err := calendar.ParsePeriod(text, timeline.Minute); err == nil {
			t.Errorf("period %q was accepted", text)
		}
	}
	for _, text := range []string{
		"", "Mon-", "Funday", "09:00", "09:00-09:00", "09:60-10:00", "24:00-01:00", "01:00-24:15", "09:05-10:00",
	} {
		if _, err := calendar.ParseDuring(text, calendar.Quarter); err == nil {
			t.Errorf("during %q was accepted", text)
		}
	}
	for _, text := range []string{"2026-02-29", "2026-03-01T10:00Z", "1969-12-31", "01/03/2026"} {
		if _, err := calendar.ParseLocal(text); err == nil {
			t.Errorf("date %q was accepted", text)
		}
	}
	if _, err := calendar.LoadClock("Local"); err == nil {
		t.Error("the machine's own zone was accepted")
	}
}

func FuzzParsePeriod(f *testing.F) {
	for _, seed := range []string{"adaptive", "20m", "1h30m", "24h", "3d", "week", "0.5h"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if period, err := calendar.ParsePeriod(text, timeline.Second); err == nil {
			if again, err := calendar.ParsePeriod(period.String(), timeline.Second); again != period {
				t.Errorf("%q is written %s, which reads as %s (%v)", text, period, again, err)
			}
		}
	})
}

func FuzzParseDuring(f *testing.F) {
	for _, seed := range []string{"Mon-Fri 09:00-18:00", "Sat, Sun", "22:00-02:30", "fri-mon 00:00-24:00"} {
		f.Add(seed)
	}
	clock := must(calendar.LoadClock("Europe/Berlin"))
	start := clock.At(local("2026-10-23"))
	week := timeline.Span{Start: start, End: start + 7*timeline.Day}
	f.Fuzz(func(t *testing.T, text string) {
		if during, err := calendar.ParseDuring(text, calendar.Quarter); err == nil {
			kept := during.Within(clock, week)
			for step := week.Start; step < week.End; step += calendar.Quarter {
				if during.Holds(clock.Local(step)) != slices.ContainsFunc(kept,
					func(s timeline.Span) bool { return s.Contains(step) }) {
					t.Fatalf("%q: Holds and Within differ at %s", text, clock.Time(step))
				}
			}
		}
	})
}
