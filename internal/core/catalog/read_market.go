package catalog

import (
	"fmt"
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func (p *parser) readMarket(v value) Market {
	o := p.object(v, "market")
	market := Market{
		LookBackMs:      p.steps(o.get("look_back"), 2*timeline.Day),
		HorizonMs:       p.steps(o.get("horizon"), 12*timeline.Hour),
		IntervalMs:      p.steps(o.get("interval"), 0),
		Broker:          p.party(o.get("broker")),
		OfferLifetimeMs: p.length(o.get("offer_lifetime"), 15*timeline.Minute),
		Commission:      p.share(o.get("commission"), 10),
		Failover:        map[string]Pool{},
	}
	if market.Commission.Cmp(big.NewRat(100, 1)) == 0 {
		p.fail(o.get("commission"), "a commission of 100 leaves the contributors nothing")
	}
	for _, item := range p.list(o.get("premiums")) {
		market.Premiums = append(market.Premiums, p.readPremium(p.object(item, "premium")))
	}
	for _, entry := range p.entries(o.get("failover")) {
		fields := p.object(entry, "pool")
		pool := Pool{Quantity: p.quantity(p.require(fields, "quantity")), Account: p.party(fields.get("account"))}
		market.Failover[p.tradable(entry, find(p, entry, "resource", entry.key, p.catalog.Resources))] = pool
	}
	return market
}

// party reads the optional name of an account that the market pays.
func (p *parser) party(v value) string {
	name := p.name(v)
	if name == Wildcard {
		p.fail(v, `name one account, not "*"`)
	} else if name != "" && !p.catalog.Covers(name) && !p.heldElsewhere(name) {
		find(p, v, "account", name, p.catalog.accounts)
	}
	return name
}

func (p *parser) readPremium(o *object) Premium {
	premium := Premium{
		Percent:     p.decimal(p.require(o, "percent")),
		MinLengthMs: p.length(o.get("min_length"), 0),
		MinQuantity: p.quantity(o.get("min_quantity")),
	}
	for _, item := range p.list(o.get("resources")) {
		premium.Resources = append(premium.Resources,
			p.tradable(item, lookup(p, p.filled(item), "resource", p.catalog.Resources)))
	}
	return premium
}

// tradable returns a resource's name, and reports a problem if the market can't lease it.
func (p *parser) tradable(at value, resource *Resource) string {
	if resource == nil {
		return ""
	}
	if resource.Kind != Level && resource.Kind != "" {
		p.fail(at, fmt.Sprintf("the market trades levels, and %q is of kind %s", resource.Name, resource.Kind))
	}
	return resource.Name
}

func (p *parser) readContributions(v value) []Contribution {
	var contributions []Contribution
	lenders := map[string]map[string]bool{}
	for _, item := range p.list(v) {
		o := p.object(item, "contribution")
		c := Contribution{
			Resource: p.tradable(item, lookup(p, p.require(o, "resource"), "resource", p.catalog.Resources)),
			User:     p.name(o.get("user")),
			Share:    p.share(o.get("share"), 50),
			Floor:    orElse(p.decimal(o.get("floor")), 0),
			Rate:     p.decimal(o.get("rate")),
			Reserve:  choice(p, o.get("reserve"), "false", "true", "false") == "true",
			PeriodMs: p.steps(o.get("period"), timeline.Hour),
		}
		users := lenders[c.Resource]
		if users == nil {
			users = map[string]bool{}
			lenders[c.Resource] = users
		}
		if c.Resource != "" && (users[c.User] || users[""] || c.User == "" && len(users) > 0) {
			const format = "this headroom of %q is already offered; opt in the account, or each user once"
			p.fail(item, fmt.Sprintf(format, c.Resource))
		}
		users[c.User] = true
		contributions = append(contributions, c)
	}
	return contributions
}
