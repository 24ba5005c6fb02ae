package book

import (
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// at reads a time of day on Wednesday 4 March 2026.
func at(clock string) Time {
	return Time(must(time.Parse(time.DateTime, "2026-03-04 "+clock+":00")).UnixMilli())
}

func between(from, to string) Interval { return Interval{at(from), at(to)} }

func minutes(from, to int) Interval {
	return Interval{at("14:00").Add(int64(from) * timeline.Minute), at("14:00").Add(int64(to) * timeline.Minute)}
}

func describe(p Profile) string {
	parts := make([]string, len(p))
	for i, piece := range p {
		parts[i] = fmt.Sprintf("%s@%s-%s",
			piece.Quantity, piece.Start.Time().Format("15:04"), piece.End.Time().Format("15:04"))
	}
	return strings.Join(parts, " ")
}

func expect(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

// lot has one period, which is its whole interval.
func lot(name string, units Quantity, interval Interval, rate int64) *Lot {
	return &Lot{
		Lender: Lender{Account: name}, Rate: big.NewRat(rate, 1), Floor: new(big.Rat),
		Origin: interval.Start, PeriodMs: interval.lengthMs(), Free: Flat(interval, units*One),
	}
}

// world is at 13:00, with a catalog whose accounts a to f and buyers x and y have 100 of each resource.
func world(market string, accounts ...string) World {
	for _, name := range []string{"b", "c", "d", "e", "f", "x", "y", "broker"} {
		accounts = append(accounts, name+": {plan: p, start: 2026-01-01}")
	}
	if !strings.HasPrefix(accounts[0], "a:") {
		accounts = append(accounts, "a: {plan: p, start: 2026-01-01}")
	}
	return World{Now: at("13:00"), Catalog: must(catalog.Parse("catalog.yaml", []byte(`
resources: {vcpu: {kind: level}, memory: {kind: level}, calls: {kind: amount}}
plans:
  p:
    currency: USD
    limits: {vcpu: {total: 100, users: {east: 60, west: 60}}, memory: {total: 100}}
    charges: [{name: over, resource: vcpu, bill: overage, period: 1h, price: 0.9}]
  euro: {currency: EUR, limits: {vcpu: {total: 100}}}
market: {`+market+`}
accounts:
  eu: {plan: euro, start: 2026-01-01}
  `+strings.Join(accounts, "\n  "))))}
}
