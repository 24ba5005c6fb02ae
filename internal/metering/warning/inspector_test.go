package warning_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/warning"
)

const startMs = 1772442000000 // 2026-03-02 09:00

func newInspector(t *testing.T, charges string, options warning.Options) *warning.Inspector {
	t.Helper()
	var err error
	options.Files = []string{"a.csv", "b.csv"}
	options.Catalog, err = catalog.Parse("catalog.yaml", []byte(`
resources: {cost: {kind: amount, unit: USD}, cpu: {kind: level, unit: core}, sent: {kind: counter, unit: GB}}
plans: {p: {currency: USD, charges: [`+charges+`]}}
accounts: {globex: {plan: p, start: 2026-03-01}, "*": {plan: p, start: 2026-03-01}}`))
	if err != nil {
		t.Fatal(err)
	}
	return warning.NewInspector(options)
}

// add gives an inspector a row such as "a cpu 4 t=60 end=90 instance=x": its file, resource and quantity, and then
// its other fields. Times are in minutes.
func add(in *warning.Inspector, line int, row string) {
	words := strings.Split(row, " ")
	file := uint64(words[0][0] - 'a')
	r := usage.Record{TimeMs: startMs, Account: "acme", Resource: words[1], Quantity: words[2]}
	if r.Resource == "cost" {
		r.ID = fmt.Sprintf("%016d.%d.00000000000", file, line)
	}
	for _, word := range words[3:] {
		name, value, _ := strings.Cut(word, "=")
		minutes, _ := strconv.ParseInt(value, 10, 64)
		switch name {
		case "t":
			r.TimeMs += minutes * timeline.Minute
		case "end":
			r.EndMs = startMs + minutes*timeline.Minute
		case "id":
			r.ID = value
		case "account":
			r.Account = value
		case "start":
			r.Source = usage.Stream{StartNs: uint64(minutes)}.Source()
		case "instance":
			r.Instance = value
		default:
			r.Attributes = append(r.Attributes, usage.Attribute{Name: name, Value: value})
		}
	}
	in.Add(&r, warning.Place{Input: file, Line: line})
}

func summarize(warnings []warning.Warning) (counts, texts string) {
	var parts []string
	for _, w := range warnings {
		parts = append(parts, fmt.Sprint(w.Kind, "=", w.Count))
		texts += w.Example + "\n" + w.Advice + "\n"
	}
	return strings.Join(parts, " "), texts
}

func TestWhatLooksWrongIsSaidAndNothingElse(t *testing.T) {
	const (
		byRegion = "{name: eu, resource: cost, price: 1, where: {region: eu}}"
		base     = "{name: all, resource: cost, price: 1}, "
	)
	for _, c := range []struct {
		name, charges, rows, want, says string
		options                         warning.Options
	}{
		{name: "a retry", rows: "a cost 5 id=x; b cost 5.0 id=x t=9"},
		{name: "an id with other quantities", rows: "a cost 5 id=x; a cost 6 id=x t=9; b cost 7 id=x",
			want: "repeated_id=2",
			says: `a.csv:2: 6 at 2026-03-02T09:09:00Z (account "acme") has the id "x" of a.csv:1`},
		{name: "an id of two accounts", rows: "a cost 5 id=x; a cost 6 id=x account=other"},
		{name: "identical rows of one file", rows: "a cost 5; a cost 5"},
		{name: "rows of two files",
			rows: "a cost 5 x=1 y=2; a cost 0; b cost 5 y=2 x=1; b cost 0; b cost 5 t=1; b cost 5 x=2",
			want: "repeated_rows=1", says: "is also in a.csv:1"},
		{name: "overlapping jobs", rows: "a cpu 2 t=60 end=90; a cpu 64 end=600", want: "cut_short=1",
			says: "instance"},
		{name: "jobs told apart", rows: "a cpu 2 t=60 end=90 instance=1; a cpu 64 end=600 instance=2"},
		{name: "jobs in a row", rows: "a cpu 2 end=60; a cpu 2 t=60 end=90; a cpu 2 t=900 end=990"},
		{name: "a job ended by a 0", rows: "a cpu 2 end=600; a cpu 0 t=60"},
		{name: "identical jobs", rows: "a cpu 8 end=60; a cpu 8 end=60", want: "replaced=1", says: "by a.csv:2"},
		{name: "two samples at once", rows: "a cpu 4; a cpu 2; a sent 1; a sent 9", want: "replaced=1 replaced=1"},
		{name: "a sample repeated, and one corrected later", rows: "a cpu 4; a cpu 4; b cpu 2"},
		{name: "hourly samples", rows: "a cpu 4 t=120; a cpu 4; a cpu 4 t=60", want: "gaps=2", says: "to 1h or more"},
		{name: "samples as far apart as the hold", rows: "a cpu 4; a cpu 4 t=15; a cpu 4 t=30"},
		{name: "a machine switched off between", rows: "a cpu 4; a cpu 0 t=10; a cpu 4 t=600; a cpu 0 t=610"},
		{name: "two starts of a counter", rows: "a sent 1 start=1; a sent 9 start=2"},
		{name: "an hourly counter", rows: "a sent 1; a sent 2 t=60; a sent 3 t=120"},
		{name: "an outage", rows: "a cpu 4; a cpu 4 t=5; a cpu 4 t=10; a cpu 4 t=190", want: "silent=1",
			says: "none for 3h"},
		{name: "a series that stops while another goes on", want: "silent=1", says: `instance "x"`,
			rows: "a cpu 4 instance=x; a cpu 4 t=5 instance=x; a cpu 1 t=50; a cpu 1 t=60"},
		{name: "a series that stopped an hour ago", rows: "a cpu 4; a cpu 4 t=5", want: "silent=1",
			options: warning.Options{NowMs: startMs + timeline.Hour}},
		{name: "history", rows: "a cpu 4; a cpu 4 t=5", options: warning.Options{NowMs: startMs + 99*timeline.Day}},
		{name: "a key that no record has", charges: base + byRegion, rows: "a cost 1 Region=eu",
			want: "unmatched_where=1", says: `none has "region", but there is "Region"`},
		{name: "a value that leaves records unpriced", charges: byRegion, rows: "a cost 1 region=eu-west",
			want: "unmatched_where=1", says: `they have ["eu-west"]`},
		{name: "a value in another case", charges: base + byRegion, rows: "a cost 1 region=EU",
			want: "unmatched_where=1"},
		{name: "a surcharge that some usage lacks", charges: base + byRegion, rows: "a cost 1 region=us"},
		{name: "a surcharge that all usage lacks", charges: base + byRegion, rows: "a cost 1 region=us",
			options: warning.Options{Whole: true}, want: "unmatched_where=1"},
		{name: "a where that matches once", charges: byRegion, rows: "a cost 1; a cost 1 region=eu"},
		{name: "a zero-width space", rows: "a cost 1 account=ac\u200bme; a cost 1", want: "lookalike_names=1",
			says: `a.csv:1: account "ac\u200bme" is not "acme"`},
		{name: "an account of the catalog", rows: "a cost 1 account=globex\u00a0", want: "lookalike_names=1"},
		{name: "two spellings of an accent", rows: "a cost 1 instance=M\u00fcller; a cost 1 instance=Mu\u0308ller",
			want: "lookalike_names=1"},
		{name: "two odd names", rows: "a cost 1 instance=x\u200b; a cost 1 instance=\ufeffx",
			want: "lookalike_names=1"},
		{name: "a value of a where", charges: byRegion, rows: "a cost 1 region=eu; a cost 1 region=eu\u2060",
			want: "lookalike_names=1"},
		{name: "an odd name with no twin", rows: "a cost 1 account=a\u200cb; a cost 1 instance=ab"},
	} {
		t.Run(c.name, func(t *testing.T) {
			in := newInspector(t, c.charges, c.options)
			for i, row := range strings.Split(c.rows, "; ") {
				add(in, i+1, row)
			}
			if counts, texts := summarize(in.Warnings()); counts != c.want || !strings.Contains(texts, c.says) {
				t.Errorf("got %q, want %q with %q, in\n%s", counts, c.want, c.says, texts)
			}
		})
	}
}

// With all the memory that it wants, an inspector's counts are those of comparing every pair of rows.
// With little, they are estimates of those.
func TestCountsMatchANaiveModel(t *testing.T) {
	type row struct{ file, key, start, end, quantity int }
	for seed := range uint64(3) {
		random := rand.New(rand.NewPCG(seed, 0))
		rows := make([]row, 3000)
		want := map[string]uint64{}
		for i := range rows {
			r := row{file: 2 * i / len(rows), key: random.IntN(600), start: random.IntN(4)}
			r.quantity = 1 + random.IntN(2)
			r.end = r.start + 1 + random.IntN(3)
			rows[i] = r
		}
		for i, r := range rows {
			var first, replacement, next *row
			inOtherFile := false
			for j := range rows {
				other := &rows[j]
				if other.key != r.key {
					continue
				}
				if first == nil {
					first = other
				}
				if j > i && other.start == r.start && replacement == nil {
					replacement = other
				}
				if other.start > r.start && (next == nil || other.start <= next.start) {
					next = other
				}
				inOtherFile = inOtherFile || other.file < r.file && other.start == r.start &&
					other.quantity == r.quantity
			}
			for kind, holds := range map[string]bool{
				warning.RepeatedID:   first.quantity != r.quantity,
				warning.RepeatedRows: inOtherFile,
				warning.Replaced:     replacement != nil && replacement.file == r.file,
				warning.CutShort:     replacement == nil && next != nil && next.start < r.end && next.file == r.file,
			} {
				if holds {
					want[kind]++
				}
			}
		}
		for _, remember := range []int{0, 500, 2000} {
			in := newInspector(t, "", warning.Options{Remember: remember})
			for i, r := range rows {
				add(in, i+1, fmt.Sprintf("%c cost %d id=%d", 'a'+r.file, r.quantity, r.key))
				add(in, i+1, fmt.Sprintf("%c cost %d t=%d instance=%d", 'a'+r.file, r.quantity, r.start, r.key))
				add(in, i+1, fmt.Sprintf("%c cpu 1 t=%d end=%d instance=%d", 'a'+r.file, r.start, r.end, r.key))
			}
			warnings := in.Warnings()
			if len(warnings) != len(want) {
				t.Errorf("seed %d: got %+v, want %v", seed, warnings, want)
			}
			for _, w := range warnings {
				near := w.Estimated && remember > 0 && 2*w.Count > want[w.Kind] && w.Count < 2*want[w.Kind]
				if w.Count != want[w.Kind] && !near {
					t.Errorf("seed %d, remembering %d: %s is %d, want %d", seed, remember, w.Kind, w.Count,
						want[w.Kind])
				}
			}
		}
	}
}
