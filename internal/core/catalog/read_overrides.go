package catalog

import (
	"fmt"
	"maps"
	"math/big"
	"slices"
)

// overrides is an account's own prices. The parser lays them over a copy of each of its plans.
type overrides struct {
	value
	fee, minimum *big.Rat
	charges      map[string]chargeOverride
	// offered holds the names of the charges in the account's plans.
	offered map[string]bool
}

// chargeOverride has either a price or tiers.
type chargeOverride struct {
	value
	price *big.Rat
	tiers []Tier
}

// readOverrides returns nil if the account has none.
func (p *parser) readOverrides(v value) *overrides {
	if v.absent() {
		return nil
	}
	o := p.object(v, "overrides")
	own := &overrides{
		value:   v,
		fee:     p.decimal(o.get("fee")),
		minimum: p.decimal(o.get("minimum")),
		charges: map[string]chargeOverride{},
		offered: map[string]bool{},
	}
	for _, entry := range p.named(o.get("charges")) {
		fields := p.object(entry, "override")
		override := chargeOverride{value: entry, price: p.decimal(fields.get("price"))}
		if fields.has("tiers") {
			override.tiers = p.readTiers(fields.get("tiers"))
			p.forbid(fields, "can't go with tiers", "price")
		} else if !fields.has("price") {
			p.fail(entry, "price or tiers is required")
		}
		own.charges[entry.key] = override
	}
	return own
}

// override returns a plan with an account's own prices. It leaves the plan itself as it is.
func (p *parser) override(plan *Plan, own *overrides) *Plan {
	if own == nil || !p.spend(own.value, len(plan.Charges)) {
		return plan
	}
	changed := *plan
	if own.fee != nil {
		changed.Fee = own.fee
	}
	if own.minimum != nil {
		changed.Minimum = own.minimum
	}
	changed.Charges = slices.Clone(plan.Charges)
	for i, charge := range plan.Charges {
		own.offered[charge.Name] = true
		override, overridden := own.charges[charge.Name]
		if !overridden {
			continue
		}
		if override.tiers != nil && (charge.Period.IsAdaptive() || charge.Package != nil) {
			p.fail(override.value,
				fmt.Sprintf("can't have tiers: in plan %q it has a package, or period: adaptive", plan.Name))
		}
		repriced := *charge
		repriced.Price = override.price
		repriced.Tiers = override.tiers
		repriced.ByImage = false
		changed.Charges[i] = &repriced
	}
	return &changed
}

// checkOverridesUsed refuses an override that no plan of the account has a charge for, since it is likely misspelt.
func (p *parser) checkOverridesUsed(own *overrides) {
	if own == nil {
		return
	}
	for name, override := range own.charges {
		if !own.offered[name] && !p.saturated() {
			p.fail(override.value,
				"is in none of the account's plans: "+unknown("charge", name, maps.Keys(own.offered)).Error())
		}
	}
}
