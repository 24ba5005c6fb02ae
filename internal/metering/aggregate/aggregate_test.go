package aggregate

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func TestPresentMatchesALookAtEveryRow(t *testing.T) {
	const holdMs = 10
	rapid.Check(t, func(t *rapid.T) {
		var present Present
		var rows []Row
		nowMs := int64(100)
		for position := range uint64(rapid.IntRange(1, 60).Draw(t, "rows")) {
			// The names make keys that would collide if they were only joined.
			name := rapid.SampledFrom([]string{"", "a", "aa"})
			row := Row{
				TimeMs: nowMs + rapid.Int64Range(-15, 8).
					Draw(t, "time"),
				Position: position + 1,
				Quantity: exact.Quantity{Low: rapid.Uint64Range(0, 9).Draw(t, "level")},
				Cloud:    name.Draw(t, "cloud"),
				User:     name.Draw(t, "user"),
				Instance: name.Draw(t, "instance"),
			}
			// The meter reads a long level that is older than its hold from the store instead.
			if rapid.Bool().Draw(t, "ends") && row.TimeMs+holdMs > nowMs {
				row.EndMs = row.TimeMs + rapid.Int64Range(0, 40).Draw(t, "length")
			}
			rows = append(rows, row)
			present.Observe(&row, holdMs, nowMs)
			nowMs += rapid.Int64Range(0, 4).Draw(t, "pause")

			latest := map[[3]string]Row{}
			want := map[string]exact.Int{}
			for _, row := range rows {
				if series := [3]string{
					row.Cloud,
					row.User,
					row.Instance,
				}; row.TimeMs <= nowMs &&
					row.TimeMs >= latest[series].TimeMs {
					latest[series] = row
				}
			}
			for _, row := range latest {
				if row.Until(holdMs) > nowMs && row.Quantity.Sign() > 0 {
					want[row.Cloud] = want[row.Cloud].Add(row.Quantity.Int())
				}
			}
			if parts, _ := present.At(nowMs, holdMs); !maps.Equal(ByScope(parts, catalog.ByCloud), want) {
				t.Fatalf("at %d the levels are %v, want %v", nowMs, parts, want)
			}
		}
	})
}

func TestBlocksKeepTheirSteps(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var steps timeline.Steps
		for atMs := int64(0); atMs < 3*BlockMs; {
			span := timeline.Span{Start: atMs, End: atMs + timeline.Minute*rapid.Int64Range(1, 20).Draw(t, "steps")}
			value := exact.NewInt(rapid.Int64().Draw(t, "value")).
				Mul(rapid.Int64().Draw(t, "by")).
				Mul(rapid.Int64().Draw(t, "again"))
			steps = steps.Append(span, value)
			atMs = span.End
		}
		groups := []timeline.Group{{Values: []string{"aws", ""}, Steps: steps}}
		var parts Parts
		for startMs := int64(0); startMs < 6*BlockMs; startMs += BlockMs {
			if err := parts.Unpack(PackParts(nil, groups, startMs, timeline.Minute), startMs, timeline.Minute,
				timeline.Always); err != nil {
				t.Fatal(err)
			}
		}
		if got := parts.Groups(); len(steps) > 0 && fmt.Sprint(got) != fmt.Sprint(groups) {
			t.Fatalf("got %v, want %v", got, groups)
		}
	})
}

func FuzzUnpack(f *testing.F) {
	steps := timeline.Steps{{Span: timeline.Span{End: timeline.Minute}, Value: exact.NewInt(-7)}}
	f.Add(PackSteps(nil, steps, 0, timeline.Minute))
	f.Fuzz(func(t *testing.T, packed []byte) {
		block := timeline.Span{End: BlockMs}
		steps, err := UnpackSteps(nil, packed, 0, timeline.Minute, block)
		if err == nil &&
			slices.ContainsFunc(steps,
				func(run timeline.Run) bool { return run.Clip(block) != run.Span || run.Value.IsZero() }) {
			t.Errorf("runs outside the block, or empty: %v", steps)
		}
	})
}
