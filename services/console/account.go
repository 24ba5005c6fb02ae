package console

import (
	"cmp"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const longestRangeMs = 400 * timeline.Day

// ranges are the preset time ranges, which all end now.
var ranges = []struct {
	name     string
	lengthMs int64
}{
	{"15m", 15 * timeline.Minute},
	{"1h", timeline.Hour},
	{"6h", 6 * timeline.Hour},
	{"24h", timeline.Day},
	{"7d", 7 * timeline.Day},
	{"30d", 30 * timeline.Day},
}

const defaultRange = "6h"

type accountPage struct {
	// Inactive is the subscription's state, unless that is active.
	Inactive                  catalog.State
	Plan                      string
	Resources, Ranges, Splits []tab
	// From and To fill the fields for a range of one's own.
	From, To string
	// Resource and Chart are nil for an account with no limits and no usage.
	Resource *catalog.Resource
	Chart    *usageChart
	By       catalog.Split
	// Now is the account's present usage, and Parts that of each cloud or user.
	Now    usageNow
	Parts  []part
	Pager  pager
	Firing []alert.Event
}

type part struct {
	Name string
	Now  usageNow
}

func (c *console) account(v *pageRequest) error {
	if err := v.needAccount(); err != nil {
		return err
	}
	view, err := c.Usage.Read(v.ctx, v.Account)
	if err != nil {
		return err
	}
	all, err := c.Terms.WithHistory(v.ctx, c.Terms.Current(), v.Account)
	if err != nil {
		return err
	}
	terms := all.Of(v.Account)
	view = view.Under(all.Catalog)
	p := accountPage{Plan: terms.Account.PlanAt(v.nowMs).Name, By: catalog.ByCloud}
	state := terms.Account.StateAt(v.nowMs)
	if p.Plan != "" && state != catalog.Active {
		p.Inactive = state
	}
	span, err := v.span(&p, terms)
	if err != nil {
		return err
	}
	names, err := c.Usage.Resources(v.ctx, terms,
		span.Hull(timeline.Span{Start: v.nowMs - 35*timeline.Day, End: v.nowMs}))
	if err != nil {
		return err
	}
	if len(names) == 0 {
		if !terms.Catalog.Covers(v.Account) {
			return errs.NotFound("account %q is not in the catalog and has no recent usage",
				v.Account,
			)
		}
		return render(v, "account", v.Account, p)
	}
	p.Resource, err = terms.Catalog.Resource(cmp.Or(v.Query("resource"), defaultResource(terms, names, span, v.nowMs)))
	if err != nil {
		return errs.NotFound("there is no resource %q", v.Query("resource"))
	}
	for _, name := range names {
		p.Resources = append(p.Resources, tab{name, v.With("resource", name, "page", ""), name == p.Resource.Name})
	}
	if v.Query("by") == string(catalog.ByUser) {
		p.By = catalog.ByUser
	}
	for _, by := range []catalog.Split{catalog.ByCloud, catalog.ByUser} {
		p.Splits = append(p.Splits, tab{"By " + string(by), v.With("by", string(by), "page", ""), by == p.By})
	}
	p.Chart, err = c.usageChart(v, view, terms, p.Resource, p.By, span)
	if err != nil {
		return err
	}
	p.Firing, err = firing(v.ctx, c.Bus, v.Account)
	if err != nil {
		return err
	}
	if err := c.present(v, &p, view, all); err != nil {
		return err
	}
	return render(v, "account", v.Account, p)
}

// defaultResource picks the resource to show first: one with a limit and an alert, or else
// a level with a limit, or else any with a limit.
func defaultResource(terms margin.Terms, names []string, span timeline.Span, nowMs int64) string {
	limited := terms.Account.LimitedResources(span)
	for _, rule := range terms.Account.PlanAt(nowMs).Alerts {
		if slices.Contains(limited, rule.Resource.Name) {
			return rule.Resource.Name
		}
	}
	for _, name := range limited {
		if terms.Catalog.Resources[name].Kind == catalog.Level {
			return name
		}
	}
	return slices.Concat(limited, names)[0]
}

// span returns the requested range as whole steps, up to the present one. It also fills in the page's range controls.
func (v *pageRequest) span(p *accountPage, terms margin.Terms) (timeline.Span, error) {
	stepMs := terms.Catalog.StepMs
	asked := httpapi.Range{From: v.Query("from"), To: v.Query("to")}
	name := cmp.Or(v.Query("range"), defaultRange)
	endMs := timeline.Ceil(v.nowMs+1, stepMs)
	var span timeline.Span
	choice := func(label string, startMs int64) {
		if label == name {
			span = timeline.Span{Start: startMs, End: endMs}
		}
		p.Ranges = append(p.Ranges, tab{
			label, v.With("range", label, "from", "", "to", ""), label == name && asked == httpapi.Range{},
		})
	}
	for _, r := range ranges {
		choice(r.name, endMs-r.lengthMs)
	}
	if cycle, billed := terms.Account.Containing(v.nowMs); billed {
		choice("Cycle", cycle.Start)
	}
	if span.Empty() {
		return span, errs.Invalid("range %q is not one that this page offers", name)
	}
	span, err := asked.On(v.Clock, span)
	if err != nil {
		return span, err
	}
	span = span.Widen(stepMs).Clip(timeline.Span{End: endMs})
	switch {
	case span.Empty():
		return span, errs.Invalid("the range must start before its end, and before now")
	case span.Length() > longestRangeMs:
		return span, errs.Invalid("the range is longer than %d days", longestRangeMs/timeline.Day)
	case span.End == endMs && span.Length() <= 6*timeline.Hour:
		v.Refresh = 2
	case span.End == endMs:
		v.Refresh = 15
	}
	const field = "2006-01-02T15:04"
	p.From = v.Clock.Time(span.Start).Format(field)
	p.To = v.Clock.Time(timeline.Ceil(span.End, timeline.Minute)).Format(field)
	return span, nil
}

// present fills in the present usage of the page's resource.
func (c *console) present(v *pageRequest, p *accountPage, view query.View, terms *terms.Snapshot) (err error) {
	var levels map[string][]aggregate.Part
	if p.Resource.Kind == catalog.Level {
		// A level's integral over one millisecond is the level.
		levels, err = view.Totals(v.ctx, p.Resource.Name, []string{v.Account}, timeline.Span{
			Start: v.nowMs, End: v.nowMs + 1,
		})
		if err != nil {
			return err
		}
	}
	rolled, err := query.RollingMargins(v.ctx, view, terms, p.Resource,
		map[string][]aggregate.Part{v.Account: levels[v.Account]}, v.nowMs)
	if err != nil {
		return err
	}
	scopes := rolled[0].Clouds
	p.Now = usageNow{Figures: rolled[0].Figures}
	if p.By == catalog.ByUser {
		scopes = rolled[0].Users
	}
	scopes, p.Pager = paged(v, "page", 10, scopes)
	for _, scope := range scopes {
		p.Parts = append(p.Parts, part{scope.Name, usageNow{Figures: scope.Figures}})
	}
	return nil
}
