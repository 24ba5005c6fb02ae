package files

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

// A legacy Cost and Usage Report in CSV writes lineItem/UnblendedCost. In Parquet, and in CUR 2.0, that
// is line_item_unblended_cost. The line item's id is not the record's: it repeats for each hour of a charge.
var awsFormat = exportFormat{
	title: "an AWS Cost and Usage Report",
	key:   headerKey,
	recognise: func(has func(...string) bool) bool {
		return has("lineItem/UsageStartDate") &&
			has("lineItem/UnblendedCost", "lineItem/BlendedCost", "lineItem/NetUnblendedCost")
	},
	describe: describeAWS,
}

// awsCategories puts discounts with the usage that they reduce, as FOCUS does.
var awsCategories = map[string]string{
	"":                        categoryUsage,
	"usage":                   categoryUsage,
	"discountedusage":         categoryUsage,
	"savingsplancoveredusage": categoryUsage,
	"savingsplannegation":     categoryUsage,
	"discount":                categoryUsage,
	"bundleddiscount":         categoryUsage,
	"distributordiscount":     categoryUsage,
	"edpdiscount":             categoryUsage,
	"privateratediscount":     categoryUsage,
	"rivolumediscount":        categoryUsage,
	"sppdiscount":             categoryUsage,
	"fee":                     categoryPurchase,
	"flatratesubscription":    categoryPurchase,
	"rifee":                   categoryPurchase,
	"savingsplanupfrontfee":   categoryPurchase,
	"savingsplanrecurringfee": categoryPurchase,
	"tax":                     categoryTax,
	"credit":                  categoryCredit,
}

var (
	awsTagColumn   = regexp.MustCompile(`(?i)^resource[_ ]?tags[/_. ](.+)`)
	awsClasses     = map[string]string{"refund": classCorrection}
	awsCommitments = map[string]string{
		"discountedusage": pricingCommitted, "savingsplancoveredusage": pricingCommitted,
	}
	awsPricingTerms = map[string]string{
		"ondemand": pricingStandard, "reserved": pricingCommitted, "spot": pricingDynamic,
	}
)

func describeAWS(l *layout) export {
	kind := l.find("lineItem/LineItemType")
	pricing := firstOf(translated(kind, awsCommitments, ""), translated(l.find("pricing/term"), awsPricingTerms, ""))
	e := export{
		time:        l.require("lineItem/UsageStartDate"),
		account:     l.require("lineItem/UsageAccountId", "bill/PayerAccountId"),
		cloud:       fixedSource("aws"),
		instance:    l.require("lineItem/ResourceId"),
		cost:        l.require("lineItem/UnblendedCost"),
		currency:    l.require("lineItem/CurrencyCode", "pricing/currency"),
		period:      l.find("bill/BillingPeriodStartDate"),
		noAmortised: "and it has no column lineItem/LineItemType",
		details: []attributeSource{
			{name: "service", from: l.find("lineItem/ProductCode", "product/servicecode")},
			{name: "service_name", from: l.find("product.product_name")},
			{name: "region", from: l.find("product/regionCode", "product.region")},
			{name: "region_name", from: l.find("product/location")},
			{name: "availability_zone", from: l.find("lineItem/AvailabilityZone")},
			{name: "sku", from: l.find("product/sku")},
			{name: "resource_type", from: l.find("product/productFamily")},
			{name: "usage_type", from: l.find("lineItem/UsageType")},
			{name: "charge_category", from: translated(kind, awsCategories, categoryAdjustment)},
			{name: "charge_class", from: translated(kind, awsClasses, "")},
			{name: "charge_type", from: kind},
			{name: "pricing_category", from: pricing},
			{name: usage.BillingAccountAttribute, from: l.find("bill/PayerAccountId")},
		},
		tags: append(l.tagColumns(awsTagColumn, awsTagKey),
			tagSource{from: l.find("resource_tags")}, tagSource{from: l.find("tags")}),
		tagKey:       awsTagKey,
		checkAccount: checkAWSAccount,
		// A container's share of an instance has a row, but its cost stays on the instance's.
		costOptional: l.has("splitLineItem/SplitCost", "splitLineItem/ParentResourceId"),
	}
	if kind.given {
		e.amortised = awsAmortised(l, kind)
	}
	return e
}

// checkAWSAccount looks for what a spreadsheet does to an id of twelve digits.
func checkAWSAccount(id string) (remark string, err error) {
	switch digits, pointed := strings.CutSuffix(id, ".0"); {
	case len(id) == 12 && allDigits(id):
	case exponential.MatchString(id):
		return "", fmt.Errorf("account %s has lost digits to E notation; use the file as AWS delivered it", id)
	case allDigits(digits) && (pointed || len(digits) >= 9 && len(digits) < 12):
		return "an account that is not twelve digits, as if it had been saved as a number", nil
	}
	return "", nil
}

// awsTagKey takes off the prefix of the user's own tags, and leaves AWS's with theirs.
func awsTagKey(key string) string {
	key = strings.TrimPrefix(key, "resourceTags/")
	if rest, ok := cutPrefixFold(key, "aws_"); ok {
		return "aws:" + rest
	}
	for _, prefix := range [...]string{"user:", "user_"} {
		if rest, ok := cutPrefixFold(key, prefix); ok {
			return rest
		}
	}
	return key
}

// awsAmortised spreads reservations and savings plans over the usage that they covered. What went
// unused stays on the monthly fee's row, and the upfront payments count nothing.
func awsAmortised(l *layout, kind source) *total {
	unblended := l.term("lineItem/UnblendedCost")
	reserved := l.term("reservation/EffectiveCost")
	unusedUpfront := l.term("reservation/UnusedAmortizedUpfrontFeeForBillingPeriod").orZero()
	unusedRecurring := l.term("reservation/UnusedRecurringFee").orZero()
	covered := l.term("savingsPlan/SavingsPlanEffectiveCost")
	committed := l.term("savingsPlan/TotalCommitmentToDate")
	used := l.term("savingsPlan/UsedCommitment").orZero().negated()
	reservation := l.find("reservation/ReservationARN")
	product := l.find("lineItem/ProductCode")
	of := func(cells []cell, mark decimalMark) (string, error) {
		switch strings.ToLower(kind.read(cells).text) {
		case "discountedusage":
			return sumOf(cells, mark, reserved)
		case "rifee":
			return sumOf(cells, mark, unusedUpfront, unusedRecurring)
		case "savingsplancoveredusage":
			return sumOf(cells, mark, covered)
		case "savingsplanrecurringfee":
			return sumOf(cells, mark, committed, used)
		case "savingsplannegation", "savingsplanupfrontfee":
			return "0", nil
		case "refund":
			if product.read(cells).text == "ComputeSavingsPlans" {
				return "0", nil // It returns an upfront payment, which counted nothing.
			}
		case "fee":
			if !reservation.given && reserved.from.given {
				return "", errors.New("needs the column reservation/ReservationARN, which the file lacks")
			}
			if !reservation.read(cells).isPlaceholder() {
				return "0", nil
			}
		}
		return sumOf(cells, mark, unblended)
	}
	inputs := []source{reserved.from, unusedUpfront.from, unusedRecurring.from, covered.from, committed.from, used.from}
	return &total{inputs: inputs, of: of}
}
