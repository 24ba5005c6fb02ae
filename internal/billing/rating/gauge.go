package rating

import (
	"errors"
	"math"
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// marginGauge is a margin.Gauge whose stretches share one denominator, so that margins of
// any steps add up as integers.
type marginGauge struct {
	margin.Gauge
	den int64
	// scale is the margin, times den, that makes one billed unit.
	scale *big.Int
}

func newMarginGauge(gauge margin.Gauge) (*marginGauge, error) {
	den := int64(1)
	for _, stretch := range gauge.Allowance {
		factor := stretch.Den / gcd(den, stretch.Den)
		if den > math.MaxInt64/factor {
			return nil, errors.New("the limit's periods have too many different lengths; use a coarser resolution")
		}
		den *= factor
	}
	for i := range gauge.Allowance {
		stretch := &gauge.Allowance[i]
		stretch.Num = stretch.Num.Mul(den / stretch.Den)
		stretch.Den = den
	}
	return &marginGauge{gauge, den, new(big.Int).Mul(gauge.Resource.Scale(), big.NewInt(den))}, nil
}

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// planGauge sets usage against the plan's limit with what the account has leased. What it
// has lent is left in, so that lending can never bring overage, or a rule's surcharge.
func (p *part) planGauge(resource *catalog.Resource, scope catalog.Scope, usage timeline.Steps) (*marginGauge, error) {
	return newMarginGauge(p.terms.Unlent().Gauge(resource, scope, p.rated(), usage))
}

// flatGauge sets usage against a constant level.
func (p *part) flatGauge(resource *catalog.Resource, level exact.Int, usage timeline.Steps) *marginGauge {
	stepMs := p.terms.Catalog.StepMs
	allowance := []margin.Stretch{{Span: p.rated(), Num: level.Mul(stepMs), Den: 1, Limit: level}}
	return &marginGauge{
		margin.Gauge{Resource: resource, StepMs: stepMs, Usage: usage, Allowance: allowance},
		1,
		resource.Scale(),
	}
}

func (g *marginGauge) usage(kept spans) exact.Int {
	var sum exact.Int
	for _, span := range kept {
		sum = sum.Add(g.Usage.Sum(span, g.StepMs))
	}
	return sum
}

// margin returns the margin of the kept steps, times den.
func (g *marginGauge) margin(kept spans) exact.Int {
	sum := g.usage(kept).Mul(g.den)
	for _, span := range kept {
		for _, stretch := range g.Stretches(span) {
			sum = sum.Sub(stretch.Num.Mul(stretch.Clip(span).Length() / g.StepMs))
		}
	}
	return sum
}

// divisor returns what turns a sum over lengthMs into a level's mean, or leaves an amount's sum.
func (g *marginGauge) divisor(lengthMs int64) int64 {
	if g.Resource.Kind == catalog.Level {
		return lengthMs
	}
	return 1
}

// units returns a margin, times den and a divisor, in the resource's unit.
func (g *marginGauge) units(value exact.Int, divisor int64) *big.Rat {
	scale := new(big.Int).Mul(quantityScale, big.NewInt(g.den))
	return value.Over(scale.Mul(scale, big.NewInt(divisor)))
}

var quantityScale = exact.Pow10(exact.QuantityPlaces)
