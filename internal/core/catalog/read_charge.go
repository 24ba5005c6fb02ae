package catalog

import (
	"fmt"
	"math/big"
	"regexp"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/calendar"
)

func (p *parser) readTiming(o *object) Timing {
	timing := Timing{
		Period: p.period(o.get("period")),
		During: p.during(o.get("during")),
		Dates:  calendar.Range{From: p.local(o.get("from")), Until: p.local(o.get("until"))},
	}
	if from, until := timing.Dates.From, timing.Dates.Until; from != nil && until != nil && *until <= *from {
		p.fail(o.get("until"), "must be after from")
	}
	return timing
}

func (p *parser) readCharge(o *object, names map[string]int) *Charge {
	c := &Charge{
		Name:     p.uniqueName(o, names),
		Title:    p.title(o),
		Resource: lookup(p, p.require(o, "resource"), "resource", p.catalog.Resources),
		Bill:     choice(p, o.get("bill"), "", Usage, Overage),
		Timing:   p.readTiming(o),
		By:       choice(p, o.get("by"), Total, ByCloud, ByUser),
		Where:    p.conditions(o.get("where")),
		Limit:    asQuantity(p.decimal(o.get("limit"))),
		Credit:   p.decimal(o.get("credit")),
	}
	if !o.has("bill") {
		c.Bill = Usage
	}
	if c.Bill == Usage {
		p.forbid(o, "needs bill: overage", "credit", "limit")
	}
	if c.Bill == Overage && len(c.Where) > 0 && !o.has("limit") {
		p.fail(o.get("where"), "with bill: overage it needs a limit on the charge, since the plan's covers all usage")
	}
	p.readMeasure(o, c)
	p.readPrice(o, c)
	return c
}

var percentileName = regexp.MustCompile(`^p(\d{1,3}(?:\.\d{1,6})?)$`)

func parsePercentile(text string) (*big.Rat, error) {
	if text == "peak" {
		text = "p100"
	}
	if parts := percentileName.FindStringSubmatch(text); parts != nil {
		if percent, _ := new(big.Rat).SetString(parts[1]); percent.Sign() > 0 && percent.Cmp(big.NewRat(100, 1)) <= 0 {
			return percent, nil
		}
	}
	return nil, fmt.Errorf("%.60q is not total, peak, unique, or a percentile from p1 to p100", text)
}

func (p *parser) readMeasure(o *object, c *Charge) {
	switch measure := o.get("measure"); {
	case measure.absent() || measure.is(string(Sum)):
		c.Measure = Sum
	case measure.is(string(Unique)):
		c.Measure = Unique
		c.Field = p.name(p.require(o, "field"))
		if c.Period.IsAdaptive() {
			p.fail(measure, "unique can't have period: adaptive")
		}
		if c.Bill == Overage && !o.has("limit") {
			p.fail(measure,
				"unique with bill: overage needs a limit on the charge: the count that each period includes")
		}
	default:
		c.Measure = Percentile
		c.Percent = parsed(p, measure, nil, parsePercentile)
		c.Sample = p.readSample(o.get("sample"), c.Period)
		if c.Resource != nil && c.Resource.Kind != Level && c.Bill == Overage {
			p.forbid(o, "an amount's limit on a charge needs measure: total", "limit")
		}
	}
	if c.Measure != Percentile {
		p.forbid(o, "needs measure: peak or a percentile such as p95", "sample")
	}
	if c.Measure != Unique {
		p.forbid(o, "needs measure: unique", "field")
	}
}

func (p *parser) readSample(v value, period calendar.Period) calendar.Period {
	return parsed(p, v, calendar.Adaptive(p.catalog.StepMs), func(text string) (calendar.Period, error) {
		sample, err := calendar.ParsePeriod(text, p.catalog.StepMs)
		if err != nil || !sample.DividesHour() {
			return sample, fmt.Errorf("%.60q is not a divisor of 1h in whole steps of %s",
				text, calendar.FormatDuration(p.catalog.StepMs))
		}
		if sample.NominalMs(calendar.Daily) > period.NominalMs(calendar.Daily) {
			return sample, fmt.Errorf("%s is longer than the period, %s", sample, period)
		}
		return sample, nil
	})
}

func (p *parser) readPrice(o *object, c *Charge) {
	c.Mode = choice(p, o.get("mode"), Graduated, Graduated, Volume)
	c.Package = p.positive(o.get("package"))
	if c.Period.IsAdaptive() {
		p.forbid(o, "can't go with period: adaptive", "tiers", "package")
	}
	if o.has("tiers") {
		c.Tiers = p.readTiers(o.get("tiers"))
		p.forbid(o, "can't go with tiers", "price", "package")
		return
	}
	p.forbid(o, "needs tiers", "mode")
	switch price := o.get("price"); {
	case price.absent():
		p.fail(o.value, "price or tiers is required")
	case price.is("image"):
		c.ByImage = true
		p.forbid(o, "can't go with price: image", "package", "by")
		if c.Bill == Overage || c.Measure != Sum || c.Resource != nil && c.Resource.Kind != Level {
			p.fail(price, "image prices need a level, bill: usage and measure: total")
		}
		if len(p.catalog.Images) == 0 {
			p.fail(price, "image prices need an images section")
		}
	default:
		c.Price = p.decimal(price)
	}
}

func (p *parser) readTiers(v value) []Tier {
	items := p.list(v)
	if len(items) == 0 {
		p.fail(v, "needs at least one tier")
	}
	var tiers []Tier
	var below *big.Rat
	for i, item := range items {
		o := p.object(item, "tier")
		tier := Tier{Price: p.decimal(p.require(o, "price"))}
		if i == len(items)-1 {
			p.forbid(o, "the last tier has no up_to, so that every quantity has a price", "up_to")
		} else {
			tier.UpTo = p.decimal(p.require(o, "up_to"))
		}
		if tier.UpTo != nil && below != nil && tier.UpTo.Cmp(below) <= 0 {
			p.fail(o.get("up_to"), "must be above the tier before")
		}
		tiers = append(tiers, tier)
		below = tier.UpTo
	}
	return tiers
}

func (p *parser) readRule(o *object, names map[string]int) *Rule {
	rule := &Rule{
		Name:    p.uniqueName(o, names),
		Title:   p.title(o),
		Timing:  p.readTiming(o),
		Percent: orElse(p.signed(o.get("percent")), 0),
		Fee:     orElse(p.signed(o.get("fee")), 0),
		Group:   p.name(o.get("group")),
	}
	switch {
	case o.has("percent") && rule.Percent.Sign() != 0 && len(p.list(o.get("of"))) == 0:
		p.fail(o.get("percent"), "needs of: the charges or rules that it is a percentage of")
	case !o.has("percent") && !o.has("fee"):
		p.fail(o.value, "percent or fee is required")
	case !o.has("percent") && len(p.list(o.get("of"))) > 0:
		p.fail(o.get("of"), "needs percent")
	}
	if rule.Period.IsAdaptive() && rule.Fee.Sign() != 0 {
		p.fail(o.get("fee"), "can't go with period: adaptive")
	}
	for _, entry := range p.entries(o.get("when")) {
		bounds := p.object(entry, "condition")
		above := p.signed(bounds.get("above"))
		upTo := p.signed(bounds.get("up_to"))
		if !bounds.has("above") && !bounds.has("up_to") {
			p.fail(entry, "above or up_to is required")
		} else if above != nil && upTo != nil && upTo.Cmp(above) <= 0 {
			p.fail(bounds.get("up_to"), "must be higher than above, or the rule can never hold")
		}
		resource := find(p, entry, "resource", entry.key, p.catalog.Resources)
		rule.When = append(rule.When, Condition{resource, asQuantity(above), asQuantity(upTo)})
	}
	return rule
}

func (p *parser) readBases(
	v value, period calendar.Period, cadence calendar.Cadence, bases map[string]*calendar.Period,
) []string {
	var names []string
	for _, item := range p.list(v) {
		base := lookup(p, p.filled(item), "charge or earlier rule", bases)
		if base == nil {
			continue
		}
		name := p.text(item)
		if slices.Contains(names, name) {
			p.fail(item, fmt.Sprintf("%q is listed twice", name))
			continue
		}
		if base.NominalMs(cadence) > period.NominalMs(cadence) {
			p.fail(item, fmt.Sprintf("%q has the period %s, which is longer than the rule's, %s", name, base, period))
		}
		names = append(names, name)
	}
	return names
}
