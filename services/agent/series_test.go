package agent

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/services/agent/internal/collect"
)

func reading(kind collect.Kind, decimal string) *collect.Reading {
	value, err := exact.ParseQuantity(decimal)
	return &collect.Reading{Record: usage.Record{Account: "acme", Resource: "r"}, Kind: kind, Value: value, Fault: err}
}

// play takes a reading a second, and returns the records as SECOND:QUANTITY. "-" is missing, one
// with a "!" is due, and several samples of the series have commas between.
func play(tr *tracker, kind collect.Kind, script string) (records []string) {
	for i, word := range strings.Fields(script) {
		values, due := strings.CutSuffix(word, "!")
		tr.begin()
		for value := range strings.SplitSeq(values, ",") {
			if value != "-" && tr.take(reading(kind, value)) != nil {
				records = append(records, "?")
			}
		}
		tr.finish(int64(i+1)*1000, func(string) bool { return due }, func(r *usage.Record) {
			records = append(records, fmt.Sprintf("%d:%s", r.TimeMs/1000, r.Quantity))
		})
	}
	return records
}

func TestWhatIsReported(t *testing.T) {
	for _, c := range []struct {
		name         string
		kind         collect.Kind
		script, want string
	}{
		{"a level waits unless it is due or sharp", collect.Level, "10 11 12! 13 20 21", "1:10 3:12 5:20"},
		{"a level that vanishes ends in one 0", collect.Level, "10 - - 10", "1:10 2:0 4:10"},
		{"a counter that vanishes gets its last reading and no 0", collect.Counter, "10 500 - 600", "1:10 2:500 4:600"},
		{"a counter's last reading before a restart counts", collect.Counter, "10 500 3", "1:10 2:500 3:3"},
		{"a rate's guess is restated as its mean", collect.Rate, "0 10 21 33!", "1:10 2:10 2:11.5 4:12"},
		{"a level with no usable value has not ended", collect.Level, "10 +Inf! -1! 10! -", "1:10 ? ? 4:10 5:0"},
		{"a sum goes on without a wrong part", collect.Level, "1,+Inf,2", "? 1:3"},
		{"a rate keeps its rise across one", collect.Rate, "0 10 +Inf 40!", "1:10 2:10 ? 2:15 4:15"},
		{"of two counters under one name, neither counts", collect.Counter, "90 5,95,7! 100!", "1:90 ? ? 3:100"},
		{"a rate ends at its last reading", collect.Rate, "0 10 21 -", "1:10 2:10 2:11 3:0"},
	} {
		if got := strings.Join(play(newTracker(25), c.kind, c.script), " "); got != c.want {
			t.Errorf("%s: got %s, not %s", c.name, got, c.want)
		}
	}
}

func TestALevelThatWentDuringARestartGetsItsZero(t *testing.T) {
	before := newTracker(25)
	after := newTracker(25)
	play(before, collect.Rate, "0 5")
	if err := after.restore(before.levels()); err != nil {
		t.Fatal(err)
	}
	if got := play(after, collect.Rate, "- -"); !slices.Equal(got, []string{"1:0"}) {
		t.Errorf("got %v", got)
	}
}

func TestOnlyLevelsAreAdded(t *testing.T) {
	for kind, adds := range map[collect.Kind]bool{collect.Level: true, collect.Counter: false, collect.Rate: false} {
		tr := newTracker(25)
		tr.begin()
		first, second := tr.take(reading(kind, "1")), tr.take(reading(kind, "2"))
		if first != nil ||
			(second == nil) != adds {
			t.Errorf("%s: %v, %v", kind, first, second)
		}
	}
}

func TestARatesIntegralIsTheCountersRise(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		script := ""
		last := int64(-1)
		rise := int64(0)
		for range rapid.IntRange(1, 40).Draw(t, "readings") {
			next := max(last, 0) + rapid.Int64Range(-5, 100).Draw(t, "change")
			switch {
			case next < 0 || rapid.IntRange(0, 9).Draw(t, "gone") == 9:
				script += " -"
				last = -1
				continue
			case last >= 0 && next > last:
				rise += next - last
			}
			script += fmt.Sprint(" ", next, rapid.SampledFrom([]string{"", "", "!"}).Draw(t, "due"))
			last = next
		}
		levels := map[int64]exact.Int{}
		for _, record := range play(newTracker(25), collect.Rate, script+" -") {
			at, quantity, _ := strings.Cut(record, ":")
			second, _ := strconv.ParseInt(at, 10, 64)
			levels[second] = reading("", quantity).Value.Int()
		}
		var integral exact.Int
		seconds := append(slices.Sorted(maps.Keys(levels)), 1000)
		for i, second := range seconds[:len(seconds)-1] {
			integral = integral.Add(levels[second].Mul(seconds[i+1] - second))
		}
		if integral.Sub(exact.NewInt(rise).Mul(1e12)).Abs().Cmp(exact.NewInt(40)) > 0 {
			t.Fatalf("%s rose by %d, and was reported as %s", script, rise, integral.Decimal(12))
		}
	})
}

func TestConfigReportsEveryProblem(t *testing.T) {
	for text, wanted := range map[string][]string{
		"clod: a\ncollectors:\n  - {tipe: host}": {`a.yaml:1: unknown key "clod"`, `a.yaml:3: unknown key "tipe"`},
		"{spool: 1, hooks: {lift: [x]}, collectors: [{type: gpu}, {type: gpu, probe: 1ms}]}": {
			"cloud is missing", "spool", `hook "lift"`, `type "gpu"`, "a name of its own", "probe must be",
		},
	} {
		_, err := ParseConfig("a.yaml", []byte(text), Overrides{})
		for _, want := range wanted {
			if !strings.Contains(fmt.Sprint(err), want) {
				t.Errorf("no %q in: %v", want, err)
			}
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add("{cloud: a, account: b, collectors: [{type: cgroup, groups: '{x}', measure: [{metric: cpu, resource: r}]}]}")
	f.Fuzz(func(t *testing.T, text string) {
		config, err := ParseConfig("a.yaml", []byte(text), Overrides{})
		for i := 0; err == nil && i < len(config.Collectors); i++ {
			if _, err := config.Collectors[i].Collector("a"); err != nil {
				t.Errorf("%q passed, and then: %v", text, err)
			}
		}
	})
}
