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

// ledger is a gauge whose stretches share one denominator, so that margins of
// any steps add up as integers.
type ledger struct {
	margin.Gauge
	den int64
	// scale is the margin, times den, that makes one billed unit.
	scale *big.Int
}

func newLedger(gauge margin.Gauge) (*ledger, error) {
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
	return &ledger{gauge, den, new(big.Int).Mul(gauge.Resource.Scale(), big.NewInt(den))}, nil
}

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// planLedger sets usage against the plan's limit with what the account has leased. What it
// has lent is left in, so that lending can never bring overage, or a rule's surcharge.
func (p *part) planLedger(resource *catalog.Resource, scope catalog.Scope, usage timeline.Steps) (*ledger, error) {
	return newLedger(p.terms.Unlent().Gauge(resource, scope, p.rated(), usage))
}

// flatLedger sets usage against a constant level.
func (p *part) flatLedger(resource *catalog.Resource, level exact.Int, usage timeline.Steps) *ledger {
	stepMs := p.terms.Catalog.StepMs
	allowance := []margin.Stretch{{Span: p.rated(), Num: level.Mul(stepMs), Den: 1, Limit: level}}
	return &ledger{
		margin.Gauge{Resource: resource, StepMs: stepMs, Usage: usage, Allowance: allowance},
		1,
		resource.Scale(),
	}
}

func (l *ledger) usage(kept spans) exact.Int {
	var sum exact.Int
	for _, span := range kept {
		sum = sum.Add(l.Usage.Sum(span, l.StepMs))
	}
	return sum
}

// margin returns the margin of the kept steps, times den.
func (l *ledger) margin(kept spans) exact.Int {
	sum := l.usage(kept).Mul(l.den)
	for _, span := range kept {
		for _, stretch := range l.Stretches(span) {
			sum = sum.Sub(stretch.Num.Mul(stretch.Clip(span).Length() / l.StepMs))
		}
	}
	return sum
}

// divisor returns what turns a sum over lengthMs into a level's mean, or leaves an amount's sum.
func (l *ledger) divisor(lengthMs int64) int64 {
	if l.Resource.Kind == catalog.Level {
		return lengthMs
	}
	return 1
}

// units returns a margin, times den and a divisor, in the resource's unit.
func (l *ledger) units(value exact.Int, divisor int64) *big.Rat {
	scale := new(big.Int).Mul(quantityScale, big.NewInt(l.den))
	return value.Over(scale.Mul(scale, big.NewInt(divisor)))
}

var quantityScale = exact.Pow10(exact.QuantityPlaces)
