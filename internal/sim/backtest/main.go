// Command backtest compares the market's estimates with the usage that followed them. It runs
// on generated fleets, and on any CSV traces (timestamp,value) that are named as arguments.
//
// It walks forward with the catalog's defaults. Every 12 hours it estimates from the two
// days before, and assumes that everything offered is leased at once.
package main

import (
	"encoding/csv"
	"errors"
	"flag"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"time"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/sim/fleet"
)

const (
	lookBackMs = 2 * timeline.Day
	horizonMs  = 12 * timeline.Hour
	periodMs   = timeline.Hour
	holdMs     = 15 * timeline.Minute
	fleetDays  = 14
	fleetSize  = 30
)

// trace is one contributor's use, under a constant limit.
type trace struct {
	used  book.Profile
	limit book.Quantity
}

// score sums the results. headroom and offered are unit-hours; lent and recalled count periods.
type score struct {
	headroom, offered big.Rat
	lent, recalled    int64
}

func (s *score) walk(t trace, share int64) {
	all := t.used.Hull()
	limit := book.Flat(all, t.limit)
	first := book.Time(timeline.Ceil(int64(all.Start)+lookBackMs, periodMs))
	for now := first; now.Add(horizonMs) <= all.End; now = now.Add(horizonMs) {
		past := book.Interval{Start: now.Add(-lookBackMs), End: now}
		ahead := book.Interval{Start: now, End: now.Add(horizonMs)}
		headroom, _ := book.Outlook{
			Used:     t.used.Within(past),
			Limit:    limit,
			Past:     past,
			Ahead:    ahead,
			PeriodMs: periodMs,
		}.Headroom()
		offered := headroom.Part(big.NewRat(share, 1))
		unused := limit.Within(ahead).Minus(t.used.Within(ahead))
		s.headroom.Add(&s.headroom, unused.UnitHours())
		s.offered.Add(&s.offered, offered.UnitHours())
		needed := offered.Minus(unused)
		for start := now; start < ahead.End; start = start.Add(periodMs) {
			period := book.Interval{Start: start, End: start.Add(periodMs)}
			if offered.Highest(period) > 0 {
				s.lent++
			}
			if needed.Highest(period) > 0 {
				s.recalled++
			}
		}
	}
}

func percentage(part, whole *big.Rat, places int) string {
	if whole.Sign() == 0 {
		return "none"
	}
	ratio := new(big.Rat).Quo(part, whole)
	return exact.Fixed(ratio.Mul(ratio, big.NewRat(100, 1)), places) + "%"
}

func report(name string, traces ...trace) {
	fmt.Printf("| %s ", name)
	for _, share := range []int64{50, 100} {
		var s score
		for _, t := range traces {
			s.walk(t, share)
		}
		fmt.Printf("| %s | %s (%d of %d) ",
			percentage(&s.offered, &s.headroom, 1), percentage(big.NewRat(s.recalled, 1), big.NewRat(s.lent, 1), 2),
			s.recalled, s.lent)
	}
	fmt.Println("|")
}

// generate meters a fleet each minute. Each account's limit is the sum of its machines' daily peaks.
func generate(seed uint64) (traces []trace) {
	startMs := time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC).UnixMilli()
	for n := range fleetSize {
		account := fmt.Sprint("account-", n)
		f := fleet.New(fleet.Options{Seed: seed, Accounts: []string{account}})
		t := trace{limit: book.Quantity(f.Limit(account)) * book.One}
		for atMs := startMs; atMs < startMs+fleetDays*timeline.Day; atMs += timeline.Minute {
			piece := book.Piece{Interval: book.Interval{Start: book.Time(atMs), End: book.Time(atMs + timeline.Minute)}}
			for _, machine := range f.Machines {
				piece.Quantity += book.Quantity(machine.MilliAt(atMs)) * book.One / 1000
			}
			t.used = append(t.used, piece)
		}
		traces = append(traces, t)
	}
	return traces
}

// read takes each row's value to hold until the next row, for 15 minutes at most.
func read(path string) (used book.Profile, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	rows, err := csv.NewReader(file).ReadAll()
	if err != nil || len(rows) < 2 || len(rows[0]) < 2 {
		return nil, errors.Join(fmt.Errorf("%s: expected a header and rows of timestamp,value", path), err)
	}
	var previous time.Time
	for i, row := range rows[1:] {
		at, timeErr := time.Parse(time.DateTime, row[0])
		value, err := exact.ParseDecimal(row[1])
		var level book.Quantity
		if err == nil {
			level, err = book.ParseQuantity(exact.Fixed(value, 6))
		}
		err = errors.Join(timeErr, err)
		if err == nil && !at.After(previous) {
			err = errors.New("its time is not after the row before")
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, i+2, err)
		}
		start := book.Time(at.UnixMilli())
		if n := len(used); n > 0 {
			used[n-1].End = min(used[n-1].End, start)
		}
		previous = at
		if level > 0 {
			used = append(used, book.Piece{
				Interval: book.Interval{Start: start, End: start.Add(holdMs)}, Quantity: level,
			})
		}
	}
	return used, nil
}

func main() {
	limit := 100 * book.One
	flag.TextVar(&limit, "limit", limit, "the limit of each trace")
	seed := flag.Uint64("seed", 1, "the generated fleets' seed")
	flag.Parse()
	var traces []trace
	for _, path := range flag.Args() {
		used, err := read(path)
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		traces = append(traces, trace{used, limit})
	}
	fmt.Println("| data | offered, share 50 | recalled | offered, share 100 | recalled |\n|---|---|---|---|---|")
	for i, t := range traces {
		report(filepath.Base(flag.Arg(i)), t)
	}
	if len(traces) > 1 {
		report("all traces", traces...)
	}
	fleets := generate(*seed)
	for times := book.Quantity(1); times <= 4; times++ {
		scaled := make([]trace, len(fleets))
		for i, t := range fleets {
			scaled[i] = trace{t.used, times * t.limit}
		}
		report(fmt.Sprintf("fleets, limit %d × daily peak", int64(times)), scaled...)
	}
}
