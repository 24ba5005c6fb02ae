package gateway

import (
	"context"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/doctor"
)

// FinishRequest ends a repair.
type FinishRequest struct {
	Force bool `json:"force,omitempty" doc:"Finishes even if invoices come to less than was billed, and so are refunded"`
}

// examinationTimeout allows for counting every record.
const examinationTimeout = 30 * time.Minute

func (g *gateway) healthRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "examine-deployment",
		Pattern: "GET /v1/doctor",
		Summary: "Check the stores against each other, and the servers' settings",
		Timeout: examinationTimeout,
	}, func(ctx context.Context, _ *struct{}) (doctor.Diagnosis, error) { return g.Doctor.Examine(ctx), nil })
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "finish-repair",
		Pattern: "POST /v1/repair/finish",
		Summary: "Audit the invoices after a repair, and let billing go on",
		Effect:  httpapi.Resumable,
		Logged:  true,
		Timeout: ratingTimeout,
	}, func(ctx context.Context, in *struct{ Body *FinishRequest }) (invoicing.Audit, error) {
		return g.Invoicing.FinishRepair(ctx, in.Body != nil && in.Body.Force)
	})
}
