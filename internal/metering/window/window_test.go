package window_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/window"
)

var day = timeline.Span{Start: 20_000 * timeline.Day, End: 20_001 * timeline.Day}

// setup limits the account acme to 100 calls a step.
func setup(tb testing.TB, account string) (margin.Terms, *catalog.Resource) {
	tb.Helper()
	c, err := catalog.Parse("c", []byte(`
resources: {calls: {kind: amount}}
plans: {p: {currency: USD, limits: {calls: {total: 100, per: 1m}}}}
accounts: {acme: {plan: p, start: 2024-01-01}}`))
	if err != nil {
		tb.Fatal(err)
	}
	return margin.NewTerms(c, account), c.Resources["calls"]
}

func minutes(amounts []int64) timeline.Steps {
	var steps timeline.Steps
	for i, amount := range amounts {
		start := day.Start + int64(i)*timeline.Minute
		steps = steps.Append(timeline.Span{Start: start, End: start + timeline.Minute}, exact.NewInt(amount).Mul(1e12))
	}
	return steps
}

func TestWhereWindowsEnd(t *testing.T) {
	for name, c := range map[string]struct {
		account          string
		amounts, lengths []int64
	}{
		"a spread of just the tolerance": {"acme", []int64{50, 55, 52, 49}, []int64{3, 1, 1436}},
		"at the limit is not over it":    {"acme", []int64{99, 100, 101}, []int64{2, 1, 1437}},
		"usage above the allowance":      {"acme", []int64{200, 210, 211}, []int64{2, 1, 1437}},
		"a refund counts by its size":    {"acme", []int64{-200, -190, -189}, []int64{2, 1, 1437}},
		"an unknown account":             {"nobody", []int64{0, 20, 21, 22}, []int64{1, 2, 1, 1436}},
	} {
		terms, calls := setup(t, c.account)
		var lengths []int64
		for _, w := range window.Days(terms, calls, day, minutes(c.amounts)) {
			lengths = append(lengths, w.Length()/timeline.Minute)
		}
		if !slices.Equal(lengths, c.lengths) {
			t.Errorf("%s: got windows of %v minutes, want %v", name, lengths, c.lengths)
		}
	}
}

func TestWindowsCoverTheDayAndKeepAllOverage(t *testing.T) {
	terms, calls := setup(t, "acme")
	rapid.Check(t, func(t *rapid.T) {
		amounts := rapid.SliceOfN(rapid.Int64Range(90, 110), 0, 200).Draw(t, "amounts")
		var overage exact.Int
		for _, amount := range amounts {
			overage = overage.Add(exact.NewInt(max(0, amount-100) * 1e9))
		}
		end := day.Start
		for _, w := range window.Days(terms, calls, day, minutes(amounts)) {
			if w.Start != end {
				t.Fatalf("a window starts at %d after one that ends at %d", w.Start, end)
			}
			end = w.End
			if w.Over {
				overage = overage.Sub(w.Margin)
			}
		}
		if end != day.End || !overage.IsZero() {
			t.Fatalf("the windows end at %d and miss %s of overage", end, overage)
		}
	})
}

// BenchmarkDay cuts a day of one-minute steps that all differ.
func BenchmarkDay(b *testing.B) {
	terms, calls := setup(b, "acme")
	amounts := make([]int64, 1440)
	for i := range amounts {
		amounts[i] = 80 + int64(i)%40
	}
	steps := minutes(amounts)
	for b.Loop() {
		window.Days(terms, calls, day, steps)
	}
}
