package timeline_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

const stepCount, stepMs = 24, 10

func stepsOf(values []int64) timeline.Steps {
	var steps timeline.Steps
	for i, value := range values {
		steps = steps.Append(timeline.Span{Start: int64(i) * stepMs, End: int64(i+1) * stepMs}, exact.NewInt(value))
	}
	return steps
}

func TestRunsAgreeWithPlainArrays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sums := make([]int64, stepCount)
		var groups []timeline.Group
		group := rapid.SliceOfN(rapid.Int64Range(-1, 1), 0, stepCount)
		for _, values := range rapid.SliceOfN(group, 0, 5).Draw(t, "groups") {
			groups = append(groups, timeline.Group{Steps: stepsOf(values)})
			for i, value := range values {
				sums[i] += value
			}
		}
		total := timeline.Total(groups)
		if !slices.Equal(total, stepsOf(sums)) {
			t.Fatalf("the total is %v, want %v", total, sums)
		}
		from := rapid.Int64Range(0, stepCount).Draw(t, "from")
		until := rapid.Int64Range(0, stepCount).Draw(t, "until")
		span := timeline.Span{Start: from * stepMs, End: until * stepMs}
		sum := int64(0)
		part := make([]int64, stepCount)
		for i := from; i < until; i++ {
			sum += sums[i]
			part[i] = sums[i]
		}
		if got := total.Sum(span, stepMs); got != exact.NewInt(sum) {
			t.Fatalf("the sum is %s, want %d", got, sum)
		}
		if got := timeline.Steps(nil).AppendPart(total, span); !slices.Equal(got, stepsOf(part)) {
			t.Fatalf("the part is %v, want %v", got, part)
		}
	})
}

func TestWidenRoundsOutwardsOnBothSidesOfZero(t *testing.T) {
	if got := (timeline.Span{Start: -11, End: 11}).Widen(stepMs); got != (timeline.Span{Start: -20, End: 20}) {
		t.Errorf("got %v", got)
	}
}
