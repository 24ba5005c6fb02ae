package book

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func bundled(lots []*Lot, need Profile) (lines []string) {
	takes, short := Bundle(lots, need)
	for _, take := range takes {
		lines = append(lines, take.Account+" "+describe(take.Taken))
	}
	slices.Sort(lines)
	if len(short) > 0 {
		lines = append(lines, "short "+describe(short))
	}
	return lines
}

func TestThreeContributorsHandOver(t *testing.T) {
	lots := []*Lot{
		lot("A", 20, between("14:00", "14:30"), 1),
		lot("B", 30, between("14:00", "14:30"), 1),
		lot("C", 50, between("14:30", "15:00"), 1),
	}
	expect(t, bundled(lots, Flat(between("14:00", "15:00"), 50*One)), "A 20@14:00-14:30", "B 30@14:00-14:30",
		"C 50@14:30-15:00")
	expect(t, bundled(lots[1:], Flat(between("14:00", "15:10"), 50*One)), "B 30@14:00-14:30", "C 50@14:30-15:00",
		"short 20@14:00-14:30 50@15:00-15:10")
}

func TestPeriodsOfDifferentLengthsAreStaggered(t *testing.T) {
	lots := []*Lot{
		lot("D", 6, between("15:00", "15:20"), 1),
		lot("E", 2, between("15:15", "16:00"), 1),
		lot("F", 6, between("15:30", "16:00"), 1),
	}
	for i := range 6 {
		small := lot(fmt.Sprint("G", i), 1, between("14:00", "17:00"), 1)
		small.PeriodMs, lots = timeline.Minute, append(lots, small)
	}
	need := Flat(between("15:00", "16:00"), 8*One)
	takes, short := Bundle(lots, need)
	var all []Profile
	for _, take := range takes {
		all = append(all, take.Taken)
		if take.Account == "E" && take.Taken.Hull().Start < at("15:15") {
			t.Errorf("E gives %s", describe(take.Taken))
		}
	}
	expect(t, []string{describe(Sum(all)), describe(short)}, "8@15:00-16:00", "")
	_, short = Bundle(lots, Flat(between("15:00", "16:00"), 9*One))
	if describe(short) != "1@15:20-15:30" {
		t.Errorf("9 GB is short by %s", describe(short))
	}
}

func TestBundlesAreCheapWithFewHandOvers(t *testing.T) {
	hour := between("14:00", "15:00")
	need := Flat(hour, 10*One)
	expect(t, bundled([]*Lot{lot("dear", 10, hour, 3), lot("cheap", 4, hour, 1)}, need), "cheap 4@14:00-15:00",
		"dear 6@14:00-15:00")
	// One that lasts is better than two at its price.
	halves := []*Lot{lot("early", 10, between("14:00", "14:30"), 1), lot("late", 10, between("14:30", "15:00"), 1)}
	expect(t, bundled(append(halves, lot("whole", 10, hour, 1)), need), "whole 10@14:00-15:00")
	// The hour that must be paid anyway makes the cheap half needless.
	expect(t, bundled([]*Lot{halves[0], lot("whole", 10, hour, 2)}, need), "whole 10@14:00-15:00")
	// A low rate is no bargain if a whole day must be paid for one hour.
	expect(t, bundled([]*Lot{lot("day", 10, between("00:00", "23:00"), 1), lot("hour", 10, hour, 5)}, need),
		"hour 10@14:00-15:00")
}

func drawLevels(t *rapid.T, length, most int) (p Profile) {
	for i, units := range rapid.SliceOfN(rapid.IntRange(0, most), length, length).Draw(t, "levels") {
		p = p.with(minutes(i, i+1), Quantity(units)*One)
	}
	return p
}

func drawLots(t *rapid.T, count, length, most int) (lots []*Lot) {
	for i := range rapid.IntRange(0, count).Draw(t, "lots") {
		lots = append(lots, &Lot{
			Lender: Lender{
				Account: fmt.Sprint(i),
			},
			Rate:     big.NewRat(rapid.Int64Range(0, 5).Draw(t, "rate"), 1),
			Free:     drawLevels(t, length, most),
			Origin:   minutes(rapid.IntRange(-3, 3).Draw(t, "origin"), 0).Start,
			PeriodMs: rapid.Int64Range(1, 7).Draw(t, "period") * timeline.Minute,
		})
	}
	return lots
}

func TestABundleHoldsItsQuantityWithinWhatWasOffered(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const length = 20
		lots := drawLots(t, 8, length, 5)
		need := drawLevels(t, length, 15)
		takes, short := Bundle(lots, need)
		for minute := -1; minute <= length; minute++ {
			now := minutes(minute, 0).Start
			var free, held Quantity
			for _, lot := range lots {
				free += lot.Free.At(now)
			}
			for _, take := range takes {
				held += take.Taken.At(now)
				if take.Taken.At(now) > take.Free.At(now) {
					t.Fatalf("%s lends %s of %s", take.Account, describe(take.Taken), describe(take.Free))
				}
			}
			if held != min(free, need.At(now)) || held+short.At(now) != need.At(now) {
				t.Fatalf("minute %d holds %s and is short of %s, with %s free and %s needed",
					minute, held, short.At(now), free, need.At(now))
			}
		}
	})
}

// search tries every whole quantity from every lot in every minute.
func search(lots []*Lot, need Profile, length, minute, next int, held Quantity) bool {
	now := minutes(minute, 0).Start
	switch {
	case minute == length:
		return true
	case next == len(lots):
		return held == need.At(now) && search(lots, need, length, minute+1, 0, 0)
	}
	for q := Quantity(0); q <= lots[next].Free.At(now); q += One {
		if search(lots, need, length, minute, next+1, held+q) {
			return true
		}
	}
	return false
}

func TestFeasibilityMatchesABruteForceSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const length = 4
		lots := drawLots(t, 3, length, 2)
		need := drawLevels(t, length, 3)
		if _, short := Bundle(lots, need); search(lots, need, length, 0, 0, 0) != (len(short) == 0) {
			t.Fatalf("the search disagrees with a shortfall of %q", describe(short))
		}
	})
}

func TestAPeriodThatIsUsedAtAllIsPaidWhole(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		used := drawLevels(t, 20, 2)
		period := rapid.IntRange(1, 7).Draw(t, "period")
		origin := rapid.IntRange(-7, 0).Draw(t, "origin")
		var want Profile
		for start := origin; start < 20; start += period {
			want = want.with(minutes(start, start+period), used.Highest(minutes(start, start+period)))
		}
		if got := used.inWholePeriods(minutes(origin, 0).Start, int64(period)*timeline.Minute); !slices.Equal(got,
			want) {
			t.Fatalf("got %s, want %s", describe(got), describe(want))
		}
	})
}

// BenchmarkBundle schedules 10,000 contributors over a day, with a need that takes nearly all of them.
func BenchmarkBundle(b *testing.B) {
	const day = 24 * 60
	for name, lengths := range map[string][2]int{"hours": {30, 480}, "all-day": {day, day}} {
		b.Run(name, func(b *testing.B) {
			random := rand.New(rand.NewPCG(1, 2))
			lots := make([]*Lot, 10_000)
			free := make([]Profile, 10_000)
			for i := range lots {
				length := lengths[0] + random.IntN(lengths[1]-lengths[0]+1)
				start := random.IntN(day+length) - length
				if length == day {
					start = 0
				}
				lots[i] = lot(fmt.Sprint(i), Quantity(1+random.IntN(50)), minutes(start, start+length),
					int64(1+random.IntN(100)))
				lots[i].PeriodMs = []int64{1, 5, 15, 30, 60}[random.IntN(5)] * timeline.Minute
				free[i] = lots[i].Free
			}
			need := Flat(minutes(0, day), Sum(free).Lowest(minutes(0, day)))
			for b.Loop() {
				takes, short := Bundle(lots, need)
				if len(short) > 0 {
					b.Fatal("short by", describe(short))
				}
				b.ReportMetric(float64(len(takes)), "contributors")
			}
		})
	}
}
