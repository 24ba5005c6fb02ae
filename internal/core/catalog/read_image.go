package catalog

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/imageprice"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func (p *parser) readImage(v value) *Image {
	o := p.object(v, "image")
	image := &Image{Name: v.key, Versions: map[string]Version{}}
	for _, entry := range p.named(o.get("versions")) {
		version := p.object(entry, "version")
		image.Versions[entry.key] = Version{
			Image: v.key, Name: entry.key,
			ReleasedMs:      int64(parsed(p, p.require(version, "released"), 0, calendar.ParseLocal)),
			Patches:         p.count(version.get("patches"), 1),
			MaintenanceCost: p.decimal(version.get("maintenance_cost")),
		}
	}
	switch {
	case o.has("curve") == o.has("points"):
		p.fail(v, "needs either curve or points")
	case o.has("curve"):
		image.Pricing = p.readCurve(p.object(o.get("curve"), "curve"))
	default:
		image.Pricing = p.readPoints(o.get("points"))
	}
	return image
}

func (p *parser) readCurve(o *object) imageprice.Pricing {
	lowest := p.decimal(p.require(o, "min"))
	highest := p.decimal(p.require(o, "max"))
	maxAge := p.days(p.require(o, "max_age"))
	rise := choice(p, o.get("rise"), imageprice.Late, imageprice.Late, imageprice.Early)
	if lowest == nil || highest == nil || maxAge < 0 || p.saturated() {
		return nil
	}
	curve, err := imageprice.NewCurve(lowest, highest, maxAge, rise)
	p.check(o.value, err)
	return curve
}

func (p *parser) readPoints(v value) imageprice.Pricing {
	var points []imageprice.Point
	before := len(p.problems)
	for _, item := range p.list(v) {
		if pair := p.list(item); len(pair) == 2 {
			points = append(points, imageprice.Point{
				AgeDays: p.days(p.filled(pair[0])), Price: p.decimal(p.filled(pair[1])),
			})
		} else {
			p.fail(item, "must be an age and a price, such as [365d, 0.01]")
		}
	}
	if len(p.problems) > before {
		return nil
	}
	graph, err := imageprice.NewGraph(points)
	p.check(v, err)
	return graph
}

var calendarLength = regexp.MustCompile(`^(\d{1,3})(mo|y)$`)

func (p *parser) readContracts(v value, account *Account) []Contract {
	var contracts []Contract
	seen := map[string]bool{}
	for _, item := range p.list(v) {
		o := p.object(item, "contract")
		contract := Contract{
			StartMs:       p.moment(o.get("from"), account.Clock, account.Subscription.Start),
			PeriodPatches: p.count(o.get("patches"), 0),
			Behind:        parsed(p, o.get("target"), 0, parseTarget),
			NoticeMs:      p.duration(o.get("notice"), 7*timeline.Day),
		}
		if image := lookup(p, p.require(o, "image"), "image", p.catalog.Images); image != nil {
			if seen[image.Name] {
				p.fail(item, fmt.Sprintf("the account already has a contract for %q", image.Name))
			}
			contract.Image = image.Name
			seen[image.Name] = true
		}
		if o.has("period") == o.has("patches") {
			p.fail(item, "needs either period or patches")
		}
		if parts := calendarLength.FindStringSubmatch(p.text(o.get("period"))); parts != nil {
			contract.PeriodMonths, _ = strconv.Atoi(parts[1]) // The pattern let only digits through.
			if parts[2] == "y" {
				contract.PeriodMonths *= 12
			}
		} else {
			contract.PeriodMs = p.duration(o.get("period"), 0)
		}
		contracts = append(contracts, contract)
	}
	return contracts
}

func parseTarget(text string) (int, error) {
	if text == "latest" {
		return 0, nil
	}
	if count, ok := strings.CutPrefix(text, "latest-"); ok {
		return parseCount(count)
	}
	return 0, fmt.Errorf("%.60q is not latest, or a number of releases behind it such as latest-1", text)
}
