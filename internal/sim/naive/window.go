package naive

import (
	"cmp"
	"math/big"
)

// Window is an adaptive window, with decimals written as the product writes them.
type Window struct {
	StartMs, EndMs int64
	Usage, Margin  string
}

// Windows returns the windows of each of an account's local days that overlaps a range.
func (t Terms) Windows(uses []Use, account, resource string, fromMs, toMs int64) []Window {
	s := t.subscriber(account, uses)
	usage := t.Steps(s.matching(resource))
	fromMs -= fromMs % s.stepMs
	var windows []Window
	for _, day := range s.group("day", s.steps(fromMs-2*dayMs, toMs+2*dayMs)) {
		if day[len(day)-1] < fromMs || day[0] >= toMs {
			continue
		}
		for len(day) > 0 {
			window := s.window(resource, usage, day)
			windows = append(windows, window)
			day = day[(window.EndMs-window.StartMs)/s.stepMs:]
		}
	}
	return windows
}

// window grows one window from the first of steps.
func (s *subscriber) window(resource string, usage Steps, steps []int64) Window {
	allowance := zero()
	tolerance := "5"
	allowanceAt := func(int64) *big.Rat { return zero() }
	if s.Plan != "" {
		allowanceAt = func(step int64) *big.Rat { return s.allowance(resource, "", "", step) }
		allowance = allowanceAt(steps[0])
		tolerance = cmp.Or(s.limit(resource, steps[0]).Tolerance, tolerance)
	}
	first := sub(usage.at(steps[0]), allowance)
	slack := percent(tolerance, larger(allowance, zero().Abs(usage.at(steps[0]))))
	lowest := first
	highest := first
	used := zero()
	margins := zero()
	endMs := steps[0]
	for _, step := range steps {
		margin := sub(usage.at(step), allowanceAt(step))
		lowest = smaller(lowest, margin)
		highest = larger(highest, margin)
		if allowanceAt(step).Cmp(allowance) != 0 || (margin.Sign() > 0) != (first.Sign() > 0) ||
			sub(highest, lowest).Cmp(slack) > 0 {
			break
		}
		used = add(used, usage.at(step))
		margins = add(margins, margin)
		endMs = step + s.stepMs
	}
	return Window{steps[0], endMs, shown(used), shown(margins)}
}
