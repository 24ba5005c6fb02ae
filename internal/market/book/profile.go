package book

import (
	"math"
	"math/big"
	"sort"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// Piece is a level that holds through an interval.
type Piece struct {
	Interval
	Quantity Quantity `json:"quantity"`
}

// Profile is a level over time: pieces in order, none overlapping and none zero.
type Profile []Piece

// Flat returns the profile that is one level through an interval.
func Flat(interval Interval, q Quantity) Profile { return Profile(nil).with(interval, q) }

// with adds a piece after the last one. If the two are adjacent and have the same level, it joins them.
func (p Profile) with(interval Interval, q Quantity) Profile {
	if q <= 0 || interval.empty() {
		return p
	}
	if n := len(p); n > 0 && p[n-1].End == interval.Start && p[n-1].Quantity == q {
		p[n-1].End = interval.End
		return p
	}
	return append(p, Piece{interval, q})
}

// Levels returns each step's mean level. Steps with no usage stay absent.
func Levels(steps timeline.Steps, stepMs int64) (p Profile) {
	for _, run := range steps {
		p = p.with(intervalOf(run.Span), quantityAbove(run.Value, stepMs))
	}
	return p
}

// Limits returns the limit of an account, or of one of its users, through an interval of whole steps.
func Limits(terms margin.Terms, resource *catalog.Resource, user string, interval Interval) (p Profile) {
	var scope catalog.Scope
	if user != "" {
		scope = catalog.Scope{By: catalog.ByUser, Name: user}
	}
	for _, stretch := range terms.Allowance(resource, scope, interval.Span()) {
		p = p.with(intervalOf(stretch.Span), quantityBelow(stretch.Limit, 1))
	}
	return p
}

// overlapping returns the pieces that overlap an interval, without clipping them.
func (p Profile) overlapping(interval Interval) Profile {
	if interval.empty() {
		return nil
	}
	p = p[sort.Search(len(p), func(i int) bool { return p[i].End > interval.Start }):]
	return p[:sort.Search(len(p), func(i int) bool { return p[i].Start >= interval.End })]
}

// Within returns the part inside an interval.
func (p Profile) Within(interval Interval) (part Profile) {
	for _, piece := range p.overlapping(interval) {
		part = append(part, Piece{piece.clip(interval), piece.Quantity})
	}
	return part
}

// outside returns all but the part inside an interval.
func (p Profile) outside(interval Interval) Profile { return p.Minus(Flat(interval, MaxQuantity)) }

// At returns the level at a moment.
func (p Profile) At(at Time) Quantity { return p.Highest(Interval{at, at + 1}) }

// Highest returns the highest level in an interval.
func (p Profile) Highest(interval Interval) (highest Quantity) {
	for _, piece := range p.overlapping(interval) {
		highest = max(highest, piece.Quantity)
	}
	return highest
}

// Lowest returns the level that holds at every moment of an interval.
func (p Profile) Lowest(interval Interval) Quantity {
	if interval.empty() || p.coveredMs(interval) < interval.lengthMs() {
		return 0
	}
	lowest := MaxQuantity
	for _, piece := range p.overlapping(interval) {
		lowest = min(lowest, piece.Quantity)
	}
	return lowest
}

func (p Profile) coveredMs(interval Interval) (ms int64) {
	for _, piece := range p.overlapping(interval) {
		ms += piece.clip(interval).lengthMs()
	}
	return ms
}

// Hull returns the shortest interval that covers the profile.
func (p Profile) Hull() Interval {
	if len(p) == 0 {
		return Interval{}
	}
	return Interval{p[0].Start, p[len(p)-1].End}
}

// Plus returns the sum of two profiles.
func (p Profile) Plus(other Profile) Profile {
	return p.combine(other, func(a, b Quantity) Quantity { return min(a+b, MaxQuantity) })
}

// Minus returns by how much p is above other.
func (p Profile) Minus(other Profile) Profile {
	if len(other) == 0 {
		return p
	}
	return p.combine(other, func(a, b Quantity) Quantity { return a - b })
}

// Min returns the lower of two profiles at each moment.
func (p Profile) Min(other Profile) Profile {
	return p.combine(other, func(a, b Quantity) Quantity { return min(a, b) })
}

func (p Profile) combine(other Profile, level func(a, b Quantity) Quantity) (result Profile) {
	for at := Time(math.MinInt64); len(p)+len(other) > 0; {
		a, aEnd := p.head(at)
		b, bEnd := other.head(at)
		end := min(aEnd, bEnd)
		result = result.with(Interval{at, end}, level(a, b))
		at = end
		if len(p) > 0 && p[0].End == at {
			p = p[1:]
		}
		if len(other) > 0 && other[0].End == at {
			other = other[1:]
		}
	}
	return result
}

// head returns the level at a moment, and when that level next changes. The moment must be
// before the first piece's end.
func (p Profile) head(at Time) (Quantity, Time) {
	switch {
	case len(p) == 0:
		return 0, math.MaxInt64
	case at < p[0].Start:
		return 0, p[0].Start
	}
	return p[0].Quantity, p[0].End
}

// Sum adds up profiles.
func Sum(profiles []Profile) Profile {
	switch len(profiles) {
	case 0:
		return nil
	case 1:
		return profiles[0]
	}
	half := len(profiles) / 2
	return Sum(profiles[:half]).Plus(Sum(profiles[half:]))
}

// area is the integral in millionths times milliseconds.
func (p Profile) area() (sum exact.Int) {
	for _, piece := range p {
		sum = sum.Add(exact.NewInt(int64(piece.Quantity)).Mul(piece.lengthMs()))
	}
	return sum
}

var areaPerUnitHour = big.NewInt(int64(One) * timeline.Hour)

// UnitHours returns the integral.
func (p Profile) UnitHours() *big.Rat { return p.area().Over(areaPerUnitHour) }

// inWholePeriods returns what is paid for: each period that the profile touches, in full, at its highest level there.
func (p Profile) inWholePeriods(origin Time, periodMs int64) (whole Profile) {
	if periodMs == 0 {
		return p
	}
	// open is the period that the last piece ended in, which the next may share.
	var open Piece
	for _, piece := range p {
		first := piece.Start.floor(origin, periodMs)
		last := (piece.End - 1).floor(origin, periodMs)
		if open.empty() || open.Start != first {
			whole = whole.with(open.Interval, open.Quantity)
			open = Piece{Interval: Interval{first, first.Add(periodMs)}}
		}
		open.Quantity = max(open.Quantity, piece.Quantity)
		if last > first {
			whole = whole.with(open.Interval, open.Quantity).with(Interval{open.End, last}, piece.Quantity)
			open = Piece{Interval{last, last.Add(periodMs)}, piece.Quantity}
		}
	}
	return whole.with(open.Interval, open.Quantity)
}
