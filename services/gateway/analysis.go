package gateway

import (
	"cmp"
	"context"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// WhatIf is a catalog to try on stored usage.
type WhatIf struct {
	CatalogFile
	Account string `json:"account,omitempty" maxLength:"1024" doc:"The default is every account"`
	From    string `json:"from,omitempty" maxLength:"64" doc:"The default is each account's first usage"`
	To      string `json:"to,omitempty" maxLength:"64"`
}

// Simulation answers a WhatIf.
type Simulation struct {
	Accounts []invoicing.Comparison `json:"accounts"`
}

func (g *gateway) analysisRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID: "explain-line", Pattern: "GET /v1/accounts/{account}/invoices/{invoice}/lines/{line}",
		Summary: "Break an invoice's line down to its records", Roles: readers, Timeout: ratingTimeout,
	}, g.explain)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "audit-invoices",
		Pattern: "GET /v1/audit",
		Summary: "Rate issued invoices again from their records",
		Timeout: ratingTimeout,
	}, func(ctx context.Context, in *AccountFilter) (invoicing.Audit, error) {
		return g.Invoicing.NewSession(ctx).Audit(ctx, in.Account)
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "simulate-catalog",
		Pattern: "POST /v1/simulate",
		Summary: "Rate stored usage under another catalog",
		Effect:  httpapi.ReadOnly,
		Timeout: ratingTimeout,
	}, g.simulate)
	httpapi.Handle(g.router, httpapi.Route{
		ID: "recommend-limit", Pattern: "GET /v1/accounts/{account}/recommendation",
		Summary: "Find the limit that would have cost least", Roles: readers, Timeout: ratingTimeout,
	}, g.recommend)
}

func (g *gateway) explain(ctx context.Context, in *struct {
	InvoicePath
	Line string `path:"line" maxLength:"4096" doc:"Its place from 1, its name, or NAME:KIND or NAME:SCOPE"`
	httpapi.Range
	Records int `query:"records" default:"100" minimum:"0" maximum:"10000" doc:"How many records to list, of those in the range"`
	Offset  int `query:"offset" minimum:"0" doc:"How many records to skip"`
}) (invoicing.Explanation, error) {
	return g.Invoicing.NewSession(ctx).Explain(ctx, invoicing.Question{
		Account: in.Account, Invoice: in.Invoice, Line: in.Line, Offset: in.Offset, Limit: in.Records,
		Within: func(clock calendar.Clock) (timeline.Span, error) { return in.On(clock, timeline.Always) },
	})
}

func (g *gateway) simulate(ctx context.Context, in *struct{ Body WhatIf }) (Simulation, error) {
	next, err := g.Terms.Parse(ctx, cmp.Or(in.Body.Name, "catalog.yaml"), []byte(in.Body.YAML))
	if err != nil {
		return Simulation{}, err
	}
	within := httpapi.Range{From: in.Body.From, To: in.Body.To}
	accounts, err := g.Invoicing.NewSession(ctx).Simulate(ctx, next, in.Body.Account, within.On)
	return Simulation{accounts}, err
}

func (g *gateway) recommend(ctx context.Context, in *struct {
	AccountPath
	Resource  string `query:"resource" doc:"The default is the only one that has a limit"`
	Price     string `query:"price" required:"true" maxLength:"64" doc:"What a unit of limit costs for a cycle"`
	Increment string `query:"increment" default:"1" maxLength:"64" doc:"The size in which limits are sold"`
	httpapi.Range
}) (r rating.Recommendation, err error) {
	var q rating.Question
	q.UnitPrice, err = exact.ParseDecimal(in.Price)
	if err != nil {
		return r, errs.Invalid("price: %w", err)
	}
	q.Increment, err = exact.ParseDecimal(in.Increment)
	if err != nil {
		return r, errs.Invalid("increment: %w", err)
	}
	return g.Invoicing.NewSession(ctx).Recommend(ctx, in.Account, in.Resource, in.On, q)
}
