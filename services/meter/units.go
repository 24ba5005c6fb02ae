package meter

import (
	"context"
	"maps"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// settleUnits works out again each closed unit of work that has a record in
// force in a changed block, and marks where its metrics count, or once did.
func (f *fold) settleUnits(ctx context.Context, metrics stale, changed ...stale) error {
	if !f.hasWork {
		return nil
	}
	// A unit spans resources, so they are taken together.
	touched := stale{}
	for _, marked := range changed {
		for key, blocks := range marked {
			for _, span := range *blocks {
				span.Start -= query.Resource(f.terms.Catalog, key.Resource).HoldMs
				touched.mark(store.Key{Account: key.Account}, span)
			}
		}
	}
	for _, j := range touched.jobs(f.view.HorizonMs) {
		selection := store.WorkSelection{Accounts: j.accounts(), Through: f.view.Through, Span: j.span, Touching: true}
		err := f.Store.ScanWork(ctx, selection, func(refs []store.WorkRef) error {
			f.markMetrics(metrics, refs)
			return f.revise(ctx, refs)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *fold) markMetrics(metrics stale, refs []store.WorkRef) {
	for name, resource := range f.terms.Catalog.Resources {
		if resource.Kind != catalog.Work {
			continue
		}
		for _, ref := range refs {
			for _, closeMs := range ref.ClosesMs {
				metrics.mark(
					store.Key{Account: ref.Account, Resource: name},
					timeline.Span{Start: closeMs, End: closeMs + 1},
				)
			}
		}
	}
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
		if known && was.State != store.WorkOpen && f.terms.Seal(unit.Account).Frozen().Contains(was.ClosedMs) {
			continue // its records may be gone
		}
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

func outcome(unit query.Unit) store.WorkUnit {
	row := store.WorkUnit{
		Account:  unit.Account,
		Work:     unit.Work,
		State:    store.WorkOpen,
		OpenedMs: unit.FirstMs,
		Records:  unit.Records,
	}
	if !unit.Closed {
		return row
	}
	row.State = store.WorkClosed
	row.ClosedMs = unit.ClosedMs
	row.Cloud = unit.Cloud
	row.User = unit.User
	row.Inputs = map[string]string{}
	row.Metrics = map[string]string{}
	for resource, input := range unit.Inputs {
		row.Inputs[resource] = exact.Shown(input)
	}
	for resource, metric := range unit.Metrics {
		row.Metrics[resource] = metric.String()
	}
	if len(unit.Failures) > 0 {
		row.State = store.WorkFailed
		row.Reason = strings.Join(unit.Failures, "; ")
	}
	return row
}

func sameOutcome(a, b store.WorkUnit) bool {
	return a.State == b.State && a.ClosedMs == b.ClosedMs && a.Cloud == b.Cloud && a.User == b.User && a.Reason == b.Reason &&
		maps.Equal(a.Inputs, b.Inputs) &&
		maps.Equal(a.Metrics, b.Metrics)
}
