package console

import (
	"cmp"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const unitsPerPage = 20

type workPage struct {
	// Resource is what the units are measured in, and nil if the catalog has none of kind work.
	Resource          *catalog.Resource
	Resources, Orders []tab
	Units             []workRow
	// Most is the page's largest result, which the bars are drawn against.
	Most  string
	Pager pager
}

type workRow struct {
	query.WorkUnit
	Result   string
	LengthMs int64
}

func newWorkRow(stored store.WorkUnit, resource string, nowMs int64) workRow {
	row := workRow{query.NewWorkUnit(stored), stored.Metrics[resource], stored.ClosedMs - stored.OpenedMs}
	if stored.State == store.WorkOpen {
		row.LengthMs = nowMs - stored.OpenedMs
	}
	return row
}

func (c *console) work(v *pageRequest) error {
	var p workPage
	terms := c.Terms.Current().Catalog
	names := slices.DeleteFunc(terms.ResourceNames(), func(name string) bool {
		return terms.Resources[name].Kind != catalog.Work
	})
	if len(names) == 0 {
		return render(v, "work", "Work", p)
	}
	p.Resource = terms.Resources[names[max(0, slices.Index(names, v.Query("resource")))]]
	for _, name := range names {
		p.Resources = append(p.Resources, tab{name, v.With("resource", name, "page", ""), name == p.Resource.Name})
	}
	order := cmp.Or(v.Query("show"), "Costliest")
	for _, name := range []string{"Costliest", "Newest", "Open", "Failed"} {
		p.Orders = append(p.Orders, tab{name, v.With("show", name, "page", ""), name == order})
	}
	filter := store.WorkFilter{Account: v.Account, Offset: v.offset("page", unitsPerPage), Limit: unitsPerPage + 1}
	switch order {
	case "Newest":
	case "Open":
		filter.State = store.WorkOpen
	case "Failed":
		filter.State = store.WorkFailed
	default:
		filter.Costliest = p.Resource.Name
	}
	rows, err := c.Store.ListWork(v.ctx, filter)
	if err != nil {
		return err
	}
	for _, stored := range first(rows, unitsPerPage) {
		row := newWorkRow(stored, p.Resource.Name, v.nowMs)
		p.Units = append(p.Units, row)
		if exact.ReadShown(row.Result).Cmp(exact.ReadShown(p.Most)) > 0 {
			p.Most = row.Result
		}
	}
	p.Pager = v.pager("page", unitsPerPage, len(rows) > unitsPerPage)
	v.Refresh = 10
	return render(v, "work", "Work", p)
}

type unitPage struct {
	workRow
	Figures []figure
	List    recordList
}

type figure struct{ Name, Value, Unit string }

func (c *console) unit(v *pageRequest) error {
	if err := v.needAccount(); err != nil {
		return err
	}
	id := v.Query("work")
	var rows []store.WorkUnit
	for _, state := range []string{"", store.WorkOpen} {
		if id == "" || len(rows) > 0 {
			break
		}
		var err error
		rows, err = c.Store.ListWork(v.ctx, store.WorkFilter{Account: v.Account, Work: id, State: state, Limit: 1})
		if err != nil {
			return err
		}
	}
	if len(rows) == 0 {
		return errs.NotFound("account %q has no unit of work %q", v.Account, id)
	}
	filter := store.RecordFilter{
		Account: v.Account,
		FromMs:  rows[0].OpenedMs,
		Where:   []store.Match{{Field: "work", Value: id}},
	}
	records, err := c.Store.ListRecords(v.ctx, filter, v.offset("records", recordsPerPage), recordsPerPage+1)
	if err != nil {
		return err
	}
	p := unitPage{
		workRow: newWorkRow(rows[0], "", v.nowMs),
		List: recordList{
			v,
			first(records, recordsPerPage),
			v.pager("records", recordsPerPage, len(records) > recordsPerPage),
		},
	}
	terms := c.Terms.Current().Catalog
	for _, figures := range []map[string]string{p.Metrics, p.Inputs} {
		for _, name := range terms.ResourceNames() {
			if value, used := figures[name]; used {
				p.Figures = append(p.Figures, figure{name, value, terms.Resources[name].UsageUnit()})
			}
		}
	}
	return render(v, "unit", id, p)
}
