package files

import (
	"strings"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Azure's cost details have other columns under an Enterprise Agreement (EA), a Microsoft Customer
// Agreement (MCA) and pay-as-you-go, and have had several versions of each.
var azureFormat = exportFormat{
	title:     "Azure's cost details",
	key:       azureKey,
	recognise: recogniseAzure,
	describe:  describeAzure,
}

var (
	azureDates = []string{"Date", "UsageDateTime", "UsageDate"}
	azureCosts = []string{"CostInBillingCurrency", "PreTaxCost", "Cost", "ExtendedCost"}

	azureCategories = map[string]string{
		"":                  categoryUsage,
		"usage":             categoryUsage,
		"unusedreservation": categoryUsage,
		"unusedsavingsplan": categoryUsage,
		"purchase":          categoryPurchase,
		"refund":            categoryPurchase,
		"tax":               categoryTax,
		"credit":            categoryCredit,
	}
	azureClasses = map[string]string{"refund": classCorrection}
	azurePricing = map[string]string{
		"ondemand":     pricingStandard,
		"spot":         pricingDynamic,
		"reservation":  pricingCommitted,
		"savingsplan":  pricingCommitted,
		"savings plan": pricingCommitted,
	}
)

// azureKey reads a translated header, such as "Ressourcengruppe (ResourceGroup)", by its English part.
func azureKey(header string) string {
	if open := strings.LastIndexByte(header, '('); open >= 0 && strings.HasSuffix(header, ")") {
		header = header[open:]
	}
	return headerKey(header)
}

// recogniseAzure wants more than Date and Cost, which any table might have.
func recogniseAzure(has func(...string) bool) bool {
	return has(azureDates...) && has(azureCosts...) && has("CostInBillingCurrency", "PreTaxCost", "MeterCategory",
		"ConsumedService", "SubscriptionGuid", "BillingCurrency", "BillingCurrencyCode", "BillingPeriodStartDate")
}

func describeAzure(l *layout) export {
	kind := l.find("ChargeType")
	payer := azurePayer(l.find("BillingAccountId"), l.find("BillingProfileId"))
	location := l.find("ResourceLocation", "Location")
	return export{
		time: l.require(azureDates...),
		// Where there are both, SubscriptionId is an old serial number. A purchase or a rounding may have neither.
		account:    firstOf(l.require("SubscriptionGuid", "SubscriptionId"), payer),
		cloud:      fixedSource("azure"),
		instance:   l.require("ResourceId", "InstanceId", "InstanceName"),
		cost:       l.require(l.firstPresent(azureCosts)),
		currency:   l.require("BillingCurrency", "BillingCurrencyCode", "Currency"),
		period:     l.find("BillingPeriodStartDate", "BillingPeriod"),
		monthFirst: true,
		noAmortised: "which hold either actual or amortised cost and don't say which; " +
			"export the amortised cost, and read it without this flag",
		details: []attributeSource{
			{name: "service", from: l.find("MeterCategory", "ServiceName", "ConsumedService")},
			{name: "service_category", from: l.find("ServiceFamily")},
			{name: "region", from: azureRegion(firstOf(l.find("ResourceLocationNormalized"), location))},
			{name: "region_name", from: location},
			{name: "availability_zone", from: l.find("AvailabilityZone")},
			{name: "sku", from: l.find("ProductId", "PartNumber", "MeterId")},
			{name: "resource_type", from: l.find("ResourceType")},
			{name: "resource_group", from: l.find("ResourceGroup", "ResourceGroupName")},
			{name: "charge_category", from: translated(kind, azureCategories, categoryAdjustment)},
			{name: "charge_class", from: translated(kind, azureClasses, "")},
			{name: "charge_type", from: kind},
			{name: "pricing_category", from: translated(l.find("PricingModel"), azurePricing, "")},
			{name: usage.BillingAccountAttribute, from: payer},
		},
		tags: []tagSource{{from: l.find("Tags")}},
	}
}

// firstPresent is for columns that can't stand in for each other row by row.
func (l *layout) firstPresent(names []string) string {
	for _, name := range names {
		if l.has(name) {
			return name
		}
	}
	return names[0]
}

// azurePayer is what Azure issues an invoice to: an EA's enrolment, which is a number, or else the billing profile.
func azurePayer(account, profile source) source {
	return source{given: account.given || profile.given, derive: func(cells []cell) cell {
		enrolment := account.read(cells)
		invoiced := profile.read(cells)
		if invoiced.isNull() || !enrolment.isNull() && allDigits(enrolment.text) {
			return enrolment
		}
		return invoiced
	}}
}

// azureRegion gives one name to EastUS, eastus and East US, which one file may mix.
func azureRegion(location source) source {
	return source{given: location.given, derive: func(cells []cell) cell {
		written := location.read(cells)
		written.text = strings.ToLower(strings.Join(strings.Fields(written.text), ""))
		return written
	}}
}
