package gateway

import (
	"context"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/httpapi"
)

// PruneRequest asks for an account's old records to be deleted.
type PruneRequest struct {
	Retention string `json:"retention" doc:"How long after their invoice records are kept, such as 400d"`
}

func (g *gateway) retentionRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "prune-records",
		Pattern: "POST /v1/accounts/{account}/prune",
		Summary: "Make old invoices final, and delete their records",
		Logged:  true,
		Timeout: time.Hour,
	}, func(ctx context.Context, in *struct {
		AccountPath
		Body PruneRequest
	}) (invoicing.Pruning, error) {
		retentionMs, err := invoicing.ParseRetention(in.Body.Retention)
		if err != nil {
			return invoicing.Pruning{}, err
		}
		return g.Invoicing.Prune(ctx, in.Account, retentionMs)
	})
}
