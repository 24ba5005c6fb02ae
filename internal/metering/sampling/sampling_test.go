package sampling

import (
	"math/big"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

var bounds = catalog.Sampling{MinMs: 5000, MaxMs: 60_000}

// follow reports a level against a limit of 1000 as advised, for ten minutes, and returns each change of advice.
func follow(level func(second int64) int64) []int64 {
	var a Advisor
	var advised []int64
	for second := range int64(600) {
		nowMs := 6e9 + second*1000
		if nowMs%a.Interval(bounds, nowMs) == 0 {
			a.Observe(bounds, "vcpu", big.NewRat(level(second), 1), big.NewRat(1000, 1), nowMs)
		}
		advised = append(advised, a.Interval(bounds, nowMs)/1000)
	}
	return slices.Compact(advised)
}

func TestAdviceFollowsTheMargin(t *testing.T) {
	for name, c := range map[string]struct {
		level func(second int64) int64
		want  []int64
	}{
		"steady":           {func(int64) int64 { return 500 }, []int64{60}},
		"noise":            {func(s int64) int64 { return 500 + s/60%2*10 }, []int64{60}},
		"one step":         {func(s int64) int64 { return 100 + 200*min(s/60, 1) }, []int64{60, 10, 20, 40, 60}},
		"over, then idle":  {func(s int64) int64 { return 1200 * (1 - min(s/60, 1)) }, []int64{5, 10, 20, 40, 60}},
		"hovering at near": {func(s int64) int64 { return 910 - s/5%2*60 }, []int64{5}},
	} {
		if got := follow(c.level); !slices.Equal(got, c.want) {
			t.Errorf("%s: advised %v seconds, not %v", name, got, c.want)
		}
	}
	rising := follow(func(s int64) int64 { return s * s / 300 })
	if len(rising) < 4 || !slices.IsSortedFunc(rising, func(a, b int64) int { return int(b - a) }) {
		t.Errorf("a quickening rise was advised %v seconds", rising)
	}
}

func TestAdviceIsBoundedAndNeverFlaps(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := catalog.Sampling{MinMs: rapid.Int64Range(1, 60_000).Draw(t, "min")}
		b.MaxMs = b.MinMs + rapid.Int64Range(0, 86_400_000).Draw(t, "more")
		var a Advisor
		nowMs := int64(1e12)
		last := b.MaxMs
		changedMs := int64(0)
		for range 100 {
			nowMs += rapid.Int64Range(0, 2*last).Draw(t, "wait")
			value := big.NewRat(rapid.Int64().Draw(t, "value"), 1)
			limit := big.NewRat(rapid.Int64Min(0).Draw(t, "limit"), 1)
			a.Observe(b, rapid.SampledFrom([]string{"a", "b"}).Draw(t, "resource"), value, limit, nowMs)
			got := a.Interval(b, nowMs)
			if got < b.MinMs || got > b.MaxMs || got > last && (got > 2*last || nowMs-changedMs < quietReports*last) {
				t.Fatalf("%d followed %d after %d ms, within %v", got, last, nowMs-changedMs, b)
			}
			if got != last {
				last = got
				changedMs = nowMs
			}
		}
	})
}

func TestSharp(t *testing.T) {
	for _, c := range []struct {
		before, after, noise, percent int64
		want                          bool
	}{
		{100, 134, 0, 25, true}, {100, 133, 0, 25, false}, {100, 74, 0, 25, true}, {1, 5, 4, 25, false},
		{0, 9, 0, 100, false},
	} {
		if Sharp(exact.NewInt(c.before), exact.NewInt(c.after), exact.NewInt(c.noise), c.percent) != c.want {
			t.Errorf("%+v", c)
		}
	}
}
