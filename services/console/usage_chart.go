package console

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"sort"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/window"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/services/console/internal/chart"
)

const (
	mostColumns = 360
	// mostLayers is how many colours the style sheet has.
	mostLayers = 6
	mostMarks  = 200
	mostBursts = 6
)

type usageChart struct {
	chart.Stack
	Start, End time.Time
	Times      []chart.Tick
	Names      []string
	// Unit is that of the vertical axis.
	Unit string
	// Leased is set if a lease moves the limit somewhere in the range.
	Limited, Leased, Idle bool
	// Column is the length of time that a column covers, if that is more than a step.
	Column  string
	Gaps    []chart.Band
	Panes   []chart.Pane
	Windows int
	Marks   []mark
	// Readings is the JSON of what hovering shows.
	Readings string

	Usage, Allowance, Peak, Overage string
	OverMs                          int64
	BurstCount                      int
	// Bursts are the largest.
	Bursts []burst
}

type mark struct {
	chart.Band
	Summary string
	span    timeline.Span
}

type burst struct {
	Start, End    time.Time
	LengthMs      int64
	Peak, Overage string
}

// hover is the tooltip of one column.
type hover struct {
	FromMs int64    `json:"from"`
	ToMs   int64    `json:"to"`
	When   string   `json:"when"`
	Parts  []string `json:"parts,omitempty"`
	Total  string   `json:"total,omitempty"`
	Limit  string   `json:"limit,omitempty"`
	Over   string   `json:"over,omitempty"`
	Spare  string   `json:"spare,omitempty"`
	Window string   `json:"window,omitempty"`
	Alert  string   `json:"alert,omitempty"`
}

func (c *console) usageChart(
	v *pageRequest, view query.View, terms margin.Terms, resource *catalog.Resource, by catalog.Split,
	span timeline.Span,
) (*usageChart, error) {
	source := view.Source(v.ctx, v.Account)
	groups, err := source(timeline.Query{Resource: resource.Name, Span: span, By: []string{string(by)}})
	if err != nil {
		return nil, err
	}
	windows, err := c.Usage.Windows(v.ctx, view, store.Key{Account: v.Account, Resource: resource.Name}, span)
	if err != nil {
		return nil, err
	}
	windows = slices.DeleteFunc(windows, func(w window.Window) bool { return !w.Overlaps(span) })
	stepMs := terms.Catalog.StepMs
	gauge := terms.Gauge(resource, catalog.Scope{}, span, timeline.Total(groups))
	layers := chart.Layers(groups, span, stepMs, mostLayers)
	columns := chart.Thin(gauge, layers, span, mostColumns)
	u := &usageChart{
		Start: timeline.Time(span.Start),
		End:   timeline.Time(span.End),
		Times: chart.TimeTicks(v.Clock, span),
		Unit:  resource.Unit,
		Leased: slices.ContainsFunc(terms.Shifts, func(s margin.Shift) bool {
			return s.Resource == resource.Name && s.Span.Overlaps(span)
		}),
		Idle:    len(groups) == 0,
		Panes:   chart.Panes(windows, span),
		Windows: len(windows),
	}
	u.Limited = u.Leased || slices.Contains(terms.Account.LimitedResources(span), resource.Name)
	u.Stack = chart.NewStack(columns, span, u.Limited)
	if resource.Kind == catalog.Level {
		u.Gaps = chart.Gaps(gauge.Usage, span)
	} else {
		u.Unit += " per " + length(stepMs)
	}
	if widthMs := columns[len(columns)/2].Length(); widthMs > stepMs {
		u.Column = length(widthMs)
	}
	for _, layer := range layers {
		name := cmp.Or(layer.Name, "no "+string(by))
		if layer.Others > 0 {
			name = count(layer.Others) + " others"
		}
		u.Names = append(u.Names, name)
	}
	u.summarize(gauge, span)
	u.Marks, err = c.marks(v, resource.Name, span)
	if err != nil {
		return nil, err
	}
	readings, err := json.Marshal(u.hovers(v, columns, windows))
	u.Readings = string(readings)
	if err != nil {
		return u, fmt.Errorf("encode the chart's data: %w", err)
	}
	return u, nil
}

func (u *usageChart) summarize(gauge margin.Gauge, span timeline.Span) {
	balance := gauge.Balance(span)
	u.Usage = briefly(balance.Usage)
	u.Allowance = briefly(balance.Allowance)
	u.Peak = briefly(gauge.Peak(span))
	if !u.Limited {
		return
	}
	bursts := gauge.Bursts(span)
	overage := new(big.Rat)
	for _, b := range bursts {
		overage.Add(overage, b.Overage)
		u.OverMs += b.Length()
	}
	u.BurstCount = len(bursts)
	u.Overage = briefly(overage)
	slices.SortStableFunc(bursts, func(a, b margin.Burst) int { return b.Overage.Cmp(a.Overage) })
	for _, b := range first(bursts, mostBursts) {
		u.Bursts = append(u.Bursts, burst{
			timeline.Time(b.Start),
			timeline.Time(b.End),
			b.Length(),
			briefly(gauge.Peak(b.Span)),
			briefly(b.Overage),
		})
	}
}

// marks returns the times when alerts on a resource were firing, from the account's latest events.
func (c *console) marks(v *pageRequest, resource string, span timeline.Span) (marks []mark, err error) {
	events, err := newest[alert.Event](v.ctx, c.Bus, alertsOf(v.Account), 0, mostMarks)
	resolvedMs := map[string]int64{}
	for _, stored := range events {
		event := stored.Data
		if event.State == alert.Resolved {
			resolvedMs[stored.Subject] = event.Time.UnixMilli()
			continue
		}
		episode := timeline.Span{Start: event.Since.UnixMilli(), End: cmp.Or(resolvedMs[stored.Subject], v.nowMs) + 1}
		if event.Resource == resource && episode.Overlaps(span) {
			marks = append(marks, mark{
				chart.NewBand(span, episode),
				fmt.Sprintf("Alert %s fired at %s", event.Name, v.When(event.Since)),
				episode,
			})
		}
	}
	return marks, err
}

func (u *usageChart) hovers(v *pageRequest, columns []chart.Column, windows []window.Window) []hover {
	hovers := make([]hover, len(columns))
	for i, column := range columns {
		h := hover{
			FromMs: column.Start,
			ToMs:   column.End,
			When:   v.Clock.Time(column.StepMs).Format("Mon 2 Jan 15:04:05 MST"),
		}
		if !column.Idle {
			h.Total = briefly(column.Total)
			for _, part := range column.Parts {
				h.Parts = append(h.Parts, briefly(part))
			}
		}
		if excess := new(big.Rat).Sub(column.Total, column.Limit); u.Limited && column.Over() {
			h.Limit = briefly(column.Limit)
			h.Over = briefly(excess)
		} else if u.Limited {
			h.Limit = briefly(column.Limit)
			h.Spare = briefly(excess.Neg(excess))
		}
		at := sort.Search(len(windows), func(j int) bool { return windows[j].End > column.StepMs })
		if at < len(windows) {
			h.Window = length(windows[at].Length())
			if windows[at].End > v.nowMs {
				h.Window = "still open"
			}
		}
		for _, m := range u.Marks {
			if m.span.Overlaps(column.Span) {
				h.Alert = m.Summary
			}
		}
		hovers[i] = h
	}
	return hovers
}
