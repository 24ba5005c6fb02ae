// Package window cuts an account's use of a resource into adaptive windows:
// short while the margin moves, and long while it is steady.
package window

import (
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// Places is how many decimal places a window's figures keep.
const Places = exact.ShownPlaces

// Window is a run of steps on one side of the limit, with margins that are close together.
type Window struct {
	timeline.Span
	// These are in 10^-Places unit-hours for a level, or 10^-Places units for an amount. Each is
	// rounded separately from its exact value, so Margin may differ by 1 from Usage - Allowance.
	Usage, Allowance, Margin exact.Int
	// Over reports a margin above 0, even one that rounds to 0.
	Over bool
}

// Days returns the windows of every local day that overlaps span. usage must cover those days whole.
func Days(terms margin.Terms, resource *catalog.Resource, span timeline.Span, usage timeline.Steps) []Window {
	if span.Empty() {
		return nil
	}
	clock := terms.Account.Clock
	return Cut(terms, resource, clock.Day(span.Start).Hull(clock.Day(span.End-1)), usage)
}

// Cut returns windows that cover exactly span, which must be whole steps. If span starts
// on a window boundary they match those of Days, except that the last may be shorter.
func Cut(terms margin.Terms, resource *catalog.Resource, span timeline.Span, usage timeline.Steps) []Window {
	gauge := terms.Gauge(resource, catalog.Scope{}, span, usage)
	c := cutter{account: terms.Account, resource: resource.Name, stepMs: gauge.StepMs}
	c.unit = resource.Scale().Int64() / exact.Pow10(Places).Int64()
	for day := range terms.Account.Clock.Days(span) {
		// All steps of a piece have the same usage and allowance, so a piece joins a window as a whole.
		for piece := range gauge.Pieces(day.Clip(span)) {
			if !c.extend(piece) {
				c.finish()
				c.begin(piece)
			}
		}
		c.finish()
	}
	return c.windows
}

// cutter grows one window at a time. The allowance is constant inside one, so
// the spread of its margins is the spread of its usage.
type cutter struct {
	account  *catalog.Account
	resource string
	stepMs   int64
	// unit is the timeline.Run value that equals 10^-Places of a billed unit.
	unit    int64
	windows []Window

	// The tolerance is a fraction of 1. It must be looked up again at phaseEndMs, when the plan changes.
	phaseEndMs                 int64
	toleranceNum, toleranceDen int64

	open                 timeline.Span
	stretch              *margin.Stretch
	over                 bool
	sum, lowest, highest exact.Int
	// slack is the widest spread allowed, times the stretch's and the tolerance's denominators.
	slack exact.Int
}

func (c *cutter) begin(piece *margin.Piece) {
	if c.toleranceDen == 0 || piece.Start >= c.phaseEndMs {
		phase := c.account.PhaseAt(piece.Start)
		percent := phase.Limit(c.resource).Tolerance
		c.phaseEndMs = phase.End
		c.toleranceNum = percent.Num().Int64()
		c.toleranceDen = 100 * percent.Denom().Int64()
	}
	c.open = piece.Span
	c.stretch = piece.Stretch
	c.over = piece.Margin().Sign() > 0
	c.sum = piece.Usage.Mul(piece.Length() / c.stepMs)
	c.lowest = piece.Usage
	c.highest = piece.Usage
	size := piece.Usage.Abs().Mul(c.stretch.Den)
	if size.Cmp(c.stretch.Num) < 0 {
		size = c.stretch.Num
	}
	c.slack = size.Mul(c.toleranceNum)
}

// extend adds a piece to the open window, if it belongs there.
func (c *cutter) extend(piece *margin.Piece) bool {
	if c.open.Empty() || (piece.Margin().Sign() > 0) != c.over {
		return false
	}
	if next := piece.Stretch; next != c.stretch && next.Num.Mul(c.stretch.Den) != c.stretch.Num.Mul(next.Den) {
		return false
	}
	lowest := c.lowest
	highest := c.highest
	if piece.Usage.Cmp(lowest) < 0 {
		lowest = piece.Usage
	} else if piece.Usage.Cmp(highest) > 0 {
		highest = piece.Usage
	}
	if highest.Sub(lowest).Mul(c.stretch.Den*c.toleranceDen).Cmp(c.slack) > 0 {
		return false
	}
	c.open.End = piece.End
	c.lowest = lowest
	c.highest = highest
	c.sum = c.sum.Add(piece.Usage.Mul(piece.Length() / c.stepMs))
	return true
}

func (c *cutter) finish() {
	if c.open.Empty() {
		return
	}
	allowance := c.stretch.Num.Mul(c.open.Length() / c.stepMs)
	den := c.stretch.Den
	c.windows = append(c.windows, Window{
		Span:      c.open,
		Usage:     c.sum.DivRound(c.unit),
		Allowance: allowance.DivRound(c.unit * den),
		Margin:    c.sum.Mul(den).Sub(allowance).DivRound(c.unit * den),
		Over:      c.over,
	})
	c.open = timeline.Span{}
}
