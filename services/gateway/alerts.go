package gateway

import (
	"context"
	"strconv"

	"github.com/headroom-metering/headroom/internal/access"
	"github.com/headroom-metering/headroom/internal/alert"
	"github.com/headroom-metering/headroom/internal/api"
	"github.com/headroom-metering/headroom/internal/bus"
)

// Firing is the alerts that are firing now.
type Firing struct {
	api.Page[alert.Event]
	// Cursor follows the changes after this list, at /v1/alerts.
	Cursor string `json:"cursor"`
}

// AccountFilter is a list's optional account.
type AccountFilter struct {
	Account string `query:"account" maxLength:"1024" doc:"The default is all that the token may see"`
}

// subjects returns the filter for a family whose subjects go on after the account.
func (f AccountFilter) subjects(ctx context.Context, family bus.Family) (string, error) {
	account, err := api.Account(ctx, f.Account)
	if account == "" {
		return family.Under(), err
	}
	return family.Under(account), err
}

func (g *gateway) alertRoutes() {
	roles := []access.Role{access.Reader, access.Alerts}
	api.Handle(g.router, api.Route{ID: "list-alerts", Pattern: "GET /v1/alerts", Summary: "List or follow the changes of alerts", Roles: roles},
		func(ctx context.Context, in *struct {
			AccountFilter
			api.Following
		},
		) (api.Page[alert.Event], error) {
			filter, err := in.subjects(ctx, bus.Alerts)
			if err != nil {
				return api.Page[alert.Event]{}, err
			}
			return api.Events[alert.Event](ctx, g.Bus, filter, in.Following)
		})
	api.Handle(g.router, api.Route{ID: "list-firing-alerts", Pattern: "GET /v1/alerts/firing", Summary: "List the alerts that are firing", Roles: roles}, g.listFiring)
}

func (g *gateway) listFiring(ctx context.Context, in *struct {
	AccountFilter
	api.Paging
},
) (list Firing, err error) {
	filter, err := in.subjects(ctx, bus.Alerts)
	if err != nil {
		return list, err
	}
	last, err := bus.Last[alert.Event](ctx, g.Bus, filter)
	if err != nil {
		return list, err
	}
	var firing []alert.Event
	err = bus.Latest(ctx, g.Bus, filter, func(stored bus.Stored[alert.Event]) error {
		if stored.Data.State == alert.Firing {
			firing = append(firing, stored.Data)
		}
		return nil
	})
	if err != nil {
		return list, err
	}
	list.Cursor = strconv.FormatUint(last.Sequence, 10)
	list.Page, err = api.Slice(in.Paging, firing)
	return list, err
}
