package gateway

import (
	"context"
	"net/http"
	"slices"

	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/outbox"
)

func (g *gateway) deliveryRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-deliveries",
		Pattern: "GET /v1/deliveries",
		Summary: "List the notifier's recent deliveries, newest first",
	}, func(ctx context.Context, in *struct {
		Receiver string       `query:"receiver" maxLength:"1024"`
		State    outbox.State `query:"state" enum:"retrying,delivered,failed,queued"`
		httpapi.Paging
	}) (httpapi.Page[outbox.Delivery], error) {
		deliveries, err := outbox.List(ctx, g.Bus, in.Receiver)
		if err != nil {
			return httpapi.Page[outbox.Delivery]{}, err
		}
		otherState := func(d outbox.Delivery) bool { return in.State != "" && d.State != in.State }
		return httpapi.Slice(in.Paging, slices.DeleteFunc(deliveries, otherState))
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "resend-delivery",
		Pattern: "POST /v1/deliveries/{id}/resend",
		Summary: "Send a delivery again",
		Effect:  httpapi.Resumable,
		Logged:  true,
		Status:  http.StatusAccepted,
	}, func(ctx context.Context, in *struct {
		ID string `path:"id" maxLength:"64"`
	}) (outbox.Delivery, error) {
		return outbox.Resend(ctx, g.Bus, in.ID)
	})
}
