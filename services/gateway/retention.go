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

// PruneManyRequest is PruneRequest for several accounts.
type PruneManyRequest struct {
	PruneRequest
	Accounts []string `json:"accounts" minItems:"1" maxItems:"100000"`
}

// Prunings answers a PruneManyRequest.
type Prunings struct {
	Accounts []invoicing.Pruning `json:"accounts"`
}

func (g *gateway) retentionRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "prune-accounts",
		Pattern: "POST /v1/prune",
		Summary: "Prune several accounts, which rewrites each month once for them all",
		Effect:  httpapi.Resumable,
		Logged:  true,
		Timeout: 24 * time.Hour,
	}, func(ctx context.Context, in *struct{ Body PruneManyRequest }) (Prunings, error) {
		retentionMs, err := invoicing.ParseRetention(in.Body.Retention)
		if err != nil {
			return Prunings{}, err
		}
		prunings, err := g.Invoicing.PruneAll(ctx, in.Body.Accounts, retentionMs)
		return Prunings{prunings}, err
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "prune-records",
		Pattern: "POST /v1/accounts/{account}/prune",
		Summary: "Make old invoices final, and delete their records",
		Effect:  httpapi.Resumable,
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
