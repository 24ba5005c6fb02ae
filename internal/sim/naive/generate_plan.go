package naive

import (
	"fmt"
	"slices"
)

// periods are in order of length, so that a rule can pick bases no longer than its own.
var periods = []string{"adaptive", "15m", "30m", "1h", "2h", "8h", "day", "2d", "3d", "week", "cycle"}

func (g generator) plan(currency, cycle string) Plan {
	plan := Plan{
		Currency: currency, Cycle: cycle, Limits: map[string]Limit{},
		Fee: g.sometimes(2, g.decimal(1000)), Minimum: g.sometimes(4, g.decimal(3000)),
	}
	for i, resource := range metered {
		if !g.oneIn(4) {
			plan.Limits[resource] = g.limit(i < 2)
		}
	}
	bases := map[string]string{}
	for i := range 1 + g.IntN(5) {
		charge := g.charge(fmt.Sprint("charge-", i))
		plan.Charges = append(plan.Charges, charge)
		bases[charge.Name] = charge.Period
	}
	groupPeriod := g.pick(periods...)
	for i := range g.IntN(4) {
		rule := Rule{Name: fmt.Sprint("rule-", i), Timing: g.timing(), When: g.conditions()}
		if g.oneIn(2) {
			rule.Group = "group"
			rule.Period = groupPeriod
		}
		g.price(&rule, bases)
		plan.Rules = append(plan.Rules, rule)
		bases[rule.Name] = rule.Period
	}
	return plan
}

func (g generator) figures() Limit {
	limit := Limit{Total: g.sometimes(2, g.decimal(15))}
	if g.oneIn(2) {
		limit.Clouds = map[string]string{g.pick("aws", "oracle", "*"): g.decimal(6), g.pick("gcp", "*"): g.decimal(6)}
	}
	if g.oneIn(3) {
		limit.Users = map[string]string{g.pick("east", "*"): g.decimal(8), g.pick("west", "north", "*"): g.decimal(8)}
	}
	return limit
}

func (g generator) limit(level bool) Limit {
	limit := g.figures()
	limit.Tolerance = g.pick("", "", "0", "12.5", "50")
	if !level {
		limit.Per = g.pick(periods[1:]...)
	}
	for range g.IntN(3) {
		entry := g.figures()
		entry.During = g.during()
		limit.Schedule = append(limit.Schedule, entry)
	}
	return limit
}

func (g generator) during() string {
	return g.pick("09:00-18:00", "Mon-Fri 09:15-17:45", "Sat,Sun", "22:00-02:30", "Sun 01:30-03:00",
		"Fri-Mon 23:15-00:45", "Thu,Sat-Sun 12:00-24:00")
}

func (g generator) timing() Timing {
	timing := Timing{Period: g.pick(periods...), During: g.sometimes(3, g.during())}
	if g.oneIn(4) {
		day := g.IntN(2)
		timing.From = g.sometimes(2, g.local(day-1))
		timing.Until = g.sometimes(2, g.local(day))
	}
	return timing
}

func (g generator) charge(name string) Charge {
	c := Charge{
		Name: name, Resource: g.pick(metered...), Timing: g.timing(), Price: g.decimal(20),
		Bill: g.pick("", "overage", "overage"), By: g.pick("", "", "cloud", "user"),
	}
	if c.Period != "adaptive" {
		g.addPricing(&c)
	}
	// A sample of an amount can't take the charge's own limit, which a filtered overage needs.
	ownLimit := c.Resource == "vcpu" || c.Resource == "memory" || c.Measure == "" || c.Measure == "unique"
	if c.Resource != "jobs" && ownLimit && g.oneIn(4) {
		c.Where = []Where{
			{"region": {"eu"}}, {"cloud": {"aws", "gcp"}}, {"user": {"east"}, "region": {"us", "asia"}},
		}[g.IntN(3)]
	}
	if c.Bill == "overage" {
		c.Credit = g.sometimes(2, g.decimal(3))
		if c.Where != nil || c.Measure == "unique" || ownLimit && g.oneIn(5) {
			c.Limit = g.decimal(3)
		}
	}
	return c
}

// addPricing picks tiers, packages and measures, none of which an adaptive charge may have.
func (g generator) addPricing(c *Charge) {
	switch g.IntN(6) {
	case 0:
		c.Price = ""
		c.Mode = g.pick("", "volume")
		c.Tiers = []Tier{{"2", g.decimal(9)}, {"10.5", g.decimal(9)}, {"", g.decimal(9)}}
	case 1:
		c.Package = g.pick("1", "2.5", "10")
	}
	switch g.IntN(6) {
	case 0, 1:
		c.Measure = g.pick("peak", "p95", "p50", "p80")
		if slices.Index(periods, c.Period) >= slices.Index(periods, "1h") {
			c.Sample = g.pick("", "30m", "1h")
		}
	case 2:
		if c.Resource != "jobs" {
			c.Measure = "unique"
			c.Field = g.pick("instance", "user", "region")
		}
	}
}

func (g generator) conditions() map[string]Bounds {
	when := map[string]Bounds{}
	for range g.IntN(3) {
		choices := []Bounds{{Above: "0"}, {UpTo: "0"}, {Above: "-5", UpTo: "2"}, {Above: "0", UpTo: "6.5"}}
		when[g.pick(metered...)] = choices[g.IntN(4)]
	}
	return when
}

func (g generator) price(rule *Rule, bases map[string]string) {
	for _, name := range sorted(bases) {
		if slices.Index(periods, bases[name]) <= slices.Index(periods, rule.Period) && !g.oneIn(4) {
			rule.Of = append(rule.Of, name)
			rule.Percent = g.pick("4", "12.5", "50", "-10")
		}
	}
	rule.Fee = "0"
	if rule.Period != "adaptive" && g.oneIn(2) {
		rule.Fee = g.decimal(50)
	}
}
