package files

import (
	"regexp"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

var oracleFormat = exportFormat{
	title: "an Oracle cost report",
	key:   headerKey,
	recognise: func(has func(...string) bool) bool {
		return has("lineItem/intervalUsageStart") && has("cost/myCost")
	},
	describe: describeOracle,
}

var (
	oracleTagColumn  = regexp.MustCompile(`(?i)^tags[/_. ](.+)`)
	oracleCategories = map[string]string{"true": categoryAdjustment}
	oracleClasses    = map[string]string{"true": classCorrection}
)

// describeOracle leaves out cost/myCostOverage, which cost/myCost includes. A correction is a further row.
func describeOracle(l *layout) export {
	tenant := l.require("lineItem/tenantId")
	corrects := l.find("lineItem/isCorrection")
	return export{
		time:         l.require("lineItem/intervalUsageStart"),
		account:      tenant,
		cloud:        fixedSource("oracle"),
		instance:     l.require("product/resourceId"),
		cost:         l.require("cost/myCost"),
		currency:     l.require("cost/currencyCode"),
		costOptional: true,
		noAmortised:  "which has no amortised cost",
		details: []attributeSource{
			{name: "service", from: l.find("product/service")},
			{name: "region", from: l.find("product/region")},
			{name: "availability_zone", from: l.find("product/availabilityDomain")},
			{name: "sku", from: l.find("cost/productSku")},
			{name: "compartment", from: l.find("product/compartmentName")},
			{name: "charge_category", from: translated(corrects, oracleCategories, categoryUsage)},
			{name: "charge_class", from: translated(corrects, oracleClasses, "")},
			{name: usage.BillingAccountAttribute, from: tenant},
		},
		tags: l.tagColumns(oracleTagColumn, func(key string) string { return key }),
	}
}
