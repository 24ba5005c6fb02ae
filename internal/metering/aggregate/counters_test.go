package aggregate

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

const epochMs = 1772442000000

// total adds up amounts, or the integrals of levels in unit-seconds.
type total struct {
	Discard
	kind catalog.Kind
	sum  exact.Int
}

func (t *total) Count(r *Reading) {
	if t.kind == catalog.Level {
		t.sum = t.sum.Add(r.Quantity.Mul(r.Length() / timeline.Second))
	} else {
		t.sum = t.sum.Add(r.Quantity)
	}
}

func resolve(kind catalog.Kind, rows []Row) exact.Int {
	sink := &total{kind: kind}
	resolver := NewResolver(&catalog.Resource{Kind: kind, HoldMs: 100 * timeline.Second}, sink)
	slices.SortStableFunc(rows, func(a, b Row) int { return cmp.Compare(a.TimeMs, b.TimeMs) })
	for i := range rows {
		resolver.Add(&rows[i], 0)
	}
	resolver.Finish()
	return sink.sum
}

func reading(second, value int64) Row {
	return Row{TimeMs: epochMs + second*timeline.Second, Quantity: exact.Quantity{Low: uint64(value)}}
}

func (r Row) since(second int64) Row {
	startMs := epochMs + second*timeline.Second
	r.Stream.StartNs = uint64(startMs) * 1e6
	r.Stream.FromZero = startMs < r.TimeMs && r.TimeMs-startMs <= timeline.Hour
	return r
}

// script reads rows of the form [WHO:]VALUE@SECOND[/START]. A WHO in lower case is a
// replica. In capitals, it is that replica before its label was left out.
func script(text string) (rows []Row) {
	for word := range strings.FieldsSeq(text) {
		who, rest, named := strings.Cut(word, ":")
		if !named {
			who = ""
			rest = word
		}
		var numbers []int64
		for _, part := range strings.FieldsFunc(rest, func(c rune) bool { return c == '@' || c == '/' }) {
			number, _ := strconv.ParseInt(part, 10, 64)
			numbers = append(numbers, number)
		}
		row := reading(numbers[1], numbers[0])
		if len(numbers) > 2 {
			row = row.since(numbers[2])
		}
		if who == strings.ToLower(who) {
			row.Stream.Replica = who
		} else {
			row.Instance = strings.ToLower(who)
		}
		rows = append(rows, row)
	}
	return rows
}

func TestCounters(t *testing.T) {
	for _, c := range []struct {
		name, rows string
		want       int64
	}{
		{"with no start, the first reading is nothing and a drop is a restart", "500@60 600@120 30@180", 130},
		{"a new counter's first reading counts in full", "500@60/0 600@120/0", 600},
		{"for up to an hour", "500@3600/0 7@7201/3600", 500},
		{"a restart to a higher value", "0@0/0 100@60/0 150@150/90", 250},
		{"an unknown start counts nothing", "0@0/0 1000@60/0 900@120/120 910@180/120", 1010},
		{"processes with the same labels run side by side", "10@60/0 500@60/1 20@120/0 600@120/1", 620},
		{"a retry counts once", "500@60/0 500@60/0 600@120/0 500@60/0", 600},
		{"a series goes on after readings that have no start", "500@60 600@120 700@180/0", 200},
		{"however old it is", "500@9000 600@9060 700@9120/0", 200},
		{"with a retry of one of those", "500@60 600@120 500@60/0 600@120/0 700@180/0", 200},
		{"with a late reading between them", "500@60 550@90/0 600@120 700@180/0", 200},
		{"but not if it started after them", "500@60 600@120 700@180/150", 800},
		{"a sender stops giving starts", "500@60/0 600@120 700@180", 700},
		{"replicas in step", "a:100@0 b:100@0 a:150@60 b:150@60", 50},
		{"a replica that lags is no restart", "a:1000@0 b:998@1 a:1010@15 b:1008@16 a:1020@30", 20},
		{"nor when it carries on alone", "a:1000@0 b:980@1 a:1015@15 b:995@16 b:1010@31 b:1025@46", 25},
		{"nor with small numbers", "a:0@0 b:0@1 a:10@15 b:2@16 a:12@30", 12},
		{"a restart counts once", "a:1000@0 b:1005@5 a:30@15 b:28@16 a:40@30 b:45@35", 50},
		{"a restart to nearly the old value", "a:100@0 b:100@5 a:90@15 b:95@20", 95},
		{"a restart after one replica has gone", "a:19@0 b:20@5 a:3@15 a:15@30 a:25@45", 26},
		{"a replica that missed a restart", "b:1000@0 a:1000@1 a:10@60 a:500@4000 b:498@4001 a:510@4060", 510},
		{"a replica takes over after a gap", "a:1000@0 a:1010@60 b:1500@9000", 500},
		{"or after a restart", "a:1000@0 a:1010@60 b:900@9000", 910},
		{"a lone replica goes on once its label is left out", "A:1000@0 A:1010@60 a:1030@120", 30},
		{"a pair is billed once from then on", "A:1000@0 B:1000@0 A:1010@60 B:1010@60 a:1030@120 b:1030@120", 40},
		{"a second replica joins a sender that had no label", "1000@0 1010@60 b:1009@61 a:1030@120", 30},
	} {
		if got := resolve(catalog.Counter, script(c.rows)); got != exact.NewInt(c.want) {
			t.Errorf("%s: %s comes to %s, not %d", c.name, c.rows, got, c.want)
		}
	}
}

func TestLevelsOfReplicas(t *testing.T) {
	for rows, want := range map[string]int64{
		"a:8@0 b:8@5 a:8@60 b:8@65 a:0@120 b:0@125": 8 * 120,
		"A:8@0 a:8@60 a:0@120":                      8 * 120,
		"A:8@0 A:8@60 a:8@60 a:0@120":               8 * 120,
		"a:8@0 A:8@60 A:0@120":                      8 * 120,
		"A:8@0 B:8@0 a:8@60 b:8@60 a:0@120":         16*60 + 8*60,
	} {
		if got := resolve(catalog.Level, script(rows)); got != exact.NewInt(want) {
			t.Errorf("%s comes to %s, not %d", rows, got, want)
		}
	}
	var present Present
	nowMs := epochMs + 70*timeline.Second
	for i, row := range script("a:8@60 A:8@0 B:8@5 b:8@65") {
		row.Position = uint64(i + 1)
		present.Observe(&row, timeline.Hour, nowMs)
	}
	if parts, _ := present.At(nowMs, timeline.Hour); len(parts) != 1 || parts[0].Value != exact.NewInt(8) {
		t.Errorf("the present level is %v", parts)
	}
}

// Processes come and go under the same labels, and their readings are repeated and shuffled.
func TestStartedCountersMatchWhatEachProcessCounted(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 1))
		var rows []Row
		var want int64
		for _, start := range random.Perm(5000)[:1+random.IntN(5)] {
			second := int64(start) + []int64{0, 1, 60, 3600, 3601}[random.IntN(5)]
			value := random.Int64N(1000)
			if age := second - int64(start); age == 0 || age > 3600 {
				want -= value
			}
			for range 1 + random.IntN(6) {
				rows = append(rows, reading(second, value).since(int64(start)))
				second += 1 + random.Int64N(2000)
				value += random.Int64N(100)
			}
			want += int64(rows[len(rows)-1].Quantity.Low)
		}
		rows = append(rows, rows[:random.IntN(len(rows))]...)
		random.Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
		if got := resolve(catalog.Counter, rows); got != exact.NewInt(want) {
			t.Fatalf("seed %d: %s, not %d", seed, got, want)
		}
	}
}

// Replicas with their own clocks and outages read one counter, which now and then restarts. What is billed
// is the highest reading of each run, less the very first reading.
func TestReplicasMatchTheCounterThatTheyRead(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 2))
		interval := []int64{5, 15, 60}[random.IntN(3)]
		var rows []Row
		var want int64
		replicas := []string{"a", "b", "c"}[:2+random.IntN(2)]
		clocks := random.Perm(4)
		second := int64(0)
		for range 1 + random.IntN(4) {
			var value, highest int64
			// Each run has one replica that stays up, and starts with all those that take part in it.
			steady := random.IntN(len(replicas))
			length := 400 + random.Int64N(400)
			until := []int64{random.Int64N(length), random.Int64N(length), random.Int64N(length)}
			until[steady] = length
			for age := range length {
				value += 1 + random.Int64N(3)
				for i, replica := range replicas {
					if (age+int64(i))%interval == 0 && (age < until[i] || age < interval) {
						row := reading(second+age+int64(clocks[i]), value)
						row.Stream = usage.Stream{Replica: replica}
						rows = append(rows, row)
						highest = value
					}
				}
			}
			want += highest
			second += length + 10
		}
		random.Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
		first := slices.MinFunc(rows, func(a, b Row) int {
			return cmp.Or(cmp.Compare(a.TimeMs, b.TimeMs), cmp.Compare(a.Stream.Replica, b.Stream.Replica))
		})
		want -= int64(first.Quantity.Low)
		if got := resolve(catalog.Counter, rows); got != exact.NewInt(want) {
			t.Errorf("seed %d: %s, not %d", seed, got, want)
		}
	}
}
