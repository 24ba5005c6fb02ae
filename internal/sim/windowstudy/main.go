// Command windowstudy prints, as Markdown, what adaptive windows and adaptive sampling save and miss.
//
//	go run ./internal/sim/windowstudy               a generated fleet
//	go run ./internal/sim/windowstudy TRACE.csv...  traces with the columns timestamp and value, as one account
package main

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"sort"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/sim/fleet"
)

// account is the true usage of one account.
type account struct {
	// series give each machine's level at a moment, in 10^-12 units.
	series []func(atMs int64) exact.Int
	limit  exact.Int
	span   timeline.Span
}

// setting holds the parameters of a study.
type setting struct {
	// grainMs is the longest time over which every true level is constant.
	grainMs int64
	// bounds are the sampling bounds. The agents also probe every bounds.MinMs.
	bounds  catalog.Sampling
	fixedMs []int64
	noise   exact.Int
}

func main() {
	seed := flag.Uint64("seed", 1, "the generated fleet's seed")
	days := flag.Int64("days", 7, "how many days of it to study")
	flag.Parse()
	if err := run(*seed, *days, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(seed uint64, days int64, paths []string) error {
	accounts, s := generated(seed, days)
	if len(paths) > 0 {
		traced, err := readTraces(paths)
		if err != nil {
			return err
		}
		const m = timeline.Minute
		accounts = []account{traced}
		s = setting{
			grainMs: m,
			bounds:  catalog.Sampling{MinMs: 5 * m, MaxMs: 40 * m},
			fixedMs: []int64{5 * m, 10 * m, 20 * m, 40 * m},
			noise:   milli(1000),
		}
	}
	truth := make([][]exact.Int, len(accounts))
	for i, a := range accounts {
		truth[i] = a.steps(s.grainMs, a.total)
		fmt.Printf("Account %d: %d series, %d days, limit %s\n",
			i+1, len(a.series), a.span.Length()/timeline.Day, a.limit.Decimal(exact.QuantityPlaces))
	}
	if err := printWindows(accounts, truth); err != nil {
		return err
	}
	printSampling(accounts, truth, s)
	return nil
}

func milli(n int64) exact.Int { return exact.NewInt(n).Mul(1e9) }

func generated(seed uint64, days int64) ([]account, setting) {
	f := fleet.New(fleet.Options{Seed: seed})
	startMs := time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC).UnixMilli()
	accounts := make([]account, len(f.Accounts))
	for i, name := range f.Accounts {
		accounts[i] = account{
			limit: milli(1000 * f.Limit(name)),
			span:  timeline.Span{Start: startMs, End: startMs + max(1, days)*timeline.Day},
		}
		for _, m := range f.Machines {
			if m.Account == name {
				accounts[i].series = append(accounts[i].series, func(atMs int64) exact.Int {
					return milli(m.MilliAt(atMs))
				})
			}
		}
	}
	const s = timeline.Second
	return accounts, setting{
		grainMs: s,
		bounds:  catalog.Sampling{MinMs: 5 * s, MaxMs: 60 * s},
		fixedMs: []int64{5 * s, 20 * s, 60 * s, 300 * s},
		noise:   milli(100),
	}
}

// readTraces moves the readings onto one 5-minute grid, keeps the whole days
// that every trace covers, and sets the limit at the 90th percentile of their sum.
func readTraces(paths []string) (account, error) {
	a := account{span: timeline.Always}
	options := files.Options{
		Columns: []string{"time=timestamp", "quantity=value"},
		Sets:    []string{"account=a", "resource=r"},
	}
	for _, path := range paths {
		levels := map[int64]exact.Int{}
		err := files.ReadFile(context.Background(), path, options, func(row files.Row) error {
			quantity, err := exact.ParseQuantity(row.Record.Quantity)
			if row.Err != nil {
				err = row.Err
			}
			if err != nil {
				return fmt.Errorf("%s:%d: %w", path, row.Line, err)
			}
			levels[timeline.Floor(row.Record.TimeMs, 5*timeline.Minute)] = quantity.Int()
			return nil
		})
		if err != nil {
			return a, err
		}
		times := slices.Sorted(maps.Keys(levels))
		if len(times) == 0 {
			return a, fmt.Errorf("%s has no rows", path)
		}
		a.span = a.span.Clip(timeline.Span{
			Start: timeline.Ceil(times[0], timeline.Day),
			End:   timeline.Floor(times[len(times)-1], timeline.Day),
		})
		a.series = append(a.series, func(atMs int64) exact.Int {
			return levels[times[sort.Search(len(times), func(i int) bool { return times[i] > atMs })-1]]
		})
	}
	if a.span.Empty() {
		return a, fmt.Errorf("%v have no whole day in common", paths)
	}
	steps := a.steps(timeline.Minute, a.total)
	slices.SortFunc(steps, exact.Int.Cmp)
	a.limit = steps[len(steps)*9/10].DivRound(timeline.Minute)
	return a, nil
}

func (a account) total(atMs int64) (sum exact.Int) {
	for _, level := range a.series {
		sum = sum.Add(level(atMs))
	}
	return sum
}

// steps returns a level's integral over each minute, reading the level every grainMs.
func (a account) steps(grainMs int64, level func(atMs int64) exact.Int) []exact.Int {
	steps := make([]exact.Int, a.span.Length()/timeline.Minute)
	for atMs := a.span.Start; atMs < a.span.End; atMs += grainMs {
		i := (atMs - a.span.Start) / timeline.Minute
		steps[i] = steps[i].Add(level(atMs).Mul(grainMs))
	}
	return steps
}
