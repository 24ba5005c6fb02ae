package gateway

import (
	"context"
	"net/http"
	"time"

	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

func (g *gateway) statusRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "get-status",
		Pattern: "GET /v1/status",
		Summary: "Account for every record received",
	}, func(ctx context.Context, _ *struct{}) (status.Status, error) { return g.Status.Read(ctx) })
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-rejected",
		Pattern: "GET /v1/rejected",
		Summary: "List the records that were published to NATS and refused",
	}, func(ctx context.Context, in *struct{ httpapi.Following }) (httpapi.Page[submit.Rejection], error) {
		return httpapi.Events[submit.Rejection](ctx, g.Bus, bus.Rejected.Under(), in.Following)
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "replay-rejected",
		Pattern: "POST /v1/rejected/replay",
		Summary: "Try the refused records again",
		Effect:  httpapi.Resumable,
		Logged:  true,
		Timeout: 10 * time.Minute,
	}, func(ctx context.Context, _ *struct{}) (submit.Replayed, error) {
		return g.Submitter.ReplayRejected(ctx, bus.Rejected.Under())
	})
	g.router.HandleRaw(httpapi.Route{
		ID:      "get-backup",
		Pattern: "GET /v1/backup",
		Summary: "Download a backup",
		Logged:  true,
		Timeout: 24 * time.Hour,
	}, httpapi.Raw{}, func(w http.ResponseWriter, request *http.Request) error {
		w.Header().Set("Content-Type", "application/gzip")
		w.WriteHeader(http.StatusOK)
		if err := g.Backups.Write(request.Context(), w); err != nil {
			g.Log.Error("a backup failed", "error", err)
			panic(http.ErrAbortHandler) // the 200 is already sent, so break the connection
		}
		return nil
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-acts",
		Pattern: "GET /v1/acts",
		Summary: "List the administrative acts",
	}, func(ctx context.Context, in *struct{ httpapi.Following }) (httpapi.Page[httpapi.AuditEvent], error) {
		return httpapi.Events[httpapi.AuditEvent](ctx, g.Bus, bus.Admin.Under(), in.Following)
	})
}
