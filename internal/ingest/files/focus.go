package files

import "slices"

// focusFields lists, for each field, the FOCUS columns that can supply it. The first that is not empty
// is used. No other column maps to a field: in particular, an export's Id column is not the record's id.
var focusFields = [fieldCount][]string{
	fieldTime:     {"ChargePeriodStart"},
	fieldAccount:  {"SubAccountId", "BillingAccountId"},
	fieldQuantity: {"BilledCost"},
	fieldCloud:    {"ProviderName", "ServiceProviderName", "Provider"},
	fieldInstance: {"ResourceId"},
	// Treating the currency as the unit means that a row in another currency is refused, instead of added.
	fieldUnit: {"BillingCurrency"},
}

// focusAttributes keeps the columns that a price might depend on. The other
// costs and quantities differ on every row, and would only fill the store.
var focusAttributes = []struct {
	name    string
	headers []string
}{
	{"service", []string{"ServiceName"}},
	{"service_category", []string{"ServiceCategory"}},
	{"region", []string{"RegionId", "Region"}},
	{"region_name", []string{"RegionName"}},
	{"availability_zone", []string{"AvailabilityZone"}},
	{"sku", []string{"SkuId"}},
	{"resource_type", []string{"ResourceType"}},
	{"charge_category", []string{"ChargeCategory"}},
	{"charge_class", []string{"ChargeClass"}},
	{"pricing_category", []string{"PricingCategory"}},
	{"billing_account", []string{"BillingAccountId"}},
}

const (
	focusResource  = "cost"
	focusTagPrefix = "tags."
)

func isFOCUS(normalized []string) bool {
	has := func(name string) bool {
		return slices.ContainsFunc(normalized, func(header string) bool { return squeeze(header) == name })
	}
	return has("billedcost") && has("chargeperiodstart")
}

// bindFOCUS fills in whatever the flags left open.
func (l *layout) bindFOCUS() {
	for i, header := range l.normalized {
		l.normalized[i] = squeeze(header) // Warehouses rename BilledCost to billed_cost.
	}
	measured := len(l.measures) > 0
	for f, headers := range focusFields {
		if !l.fields[f].given && (field(f) != fieldUnit || l.measuresMoney()) {
			l.fields[f] = l.take(headers...)
		}
	}
	if !l.fields[fieldResource].given && !measured {
		l.fields[fieldResource] = source{fixed: cell{focusResource, stringCell}, given: true}
	}
	for _, attribute := range focusAttributes {
		flagged := slices.ContainsFunc(l.attributes, func(a attributeSource) bool { return a.name == attribute.name })
		if from := l.take(attribute.headers...); from.given && !flagged {
			l.attributes = append(l.attributes, attributeSource{name: attribute.name, from: from})
		}
	}
	l.attributes = append(l.attributes, attributeSource{name: focusTagPrefix, from: l.take("Tags"), spread: true})
}

// measuresMoney reports whether any quantity is in the billing currency. If
// flags pick only a column such as ConsumedQuantity, none is.
func (l *layout) measuresMoney() bool {
	isCost := func(from source) bool {
		costs := []string{"billedcost", "effectivecost", "listcost", "contractedcost"}
		return len(from.columns) > 0 && slices.Contains(costs, l.normalized[from.columns[0]])
	}
	if len(l.measures) == 0 {
		return isCost(l.fields[fieldQuantity])
	}
	return slices.ContainsFunc(l.measures, func(m measure) bool { return isCost(m.quantity) })
}
