// Package chart lays usage and prices out for drawing as SVG.
//
// Shapes are in a box of Width by Height, which a page stretches to fit.
// Labels are placed by percentage, so that text is never stretched with it.
// Floats only place things: every figure that is shown stays exact.
package chart

import (
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// The box that shapes are drawn in.
const (
	Width  = 1000
	Height = 1000
)

// Percent is a place or a length, as a percentage of the box.
type Percent float64

func (p Percent) String() string { return strconv.FormatFloat(float64(p), 'f', 2, 64) + "%" }

// Tick is a label on an axis.
type Tick struct {
	At    Percent
	Label string
}

// Scale is a vertical axis with round ends.
type Scale struct {
	// Ticks are labelled with decimals.
	Ticks       []Tick
	bottom, top float64
}

// Float returns a value for placing it.
func Float(value *big.Rat) float64 {
	f, _ := value.Float64()
	return f
}

// NewScale returns an axis that holds 0 and both values, with a little room above.
func NewScale(lowest, highest float64) Scale {
	lowest = min(lowest, 0)
	highest = max(highest, 0) * 1.04
	if highest-lowest < 1e-9 {
		highest = 1
	}
	rough := (highest - lowest) / 6
	exponent := int(math.Floor(math.Log10(rough)))
	var mantissa int64
	for _, mantissa = range []int64{1, 2, 5, 10} {
		if float64(mantissa)*math.Pow10(exponent) >= rough {
			break
		}
	}
	numerator := new(big.Int).Mul(big.NewInt(mantissa), exact.Pow10(max(exponent, 0)))
	step := new(big.Rat).SetFrac(numerator, exact.Pow10(max(-exponent, 0)))
	size := Float(step)
	first := int64(math.Floor(lowest / size))
	last := int64(math.Ceil(highest / size))
	s := Scale{bottom: float64(first) * size, top: float64(last) * size}
	for i := first; i <= last; i++ {
		s.Ticks = append(s.Ticks, Tick{s.At(float64(i) * size), exact.Shown(new(big.Rat).Mul(step, big.NewRat(i, 1)))})
	}
	return s
}

// At returns how far down a value is.
func (s Scale) At(value float64) Percent { return Percent(100 * (s.top - value) / (s.top - s.bottom)) }

// Across returns a moment's horizontal position within a span, clamped to the span.
func Across(span timeline.Span, atMs int64) Percent {
	return Percent(100 * float64(min(max(atMs, span.Start), span.End)-span.Start) / float64(max(span.Length(), 1)))
}

// Band is a horizontal stretch of the box.
type Band struct{ X, Width Percent }

// NewBand returns where a part of a span lies.
func NewBand(span, part timeline.Span) Band {
	return Band{Across(span, part.Start), Across(span, part.End) - Across(span, part.Start)}
}

const dayMinutes = 24 * 60

// tickMinutes lists the possible distances between the ticks of a time axis.
var tickMinutes = []int64{
	1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720,
	dayMinutes, 2 * dayMinutes, 4 * dayMinutes, 7 * dayMinutes, 14 * dayMinutes,
	30 * dayMinutes, 61 * dayMinutes, 183 * dayMinutes, 365 * dayMinutes,
}

// TimeTicks returns up to eight ticks for a span, at round times on the account's clock.
func TimeTicks(clock calendar.Clock, span timeline.Span) (ticks []Tick) {
	var everyMs int64
	for _, minutes := range tickMinutes {
		everyMs = minutes * timeline.Minute
		if span.Length() <= 8*everyMs {
			break
		}
	}
	lastMs := int64(math.MinInt64)
	first := calendar.Local(timeline.Ceil(int64(clock.Local(span.Start)), everyMs))
	for local := first; clock.At(local) < span.End; local += calendar.Local(everyMs) {
		layout := "15:04"
		if everyMs > 61*timeline.Day {
			layout = "Jan 2006"
		} else if local == local.Midnight() {
			layout = "2 Jan"
		}
		// Times that the clock skips land on a later one.
		if atMs := clock.At(local); atMs >= span.Start && atMs > lastMs {
			ticks = append(ticks, Tick{Across(span, atMs), clock.Time(atMs).Format(layout)})
			lastMs = atMs
		}
	}
	return ticks
}

// Path builds the data of an SVG path.
type Path struct{ text strings.Builder }

// Move starts a new line.
func (p *Path) Move(x, y Percent) { p.add('M', x, y) }

// Line continues to a point, or starts there.
func (p *Path) Line(x, y Percent) {
	if p.text.Len() == 0 {
		p.Move(x, y)
		return
	}
	p.add('L', x, y)
}

func (p *Path) add(command byte, x, y Percent) {
	fmt.Fprintf(&p.text, "%c%.1f %.0f", command, float64(x)*Width/100, float64(y)*Height/100)
}

// Box adds a closed rectangle.
func (p *Path) Box(across Band, top, bottom Percent) {
	p.Move(across.X, top)
	fmt.Fprintf(&p.text, "H%.1fV%.0fH%.1fZ",
		float64(across.X+across.Width)*Width/100, float64(bottom)*Height/100, float64(across.X)*Width/100)
}

func (p *Path) String() string { return p.text.String() }
