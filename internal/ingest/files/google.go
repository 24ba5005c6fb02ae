package files

import (
	"errors"
	"fmt"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

// Google exports its bill to a BigQuery table with nested columns. JSON and Parquet keep
// the nesting. CSV has a column for each member of a struct, and a list written into one cell.
var googleFormat = exportFormat{
	title: "Google Cloud's billing export",
	key:   headerKey,
	recognise: func(has func(...string) bool) bool {
		return has("usage_start_time") && has("cost") &&
			has("billing_account_id", "cost_type", "credits", "service.description", "sku.description")
	},
	describe: describeGoogle,
}

var googleCategories = map[string]string{"": categoryUsage, "regular": categoryUsage, "tax": categoryTax}

func describeGoogle(l *layout) export {
	kind := l.find("cost_type")
	e := export{
		time:        l.require("usage_start_time"),
		account:     l.require("project.id", "billing_account_id"),
		cloud:       fixedSource("gcp"),
		instance:    l.require("resource.global_name", "resource.name"),
		cost:        l.require("cost"),
		currency:    l.require("currency"),
		period:      l.find("invoice.month"),
		noAmortised: "which has no amortised cost",
		details: []attributeSource{
			{name: "service", from: l.find("service.description", "service")},
			{name: "region", from: l.find("location.region", "region", "location.location")},
			{name: "availability_zone", from: l.find("location.zone", "zone")},
			{name: "sku", from: l.find("sku.id")},
			{name: "charge_category", from: translated(kind, googleCategories, categoryAdjustment)},
			{name: "charge_type", from: kind},
			{name: usage.BillingAccountAttribute, from: l.find("billing_account_id")},
		},
		tags: []tagSource{{from: l.find("labels")}, {from: l.find("tags")}, {from: l.find("project.labels")}},
	}
	if key := l.find("labels_key"); key.given {
		e.tags = append(e.tags, tagSource{keyFrom: key, from: l.find("labels_value")})
	}
	for column, key := range l.keys {
		for _, list := range [...]string{"credits", "credit", "labels", "projectlabels", "systemlabels", "tags"} {
			switch member, _ := strings.CutPrefix(key, list); member {
			case "key", "value", "amount", "name", "fullname", "id", "type", "inherited", "namespace":
				if member != key {
					e.unnested = append(e.unnested, column)
				}
			}
		}
	}
	credits := l.require(l.firstPresent(
		[]string{"credits", "credits_amount", "credit_amount", "total_credits", "credits_total", "credit"}))
	if !credits.given {
		e.remark = "no credits column, so the cost is taken before credits"
		return e
	}
	cost := l.term("cost")
	e.net = &total{
		inputs: []source{credits},
		of: func(cells []cell, mark decimalMark) (string, error) {
			return plusCredits(cost, credits.read(cells), cells, mark)
		},
	}
	return e
}

// plusCredits adds a list of credits, or their sum, to the cost. Credits are negative.
func plusCredits(cost term, credits cell, cells []cell, mark decimalMark) (string, error) {
	terms := []term{cost}
	add := func(amount cell) {
		terms = append(terms, term{name: "credits", from: source{fixed: amount, given: true}, optional: true})
	}
	if !credits.isCollection() {
		add(credits)
		return sumOf(cells, mark, terms...)
	}
	list, err := parseCollection(credits.text)
	if err == nil {
		err = eachItem(list, func(credit jsonscan.Value) error {
			amount, err := creditAmount(credit)
			add(amount)
			return err
		})
	}
	if err != nil {
		return "", fmt.Errorf("can't be summed: credits: %w", err)
	}
	return sumOf(cells, mark, terms...)
}

func creditAmount(credit jsonscan.Value) (cell, error) {
	amount := cellOf(credit)
	if credit.Kind == jsonscan.Object {
		amount = member(credit, "amount")
	}
	if amount == (cell{}) {
		return amount, errors.New("one has no amount")
	}
	if amount.kind == stringCell && amount.text != "" {
		// BigQuery quotes numbers in some of its JSON, always with a decimal point.
		plain, err := markPoint.read(amount)
		return cell{plain, numberCell}, err
	}
	return amount, nil
}
