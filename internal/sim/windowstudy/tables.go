package main

import (
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/sampling"
	"github.com/headroom-metering/headroom/internal/metering/window"
)

var unit = exact.Pow10(exact.QuantityPlaces)

func positive(x exact.Int) exact.Int {
	if x.Sign() > 0 {
		return x
	}
	return exact.Int{}
}

// overage nets some minutes' usage against the limit.
func (a account) overage(steps ...exact.Int) (sum exact.Int) {
	for _, step := range steps {
		sum = sum.Add(step).Sub(a.limit.Mul(timeline.Minute))
	}
	return positive(sum)
}

func hours(x exact.Int) *big.Rat { return x.Over(new(big.Int).Mul(unit, big.NewInt(timeline.Hour))) }

func percent(part, whole *big.Rat) string {
	if whole.Sign() == 0 {
		return "-"
	}
	return exact.Fixed(new(big.Rat).Mul(new(big.Rat).Quo(part, whole), big.NewRat(100, 1)), 1) + "%"
}

func fixedWindows(accounts []account, truth [][]exact.Int, minutes int) (rows int, overage *big.Rat) {
	var sum exact.Int
	for i, a := range accounts {
		for steps := range slices.Chunk(truth[i], minutes) {
			rows++
			sum = sum.Add(a.overage(steps...))
		}
	}
	return rows, hours(sum)
}

// adaptiveWindows cuts them with the product's own code.
func adaptiveWindows(accounts []account, truth [][]exact.Int, tolerance int) (rows int, overage *big.Rat, err error) {
	var sum exact.Int
	for i, a := range accounts {
		c, err := catalog.Parse("study", fmt.Appendf(nil, `resources: {r: {kind: level}}
plans: {p: {currency: USD, limits: {r: {total: %s, tolerance: %d}}}}
accounts: {a: {plan: p, start: 2000-01-01}}`, a.limit.Decimal(exact.QuantityPlaces), tolerance))
		if err != nil {
			return 0, nil, err
		}
		var steps timeline.Steps
		for n, value := range truth[i] {
			startMs := a.span.Start + int64(n)*timeline.Minute
			steps = steps.Append(timeline.Span{Start: startMs, End: startMs + timeline.Minute}, value)
		}
		for _, w := range window.Days(margin.NewTerms(c, "a"), c.Resources["r"], a.span, steps) {
			rows++
			sum = sum.Add(positive(w.Margin))
		}
	}
	return rows, sum.Over(exact.Pow10(window.Places)), nil
}

func printWindows(accounts []account, truth [][]exact.Int) error {
	fmt.Println("\n| windows | rows | overage found, unit-hours | of all |\n|---|--:|--:|--:|")
	minutes, all := fixedWindows(accounts, truth, 1)
	row := func(name string, rows int, overage *big.Rat) {
		fmt.Printf("| %s | %d | %s | %s |\n", name, rows, exact.Fixed(overage, 2), percent(overage, all))
	}
	row("fixed, 1 minute", minutes, all)
	rows, overage := fixedWindows(accounts, truth, 60)
	row("fixed, 1 hour", rows, overage)
	for _, tolerance := range []int{5, 20} {
		rows, overage, err := adaptiveWindows(accounts, truth, tolerance)
		if err != nil {
			return err
		}
		row(fmt.Sprintf("adaptive, tolerance %d", tolerance), rows, overage)
	}
	return nil
}

// policy is how agents report. Equal bounds give a fixed interval. A sharp of 100 turns off pushes between reports.
type policy struct {
	name   string
	bounds catalog.Sampling
	sharp  int64
}

// observe returns the steps that a meter would have if the account's agents followed a policy.
func (a account) observe(s setting, p policy) (steps []exact.Int, samples int) {
	var advisor sampling.Advisor
	var total exact.Int
	sent := make([]exact.Int, len(a.series))
	steps = a.steps(s.grainMs, func(atMs int64) exact.Int {
		if atMs%s.bounds.MinMs != 0 {
			return total
		}
		due := atMs%advisor.Interval(p.bounds, atMs) == 0
		before := samples
		for i, read := range a.series {
			if level := read(atMs); due || sampling.Sharp(sent[i], level, s.noise, p.sharp) {
				total = total.Add(level).Sub(sent[i])
				sent[i] = level
				samples++
			}
		}
		if samples > before {
			advisor.Observe(p.bounds, "r", total.Over(unit), a.limit.Over(unit), atMs)
		}
		return total
	})
	return steps, samples
}

func spell(ms int64) string {
	return strings.Replace((time.Duration(ms) * time.Millisecond).String(), "m0s", "m", 1)
}

func printSampling(accounts []account, truth [][]exact.Int, s setting) {
	var policies []policy
	for _, ms := range s.fixedMs {
		policies = append(policies, policy{"fixed, " + spell(ms), catalog.Sampling{MinMs: ms, MaxMs: ms}, 100})
	}
	adaptive := fmt.Sprintf("adaptive, %s to %s", spell(s.bounds.MinMs), spell(s.bounds.MaxMs))
	policies = append(
		policies,
		policy{
			"fixed, " + spell(s.bounds.MaxMs) + ", with sharp pushes",
			catalog.Sampling{MinMs: s.bounds.MaxMs, MaxMs: s.bounds.MaxMs},
			sampling.DefaultSharp,
		},
		policy{adaptive, s.bounds, 100},
		policy{adaptive + ", with sharp pushes", s.bounds, sampling.DefaultSharp},
	)
	_, all := fixedWindows(accounts, truth, 1)
	fmt.Println("\n| sampling | samples sent | overage missed | overage invented |\n|---|--:|--:|--:|")
	for _, p := range policies {
		var missed, invented exact.Int
		sent := 0
		for i, a := range accounts {
			steps, samples := a.observe(s, p)
			sent += samples
			for n, step := range steps {
				gap := a.overage(truth[i][n]).Sub(a.overage(step))
				missed = missed.Add(positive(gap))
				invented = invented.Add(positive(gap.Neg()))
			}
		}
		fmt.Printf("| %s | %d | %s | %s |\n", p.name, sent, percent(hours(missed), all), percent(hours(invented), all))
	}
}
