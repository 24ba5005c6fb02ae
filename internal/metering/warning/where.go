package warning

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// maxShownValues bounds the values and the attribute names that an example lists.
const maxShownValues = 8

// whereCheck finds the charges whose where keeps none of their resource's records.
type whereCheck struct {
	catalog *catalog.Catalog
	names   *nameCheck
	// byPlan holds what has been seen under each plan that a record's account had at its time.
	byPlan map[planResource]*pricing
	order  []*pricing
	// account is the last record's, or nil if the catalog doesn't cover it.
	account     *catalog.Account
	accountName string
}

type planResource struct{ plan, resource string }

// pricing is the charges of a plan for one resource.
type pricing struct {
	planResource
	filters []*filter
	// catchAll is set if some charge has no where.
	catchAll bool
	// unpriced counts the records that no charge keeps.
	records, unpriced uint64
	attributes        []string
}

type filter struct {
	charge  *catalog.Charge
	matched bool
	// values holds, for each of the charge's conditions, some of those that records have had.
	values [][]string
	// nearMiss is set once a value has been wrong only in its spelling.
	nearMiss bool
}

func newWhereCheck(c *catalog.Catalog, names *nameCheck) whereCheck {
	return whereCheck{catalog: c, names: names, byPlan: map[planResource]*pricing{}}
}

func (c *whereCheck) add(r *usage.Record, at Place) {
	p := c.pricingOf(r)
	if p == nil || len(p.filters) == 0 {
		return
	}
	p.records++
	priced := p.catchAll
	for _, f := range p.filters {
		if c.match(f, r, at) {
			f.matched = true
			priced = true
		}
	}
	if !priced {
		p.unpriced++
	}
	for _, attribute := range r.Attributes {
		p.attributes = withValue(p.attributes, attribute.Name, usage.MaxAttributes)
	}
}

func withValue(values []string, value string, limit int) []string {
	if value == "" || len(values) >= limit || slices.Contains(values, value) {
		return values
	}
	return append(values, strings.Clone(value))
}

func (c *whereCheck) match(f *filter, r *usage.Record, at Place) bool {
	all := true
	for i, condition := range f.charge.Where {
		value := r.Field(condition.Field)
		if !f.matched {
			f.values[i] = withValue(f.values[i], value, maxShownValues)
		}
		if condition.Holds(value) {
			continue
		}
		all = false
		if appearance(value) != value {
			c.names.add(condition.Field, value, at)
		}
		if !f.matched &&
			slices.ContainsFunc(condition.Values, func(w string) bool { return strings.EqualFold(w, value) }) {
			f.nearMiss = true
		}
	}
	return all
}

func (c *whereCheck) pricingOf(r *usage.Record) *pricing {
	if r.Account != c.accountName {
		c.accountName = r.Account
		account, covered := c.catalog.Account(r.Account)
		c.account = nil
		if covered {
			c.account = account
		}
	}
	if c.account == nil {
		return nil
	}
	plan := c.account.PlanAt(r.TimeMs)
	p := c.byPlan[planResource{plan.Name, r.Resource}]
	if p == nil {
		p = c.newPricing(plan, strings.Clone(r.Resource))
		c.byPlan[p.planResource] = p
		c.order = append(c.order, p)
	}
	return p
}

func (c *whereCheck) newPricing(plan *catalog.Plan, resource string) *pricing {
	p := &pricing{planResource: planResource{plan.Name, resource}}
	for _, charge := range plan.Charges {
		if charge.Resource.Name != resource {
			continue
		}
		if len(charge.Where) == 0 {
			p.catchAll = true
			continue
		}
		p.filters = append(p.filters, &filter{charge: charge, values: make([][]string, len(charge.Where))})
		for _, condition := range charge.Where {
			for _, value := range condition.Values {
				c.names.know(condition.Field, value)
			}
		}
	}
	return p
}

// judgeWheres warns of each charge that matched nothing. A part of the usage need not match every charge, so there
// it takes a further sign of a mistake.
func (in *Inspector) judgeWheres() {
	for _, p := range in.wheres.order {
		for _, f := range p.filters {
			missing := slices.IndexFunc(f.values, func(values []string) bool { return len(values) == 0 })
			if f.matched || !in.options.Whole && missing < 0 && !f.nearMiss && p.unpriced == 0 {
				continue
			}
			in.found.add(UnmatchedWhere, p.resource, 1, 1, func() Warning {
				return Warning{
					Problem: "charges whose where matches no record, and so bill nothing",
					Example: fmt.Sprintf("%q of the plan %q, over %d records: %s",
						f.charge.Name, p.plan, p.records, p.explain(f, missing)),
					Advice: "write the where as the records have it: names and values are compared exactly",
				}
			})
		}
	}
}

// explain sets what a charge wants against what the records have. missing is a condition whose field none has, or -1.
func (p *pricing) explain(f *filter, missing int) string {
	if missing >= 0 {
		field := f.charge.Where[missing].Field
		similar := slices.IndexFunc(p.attributes, func(name string) bool { return letters(name) == letters(field) })
		if similar >= 0 {
			return fmt.Sprintf("none has %q, but there is %q", field, p.attributes[similar])
		}
		return fmt.Sprintf("none has %q; their attributes include %q", field,
			p.attributes[:min(len(p.attributes), maxShownValues)])
	}
	var parts []string
	for i, condition := range f.charge.Where {
		parts = append(parts,
			fmt.Sprintf("it wants %s %q, and they have %q", condition.Field, condition.Values, f.values[i]))
	}
	return strings.Join(parts, "; ")
}

// letters reduces ChargeCategory and charge_category to the same text.
func letters(name string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, name)
}
