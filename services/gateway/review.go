package gateway

import (
	"context"
	"time"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/review"
)

// reviewTimeout allows for the meters to catch up with a large file.
const reviewTimeout = 5 * time.Minute

func (g *gateway) reviewRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "get-warnings",
		Pattern: "GET /v1/warnings",
		Summary: "Say what looks wrong with the stored usage",
		Timeout: reviewTimeout,
	}, func(ctx context.Context, _ *struct{}) (review.Review, error) {
		return g.Reviewer.Review(ctx, "", timeline.Always)
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "get-account-warnings",
		Pattern: "GET /v1/accounts/{account}/warnings",
		Summary: "Say what looks wrong with an account's usage, by default in the running cycle",
		Roles:   invoiceReaders,
		Timeout: reviewTimeout,
	}, g.getAccountWarnings)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "compare-usage",
		Pattern: "POST /v1/usage/compare",
		Summary: "Say which of some records are stored already, and store none",
		Effect:  httpapi.ReadOnly,
		Roles:   []auth.Role{auth.Agent},
		Timeout: reviewTimeout,
	}, func(ctx context.Context, in *struct{ Body review.UsageSample }) (review.UsageComparison, error) {
		return g.Reviewer.Compare(ctx, in.Body, auth.From(ctx).Cloud)
	})
}

func (g *gateway) getAccountWarnings(ctx context.Context, in *struct {
	AccountPath
	httpapi.Range
}) (review.Review, error) {
	r, err := g.read(ctx, in.Account)
	if err != nil {
		return review.Review{}, err
	}
	span, err := in.On(r.Account.Clock, r.cycleSoFar(g.Now().UnixMilli()))
	if err != nil {
		return review.Review{}, err
	}
	return g.Reviewer.Review(ctx, in.Account, span)
}
