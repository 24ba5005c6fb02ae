package gateway

import (
	"context"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

func (g *gateway) workRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-work",
		Pattern: "GET /v1/work",
		Summary: "List units of work",
		Roles:   readers,
	}, g.listWork)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "get-work",
		Pattern: "GET /v1/accounts/{account}/work/{work}",
		Summary: "Read a unit of work; /records?where=work=ID has its records",
		Roles:   readers,
	}, g.getWork)
}

// waitForMeters waits until the meters have processed all acknowledged records of one
// account, or of all if it is empty.
func (g *gateway) waitForMeters(ctx context.Context, account string) (err error) {
	if account == "" {
		_, err = g.Usage.WaitAll(ctx)
	} else {
		_, err = g.Usage.Read(ctx, account)
	}
	return err
}

func (g *gateway) listWork(ctx context.Context, in *struct {
	AccountFilter
	State     string `query:"state" enum:"open,closed,failed" doc:"The default is closed and failed"`
	OlderThan string `query:"older_than" doc:"Keeps the units opened longer ago than this, such as 6h"`
	Costliest string `query:"costliest" doc:"A resource of kind work to sort by, largest first"`
	httpapi.Paging
}) (page httpapi.Page[query.WorkUnit], err error) {
	filter := store.WorkFilter{State: in.State, Costliest: in.Costliest}
	filter.Account, err = httpapi.Account(ctx, in.Account)
	if err != nil {
		return page, err
	}
	resource := g.Terms.Current().Catalog.Resources[in.Costliest]
	if in.Costliest != "" &&
		(resource == nil || resource.Kind != catalog.Work) {
		return page, errs.Invalid("costliest: %q is not a resource of kind work", in.Costliest)
	}
	if in.OlderThan != "" {
		ageMs, err := calendar.ParseDuration(in.OlderThan)
		if err != nil {
			return page, errs.Invalid("older_than: %w", err)
		}
		filter.OpenedBeforeMs = g.Now().UnixMilli() - ageMs
	}
	if err := g.waitForMeters(ctx, filter.Account); err != nil {
		return page, err
	}
	return httpapi.Fetch(in.Paging, func(offset, limit int) ([]query.WorkUnit, error) {
		filter.Offset = offset
		filter.Limit = limit
		rows, err := g.Store.ListWork(ctx, filter)
		units := make([]query.WorkUnit, len(rows))
		for i, row := range rows {
			units[i] = query.NewWorkUnit(row)
		}
		return units, err
	})
}

func (g *gateway) getWork(ctx context.Context, in *struct {
	AccountPath
	Work string `path:"work" maxLength:"1024"`
}) (query.WorkUnit, error) {
	if err := g.waitForMeters(ctx, in.Account); err != nil {
		return query.WorkUnit{}, err
	}
	for _, state := range []string{"", store.WorkOpen} {
		rows, err := g.Store.ListWork(ctx, store.WorkFilter{Account: in.Account, Work: in.Work, State: state, Limit: 1})
		if err != nil {
			return query.WorkUnit{}, err
		}
		if len(rows) > 0 {
			return query.NewWorkUnit(rows[0]), nil
		}
	}
	return query.WorkUnit{}, errs.NotFound("account %q has no unit of work %q",
		in.Account,
		in.Work,
	)
}
