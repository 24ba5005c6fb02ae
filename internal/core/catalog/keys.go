package catalog

import _ "embed" // For the schema.

// Schema is the JSON Schema of a catalog file, for editors to complete and check it.
//
//go:embed schema.json
var Schema string

// sectionKeys lists the keys of each kind of mapping. Schema defines each under the same name.
var sectionKeys = map[string][]string{
	"catalog": {"resolution", "grace", "issuer", "sampling", "resources", "images", "plans", "accounts",
		"market", "numbering", "payment_terms", "negative_due"},
	"issuer":    {"name", "email", "tax_id", "address", "iban", "bic", "footer"},
	"numbering": {"format"},
	"sampling":  {"min", "max"},
	"resource":  {"kind", "unit", "hold", "units", "formula", "event", "metric"},
	"event":     {"type", "value", "attributes"},
	"metric":    {"name", "match", "account", "cloud", "user", "instance", "attributes", "ignore", "unit"},
	"origin":    {"label", "value"},
	"image":     {"versions", "curve", "points"},
	"version":   {"released", "patches", "maintenance_cost"},
	"curve":     {"min", "max", "max_age", "rise"},
	"plan": {"currency", "cycle", "fee", "fee_timing", "minimum", "limits", "charges", "rules", "alerts",
		"billing_alerts", "title", "payment_terms"},
	"billing_alert": {"name", "spend_above", "credit_below"},
	"limit":         {"total", "clouds", "users", "schedule", "per", "tolerance"},
	"schedule":      {"during", "total", "clouds", "users"},
	"charge": {
		"name", "resource", "bill", "period", "price", "credit", "tiers", "mode", "package",
		"during", "from", "until", "by", "where", "limit", "measure", "sample", "field", "title",
	},
	"tier":      {"up_to", "price"},
	"rule":      {"name", "period", "during", "from", "until", "when", "percent", "of", "fee", "group", "title"},
	"condition": {"above", "up_to"},
	"alert":     {"name", "resource", "above", "clear", "for", "by", "window", "action"},
	"account": {
		"plan", "start", "end", "anchor", "timezone", "tax", "limits", "changes", "credits", "contracts", "market",
		"pauses", "overrides", "discounts", "billing", "billing_alerts", "tax_category", "payment_terms",
		"negative_due",
	},
	"change":       {"from", "plan", "tax"},
	"pause":        {"from", "until"},
	"overrides":    {"fee", "minimum", "charges"},
	"override":     {"price", "tiers"},
	"discount":     {"name", "percent", "amount", "from", "until"},
	"billing":      {"name", "email", "tax_id", "address"},
	"address":      {"street", "postcode", "city", "country"},
	"credit":       {"name", "amount", "currency", "from", "expires"},
	"contract":     {"image", "from", "period", "patches", "target", "notice"},
	"contribution": {"resource", "user", "share", "floor", "rate", "period", "reserve"},
	"market": {
		"look_back", "horizon", "interval", "offer_lifetime", "broker", "commission", "premiums", "failover",
	},
	"premium": {"percent", "min_length", "min_quantity", "resources"},
	"pool":    {"quantity", "account"},
}
