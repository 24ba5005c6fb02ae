package meter

import (
	"context"
	"maps"
	"strings"

	"github.com/headroom-metering/headroom/internal/backend"
	"github.com/headroom-metering/headroom/internal/bus"
	"github.com/headroom-metering/headroom/internal/catalog"
	"github.com/headroom-metering/headroom/internal/exact"
	"github.com/headroom-metering/headroom/internal/measure"
	"github.com/headroom-metering/headroom/internal/store"
	"github.com/headroom-metering/headroom/internal/timeline"
)

// settleUnits works out again each closed unit of work that has a record in a
// job, and marks where its metrics count, or once did.
func (f *fold) settleUnits(ctx context.Context, j job, metrics stale) error {
	resource := measure.Resource(f.terms.Catalog, j.resource)
	if !f.hasWork || resource.Kind == catalog.Work {
		return nil
	}
	selection := store.WorkSelection{Accounts: j.accounts(), Through: f.view.Through, Using: j.resource, Span: j.span}
	selection.Span.Start -= resource.HoldMs
	return f.Store.ScanWork(ctx, selection, func(refs []store.WorkRef) error {
		for name, composed := range f.terms.Catalog.Resources {
			for i := 0; i < len(refs) && composed.Kind == catalog.Work; i++ {
				for _, closeMs := range refs[i].ClosesMs {
					metrics.mark(store.Key{Account: refs[i].Account, Resource: name}, timeline.Span{Start: closeMs, End: closeMs + 1})
				}
			}
		}
		return f.revise(ctx, refs)
	})
}

// revise publishes, and then stores, each outcome that differs from the stored one.
func (f *fold) revise(ctx context.Context, refs []store.WorkRef) error {
	units, err := f.view.Units(ctx, refs)
	if err != nil {
		return err
	}
	stored, err := f.Store.WorkUnits(ctx, refs)
	if err != nil {
		return err
	}
	type name struct{ account, work string }
	before := make(map[name]store.WorkUnit, len(stored))
	for _, unit := range stored {
		before[name{unit.Account, unit.Work}] = unit
	}
	var rows []store.WorkUnit
	var events []bus.Event[backend.WorkUnit]
	for _, unit := range units {
		was, known := before[name{unit.Account, unit.Work}]
		row := outcome(unit)
		switch row.Revision = was.Revision; {
		case !sameOutcome(was, row) && (known || unit.Closed):
			row.Revision++
			events = append(events, f.WorkEvent(row))
		case known && was.Records == row.Records && was.OpenedMs == row.OpenedMs:
			continue
		}
		rows = append(rows, row)
	}
	if !f.quiet {
		if err := bus.Publish(ctx, f.Bus, events...); err != nil {
			return err
		}
	}
	return f.Store.InsertWorkUnits(ctx, rows, store.Revision(f.view.Through, f.terms.Version))
}

func outcome(unit measure.Unit) store.WorkUnit {
	row := store.WorkUnit{Account: unit.Account, Work: unit.Work, State: store.WorkOpen, OpenedMs: unit.FirstMs, Records: unit.Records}
	if !unit.Closed {
		return row
	}
	row.State, row.ClosedMs, row.Cloud, row.User = store.WorkClosed, unit.ClosedMs, unit.Cloud, unit.User
	row.Inputs, row.Metrics = map[string]string{}, map[string]string{}
	for resource, input := range unit.Inputs {
		row.Inputs[resource] = exact.Shown(input)
	}
	for resource, metric := range unit.Metrics {
		row.Metrics[resource] = metric.String()
	}
	if len(unit.Failures) > 0 {
		row.State, row.Reason = store.WorkFailed, strings.Join(unit.Failures, "; ")
	}
	return row
}

func sameOutcome(a, b store.WorkUnit) bool {
	return a.State == b.State && a.ClosedMs == b.ClosedMs && a.Cloud == b.Cloud && a.User == b.User && a.Reason == b.Reason &&
		maps.Equal(a.Inputs, b.Inputs) && maps.Equal(a.Metrics, b.Metrics)
}
