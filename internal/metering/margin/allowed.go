package margin

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Allowed returns a scope's allowance over a span that need not be whole steps,
// in unit-hours of a level or units of an amount.
func (t Terms) Allowed(resource *catalog.Resource, scope catalog.Scope, span timeline.Span) *big.Rat {
	stepMs := t.Catalog.StepMs
	sum := new(big.Rat)
	for _, stretch := range t.Allowance(resource, scope, span.Widen(stepMs)) {
		perUnit := new(big.Int).Mul(big.NewInt(stretch.Den), big.NewInt(stepMs))
		sum.Add(sum, stretch.Num.Mul(stretch.Clip(span).Length()).Over(perUnit.Mul(perUnit, resource.Scale())))
	}
	return sum
}
