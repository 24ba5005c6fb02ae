// Package naive is the reference model for tests: a slow, obvious biller. It computes
// every step with big fractions and imports nothing from the product, so the two share no
// bugs through shared code. It panics on invalid terms or records.
package naive

import (
	"encoding/json"
	"fmt"
	"math/big"
	"strings"
)

// Terms mirror the catalog, with the same spellings. Decimals, dates and
// periods are text, and an empty field takes the catalog's default.
type Terms struct {
	Resolution string              `json:"resolution,omitempty"`
	Grace      string              `json:"grace,omitempty"`
	Resources  map[string]Resource `json:"resources"`
	Plans      map[string]Plan     `json:"plans"`
	Accounts   map[string]Account  `json:"accounts"`
	Images     map[string]Image    `json:"images,omitempty"`
	// These two change no line of an invoice.
	Numbering   Numbering `json:"numbering,omitzero"`
	NegativeDue string    `json:"negative_due,omitempty"`
	// Leases are no part of a catalog.
	Leases []Lease `json:"-"`
}

// Numbering is the issuer's series of document numbers.
type Numbering struct {
	Format string `json:"format"`
}

// Resource is a level, amount, counter or work.
type Resource struct {
	Kind    string  `json:"kind"`
	Unit    string  `json:"unit,omitempty"`
	Hold    string  `json:"hold,omitempty"`
	Formula Weights `json:"formula,omitempty"`
}

// Weights is a formula that sums resources, each times a decimal.
type Weights map[string]string

// MarshalText writes the formula.
func (w Weights) MarshalText() ([]byte, error) {
	var terms []string
	for _, name := range sorted(w) {
		terms = append(terms, strings.ReplaceAll(name, "-", "_")+" * "+w[name])
	}
	return []byte(strings.Join(terms, " + ")), nil
}

// Plan is a contract.
type Plan struct {
	Currency  string           `json:"currency"`
	Cycle     string           `json:"cycle,omitempty"`
	Fee       string           `json:"fee,omitempty"`
	FeeTiming string           `json:"fee_timing,omitempty"`
	Minimum   string           `json:"minimum,omitempty"`
	Limits    map[string]Limit `json:"limits,omitempty"`
	Charges   []Charge         `json:"charges,omitempty"`
	Rules     []Rule           `json:"rules,omitempty"`
}

// Limit is a limit, or with During an entry of its schedule.
type Limit struct {
	During    string            `json:"during,omitempty"`
	Total     string            `json:"total,omitempty"`
	Clouds    map[string]string `json:"clouds,omitempty"`
	Users     map[string]string `json:"users,omitempty"`
	Schedule  []Limit           `json:"schedule,omitempty"`
	Per       string            `json:"per,omitempty"`
	Tolerance string            `json:"tolerance,omitempty"`
}

// Timing picks and groups steps. Days in During are written Mon to Sun.
type Timing struct {
	Period string `json:"period,omitempty"`
	During string `json:"during,omitempty"`
	From   string `json:"from,omitempty"`
	Until  string `json:"until,omitempty"`
}

// Charge prices a resource. Its Price may be "image".
type Charge struct {
	Name     string `json:"name"`
	Resource string `json:"resource"`
	Bill     string `json:"bill,omitempty"`
	Timing
	Price   string `json:"price,omitempty"`
	Credit  string `json:"credit,omitempty"`
	Tiers   []Tier `json:"tiers,omitempty"`
	Mode    string `json:"mode,omitempty"`
	Package string `json:"package,omitempty"`
	By      string `json:"by,omitempty"`
	Where   Where  `json:"where,omitempty"`
	Limit   string `json:"limit,omitempty"`
	Measure string `json:"measure,omitempty"`
	Sample  string `json:"sample,omitempty"`
	Field   string `json:"field,omitempty"`
}

// Tier is a price up to a quantity.
type Tier struct {
	UpTo  string `json:"up_to,omitempty"`
	Price string `json:"price"`
}

// Rule is a compound rule.
type Rule struct {
	Name string `json:"name"`
	Timing
	When    map[string]Bounds `json:"when,omitempty"`
	Percent string            `json:"percent,omitempty"`
	Of      []string          `json:"of,omitempty"`
	Fee     string            `json:"fee,omitempty"`
	Group   string            `json:"group,omitempty"`
}

// Bounds is a rule's condition.
type Bounds struct {
	Above string `json:"above,omitempty"`
	UpTo  string `json:"up_to,omitempty"`
}

// Account is a subscription.
type Account struct {
	Plan      string           `json:"plan"`
	Start     string           `json:"start"`
	End       string           `json:"end,omitempty"`
	Anchor    string           `json:"anchor,omitempty"`
	Timezone  string           `json:"timezone,omitempty"`
	Tax       string           `json:"tax,omitempty"`
	Limits    map[string]Limit `json:"limits,omitempty"`
	Changes   []Change         `json:"changes,omitempty"`
	Credits   []Credit         `json:"credits,omitempty"`
	Pauses    []Pause          `json:"pauses,omitempty"`
	Overrides Overrides        `json:"overrides,omitzero"`
	Discounts []Discount       `json:"discounts,omitempty"`
}

// Pause is a time with no subscription.
type Pause struct {
	From  string `json:"from"`
	Until string `json:"until,omitempty"`
}

// Overrides are an account's own prices.
type Overrides struct {
	Fee     string              `json:"fee,omitempty"`
	Minimum string              `json:"minimum,omitempty"`
	Charges map[string]Override `json:"charges,omitempty"`
}

// Override is a charge's price or its tiers.
type Override struct {
	Price string `json:"price,omitempty"`
	Tiers []Tier `json:"tiers,omitempty"`
}

// Discount takes a percentage or an amount off a cycle.
type Discount struct {
	Name    string `json:"name"`
	Percent string `json:"percent,omitempty"`
	Amount  string `json:"amount,omitempty"`
	From    string `json:"from,omitempty"`
	Until   string `json:"until,omitempty"`
}

// Lease changes an account's total limit on a level for a while. A negative Delta is capacity that it has lent.
type Lease struct {
	Account, Resource string
	StartMs, EndMs    int64
	Delta             string
}

// Change moves an account to another plan, another rate of tax, or both.
type Change struct {
	From string `json:"from"`
	Plan string `json:"plan,omitempty"`
	Tax  string `json:"tax,omitempty"`
}

// YAML returns the terms as a catalog file, in the part of YAML that is also JSON.
func (t Terms) YAML() []byte { return must(json.MarshalIndent(t, "", "  ")) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(fmt.Errorf("naive: %w", err))
	}
	return value
}

// number reads a decimal. Empty is 0.
func number(text string) *big.Rat {
	value := new(big.Rat)
	if text == "" {
		return value
	}
	return must(value, value.UnmarshalText([]byte(text)))
}

// Where gives, for each field, the values that it may have.
type Where map[string][]string
