package gateway

import (
	"context"
	"strconv"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Firing is the alerts that are firing now.
type Firing struct {
	httpapi.Page[alert.Event]
	// Cursor can be passed to /v1/alerts, to follow the changes that come after this list.
	Cursor string `json:"cursor"`
}

// AccountFilter is a list's optional account.
type AccountFilter struct {
	Account string `query:"account" maxLength:"1024" doc:"The default is all that the token may see"`
}

// subjects returns the subject filter for the account, in a family whose subjects have more tokens after the account.
func (f AccountFilter) subjects(ctx context.Context, family bus.Family) (string, error) {
	account, err := httpapi.Account(ctx, f.Account)
	if account == "" {
		return family.Under(), err
	}
	return family.Under(account), err
}

func (g *gateway) alertRoutes() {
	roles := []auth.Role{auth.Reader, auth.Alerts}
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-alerts",
		Pattern: "GET /v1/alerts",
		Summary: "List or follow the changes of alerts",
		Roles:   roles,
	}, func(ctx context.Context, in *struct {
		AccountFilter
		httpapi.Following
	}) (httpapi.Page[alert.Event], error) {
		filter, err := in.subjects(ctx, bus.Alerts)
		if err != nil {
			return httpapi.Page[alert.Event]{}, err
		}
		return httpapi.Events[alert.Event](ctx, g.Bus, filter, in.Following)
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-firing-alerts",
		Pattern: "GET /v1/alerts/firing",
		Summary: "List the alerts that are firing",
		Roles:   roles,
	}, g.listFiring)
}

func (g *gateway) listFiring(ctx context.Context, in *struct {
	AccountFilter
	httpapi.Paging
}) (list Firing, err error) {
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
	list.Page, err = httpapi.Slice(in.Paging, firing)
	return list, err
}
