package query

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Unit is the outcome of a unit of work that some record has claimed to close.
type Unit struct {
	store.WorkRef
	// Closed is false if every closing record was voided or restated.
	Closed bool
	// ClosedMs, Cloud and User come from the closing record that is in effect.
	ClosedMs    int64
	Cloud, User string
	// Inputs is the unit's usage of each resource, in unit-hours or units.
	Inputs map[string]*big.Rat
	// Metrics holds the result for each work resource whose formula gave one,
	// and Failures the reason for each whose formula didn't.
	Metrics  map[string]exact.Quantity
	Failures []string
}

// Units works out the outcome of some units of work.
func (r Records) Units(ctx context.Context, refs []store.WorkRef) ([]Unit, error) {
	units := make([]Unit, len(refs))
	totals := make([]*unitTotals, len(refs))
	for i, ref := range refs {
		units[i].WorkRef = ref
		totals[i] = &unitTotals{unit: &units[i], untilMs: slices.Min(ref.ClosesMs)}
	}
	// Only a pass over the records shows which closing record is in effect. It is
	// nearly always the earliest, so sum up to that, and go again where it wasn't.
	for again := totals; len(again) > 0; {
		if err := r.sumUnits(ctx, again); err != nil {
			return nil, err
		}
		again = slices.DeleteFunc(slices.Clone(again),
			func(g *unitTotals) bool { return !g.unit.Closed || g.unit.ClosedMs == g.untilMs })
		for _, g := range again {
			g.untilMs = g.unit.ClosedMs
			g.unit.Closed = false
		}
	}
	var composed []*catalog.Resource
	for _, name := range r.Catalog.ResourceNames() {
		if resource := r.Catalog.Resources[name]; resource.Kind == catalog.Work {
			composed = append(composed, resource)
		}
	}
	for _, g := range totals {
		if g.unit.Closed {
			g.compose(r.Catalog, composed)
		}
	}
	return units, nil
}

type unitTotals struct {
	unit    *Unit
	untilMs int64
	// sums goes with the unit's Resources.
	sums []exact.Int
}

func (g *unitTotals) compose(c *catalog.Catalog, composed []*catalog.Resource) {
	unit := g.unit
	unit.Inputs = map[string]*big.Rat{}
	unit.Metrics = map[string]exact.Quantity{}
	for i, name := range unit.Resources {
		unit.Inputs[name] = g.sums[i].Over(Resource(c, name).Scale())
	}
	for _, resource := range composed {
		value, err := resource.Formula.Eval(unit.Inputs)
		var metric exact.Quantity
		if err == nil {
			metric, err = exact.NewQuantity(value)
		}
		if err != nil {
			unit.Failures = append(unit.Failures, fmt.Sprintf("%s: %v", resource.Name, err))
			continue
		}
		unit.Metrics[resource.Name] = metric
	}
}

// sumUnits makes one pass for each resource. It reads the accounts' other
// records too, since any record of a series ends the level before it.
func (r Records) sumUnits(ctx context.Context, totals []*unitTotals) error {
	type wanted struct {
		span  timeline.Span
		units map[string]map[string]*unitTotals
	}
	byResource := map[string]*wanted{}
	for _, g := range totals {
		unit := g.unit
		g.sums = make([]exact.Int, len(unit.Resources))
		for _, resource := range unit.Resources {
			w := byResource[resource]
			if w == nil {
				w = &wanted{units: map[string]map[string]*unitTotals{}}
				byResource[resource] = w
			}
			if w.units[unit.Account] == nil {
				w.units[unit.Account] = map[string]*unitTotals{}
			}
			w.units[unit.Account][unit.Work] = g
			w.span = w.span.Hull(timeline.Span{Start: unit.FirstMs, End: max(unit.LastMs, g.untilMs) + 1})
		}
	}
	for resource, w := range byResource {
		scope := Scope{
			Resource: resource,
			Accounts: slices.Collect(maps.Keys(w.units)),
			Span:     w.span,
			Fields:   []string{"work", "work_closed"},
		}
		err := r.Resolve(ctx, scope, func(account string) Listener {
			return &unitListener{
				resource: Resource(r.Catalog, resource),
				units:    w.units[account],
				plain:    map[*unitTotals]int{},
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

type unitListener struct {
	aggregate.Discard
	resource *catalog.Resource
	units    map[string]*unitTotals
	// A closing row gets a label of its own; a unit's other rows share one.
	labels []workLabel
	plain  map[*unitTotals]int
}

type workLabel struct {
	*unitTotals
	sum         *exact.Int
	closes      bool
	closeMs     int64
	cloud, user string
}

func (g *unitListener) Label(row *aggregate.Row) int {
	of := g.units[row.Fields[0]]
	closes := row.Fields[1] == "true"
	if of == nil {
		return aggregate.Skip
	}
	if label, known := g.plain[of]; known && !closes {
		return label
	}
	if !closes {
		g.plain[of] = len(g.labels)
	}
	g.labels = append(g.labels, workLabel{
		unitTotals: of, sum: &of.sums[slices.Index(of.unit.Resources, g.resource.Name)],
		closes: closes, closeMs: row.Until(0), cloud: row.Cloud, user: row.User,
	})
	return len(g.labels) - 1
}

func (g *unitListener) Count(reading *aggregate.Reading) {
	if reading.Label == aggregate.Skip {
		return
	}
	label := &g.labels[reading.Label]
	if g.resource.Kind == catalog.Level {
		*label.sum = label.sum.Add(reading.Quantity.Mul(reading.Clip(timeline.Span{End: label.untilMs}).Length()))
	} else if reading.Start <= label.untilMs {
		*label.sum = label.sum.Add(reading.Quantity)
	}
	// Names break a tie between closes, since the order of arrival must not.
	unit := label.unit
	order := cmp.Or(cmp.Compare(label.closeMs, unit.ClosedMs), strings.Compare(label.cloud, unit.Cloud),
		strings.Compare(label.user, unit.User))
	if label.closes && (!unit.Closed || order < 0) {
		unit.Closed = true
		unit.ClosedMs = label.closeMs
		unit.Cloud = label.cloud
		unit.User = label.user
	}
}

func (*unitListener) Done() error { return nil }

// workRows presents the metrics of the units that close in a scope as amounts.
func (r Records) workRows(ctx context.Context, scope Scope, visit store.RowVisitor) error {
	row := aggregate.Row{Fields: make([]string, len(scope.Fields))}
	selection := store.WorkSelection{Accounts: scope.Accounts, Through: r.Through, Span: scope.Span}
	return r.Store.ScanWork(ctx, selection, func(refs []store.WorkRef) error {
		units, err := r.Units(ctx, refs)
		for _, unit := range units {
			metric, computed := unit.Metrics[scope.Resource]
			if !computed || !scope.Span.Contains(unit.ClosedMs) || err != nil {
				continue
			}
			row.TimeMs = unit.ClosedMs
			row.Quantity = metric
			row.Cloud = unit.Cloud
			row.User = unit.User
			for i, name := range scope.Fields {
				row.Fields[i] = unit.field(name)
			}
			err = visit(unit.Account, &row)
		}
		return err
	})
}

func (u *Unit) field(name string) string {
	switch name {
	case "cloud":
		return u.Cloud
	case "user":
		return u.User
	case "work":
		return u.Work
	}
	return ""
}
