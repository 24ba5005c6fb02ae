package files

import "github.com/headroom-metering/headroom/internal/core/usage"

// No other column maps to a field: in particular, an export's Id column is not the record's id.
var focusFormat = exportFormat{
	title:       "a FOCUS export",
	key:         squeeze, // Warehouses rename BilledCost to billed_cost.
	alwaysBound: true,
	recognise:   func(has func(...string) bool) bool { return has("BilledCost") && has("ChargePeriodStart") },
	describe:    describeFOCUS,
}

func describeFOCUS(l *layout) export {
	e := export{
		time:        l.require("ChargePeriodStart"),
		account:     l.require("SubAccountId", "BillingAccountId"),
		cloud:       l.require("ProviderName", "ServiceProviderName", "Provider"),
		instance:    l.require("ResourceId"),
		cost:        l.require("BilledCost"),
		currency:    l.require("BillingCurrency"),
		period:      l.find("BillingPeriodStart"),
		noAmortised: "and it has no column EffectiveCost",
		details: []attributeSource{
			{name: "service", from: l.find("ServiceName")},
			{name: "service_category", from: l.find("ServiceCategory")},
			{name: "region", from: l.find("RegionId", "Region")},
			{name: "region_name", from: l.find("RegionName")},
			{name: "availability_zone", from: l.find("AvailabilityZone")},
			{name: "sku", from: l.find("SkuId")},
			{name: "resource_type", from: l.find("ResourceType")},
			{name: "charge_category", from: l.find("ChargeCategory")},
			{name: "charge_class", from: l.find("ChargeClass")},
			{name: "pricing_category", from: l.find("PricingCategory")},
			{name: usage.BillingAccountAttribute, from: l.find("BillingAccountId")},
		},
		tags: []tagSource{{from: l.find("Tags")}},
	}
	if effective := l.term("EffectiveCost"); effective.from.given {
		e.amortised = &total{
			inputs: []source{effective.from},
			of:     func(cells []cell, mark decimalMark) (string, error) { return sumOf(cells, mark, effective) },
		}
	}
	return e
}
