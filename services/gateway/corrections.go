package gateway

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"time"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// CorrectionRequest withdraws stored records.
type CorrectionRequest struct {
	Kind string `json:"kind" enum:"void,amend,restate" doc:"After restate, send the new records to /v1/corrections/{id}/usage"`
	corrections.Target
	Reason string    `json:"reason" maxLength:"2000"`
	Set    Amendment `json:"set,omitzero"`
	Atomic bool      `json:"atomic,omitempty" doc:"A restatement then changes nothing until /v1/corrections/{id}/commit"`
}

// Amendment is what changes in an amended record. Absent fields stay.
type Amendment struct {
	Quantity   string            `json:"quantity,omitempty"`
	Unit       string            `json:"unit,omitempty" doc:"The unit of quantity, if not the resource's own"`
	Time       time.Time         `json:"time,omitzero"`
	End        time.Time         `json:"end,omitzero"`
	User       *string           `json:"user,omitempty"`
	Attributes map[string]string `json:"attributes,omitempty"`
}

func (a Amendment) empty() bool {
	return a.Quantity == "" && a.Time.IsZero() && a.End.IsZero() && a.User == nil && len(a.Attributes) == 0
}

func (a Amendment) apply(record *usage.Document) {
	if a.Quantity != "" {
		record.Quantity = a.Quantity
		record.Unit = a.Unit
	}
	if !a.Time.IsZero() {
		record.Time = a.Time
	}
	if !a.End.IsZero() {
		record.End = a.End
	}
	if a.User != nil {
		record.User = *a.User
	}
	if record.Attributes == nil {
		record.Attributes = map[string]string{}
	}
	maps.Copy(record.Attributes, a.Attributes)
}

// correctionTimeout allows for checking a restatement of many records.
const correctionTimeout = 10 * time.Minute

// CommitRequest names a staged restatement.
type CommitRequest struct {
	ID   string `path:"id" maxLength:"64"`
	Body *corrections.CommitOptions
}

func (g *gateway) correctionRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "correct-usage",
		Pattern: "POST /v1/corrections",
		Summary: "Void or amend records, or begin a restatement",
		Logged:  true,
		Status:  http.StatusCreated,
		Timeout: correctionTimeout,
	}, func(ctx context.Context, in *struct{ Body CorrectionRequest }) (corrections.Correction, error) {
		asked := in.Body
		if (asked.Kind == corrections.Amend) == asked.Set.empty() {
			return corrections.Correction{}, errs.Invalid(
				"an amendment needs something to set, and no other correction takes it")
		}
		return g.Corrections.Correct(ctx, corrections.Correction{
			Kind:   asked.Kind,
			Target: asked.Target,
			Reason: asked.Reason,
			Atomic: asked.Atomic,
			By:     auth.From(ctx).Who(),
		}, asked.Set.apply)
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-corrections",
		Pattern: "GET /v1/corrections",
		Summary: "List the corrections",
	}, func(ctx context.Context, in *struct{ httpapi.Following }) (httpapi.Page[corrections.Correction], error) {
		return httpapi.Events[corrections.Correction](ctx, g.Bus, bus.CorrectionKey.Under(), in.Following)
	})
	g.router.HandleRaw(httpapi.Route{
		ID:      "restate-usage",
		Pattern: "POST /v1/corrections/{id}/usage",
		Summary: "Store the records of a restatement",
		Effect:  httpapi.Resumable,
	}, usageBody, g.uploadRestatement)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "commit-restatement",
		Pattern: "POST /v1/corrections/{id}/commit",
		Summary: "Replace a range with the records of an atomic restatement, in one step",
		Effect:  httpapi.Resumable,
		Logged:  true,
		Timeout: correctionTimeout,
	}, func(ctx context.Context, in *CommitRequest) (corrections.Correction, error) {
		return g.Corrections.Commit(ctx, in.ID, *cmp.Or(in.Body, &corrections.CommitOptions{}))
	})
}

func (g *gateway) uploadRestatement(w http.ResponseWriter, request *http.Request) error {
	return g.intake.receive(w, request, func(d *upload) error {
		var receipt Receipt
		send := func(to corrections.Upload) (stored, refused int, err error) {
			receipt, err = storeUsage(request, d, to.Admit)
			return receipt.Accepted, len(receipt.Rejected), err
		}
		if err := g.Corrections.Upload(request.Context(), request.PathValue("id"), d.Submission, send); err != nil {
			return err
		}
		receipt.write(w)
		return nil
	})
}
