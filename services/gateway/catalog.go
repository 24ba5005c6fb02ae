package gateway

import (
	"cmp"
	"context"
	"net/http"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// CatalogFile is a catalog to apply.
type CatalogFile struct {
	Name string `json:"name,omitempty" maxLength:"1024" doc:"What errors call the file"`
	YAML string `json:"yaml"`
}

func (f CatalogFile) name() string { return cmp.Or(f.Name, "catalog.yaml") }

// Applied answers a catalog that was accepted.
type Applied struct {
	terms.CatalogVersion
	// Changed is false if the file already was the present version.
	Changed bool `json:"changed"`
	// DryRun is set if nothing was applied. The version is then the one that the file would become.
	DryRun bool `json:"dry_run,omitempty"`
	// Effects is what the edit does to issued invoices and to credits. Without DryRun it has only the warnings.
	Effects []invoicing.Effect `json:"effects,omitempty"`
}

// CatalogText is a version of the catalog with its file.
type CatalogText struct {
	terms.CatalogVersion
	YAML string `json:"yaml"`
}

// Resource is what a sender needs to know of a resource.
type Resource struct {
	Name   string       `json:"name"`
	Kind   catalog.Kind `json:"kind" enum:"level,amount,counter,work"`
	Unit   string       `json:"unit"`
	HoldMs int64        `json:"hold_ms,omitempty"`
}

func (g *gateway) catalogRoutes() {
	httpapi.HandleTagged(g.router, httpapi.Route{
		ID:      "apply-catalog",
		Pattern: "PUT /v1/catalog",
		Summary: "Apply a new version of the catalog",
		Logged:  true,
		Timeout: ratingTimeout,
	}, g.applyCatalog)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "preview-catalog",
		Pattern: "POST /v1/catalog/preview",
		Summary: "Say what a catalog would do to issued invoices and credits, without applying it",
		Effect:  httpapi.ReadOnly,
		Timeout: ratingTimeout,
	}, g.previewCatalog)
	httpapi.HandleTagged(g.router, httpapi.Route{
		ID:      "get-catalog",
		Pattern: "GET /v1/catalog",
		Summary: "Read a version of the catalog",
	}, g.getCatalog)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-catalog-versions",
		Pattern: "GET /v1/catalog/versions",
		Summary: "List the catalog's versions",
	}, func(ctx context.Context, in *struct{ httpapi.Paging }) (httpapi.Page[terms.CatalogVersion], error) {
		return httpapi.Fetch(in.Paging, func(offset, _ int) ([]terms.CatalogVersion, error) {
			versions, err := g.Terms.CatalogVersions(ctx)
			return versions[min(offset, len(versions)):], err
		})
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-resources",
		Pattern: "GET /v1/resources",
		Summary: "List the catalog's resources",
		Roles:   auth.Roles,
	}, g.listResources)
	g.router.HandleRaw(httpapi.Route{
		ID:      "get-catalog-schema",
		Pattern: "GET /v1/catalog/schema.json",
		Summary: "Read the catalog's JSON Schema",
		Public:  true,
	}, httpapi.Raw{}, func(w http.ResponseWriter, _ *http.Request) error {
		w.Header().Set("Content-Type", "application/schema+json")
		_, _ = w.Write([]byte(catalog.Schema)) // it fails only if the caller has disconnected
		return nil
	})
}

func (g *gateway) propose(ctx context.Context, file CatalogFile) (*terms.Proposal, error) {
	if err := g.Images.CheckCatalog(ctx, file.name(), []byte(file.YAML)); err != nil {
		return nil, err
	}
	return g.Terms.Propose(ctx, file.name(), []byte(file.YAML))
}

func (g *gateway) applyCatalog(ctx context.Context, in *struct {
	httpapi.Preconditions
	Body CatalogFile
}) (*httpapi.Tagged[Applied], error) {
	check := func(present int) error { return in.Check("the catalog", present) }
	proposal, err := g.propose(ctx, in.Body)
	if err != nil {
		// A file that was edited from an older version may well have problems for that reason.
		return nil, cmp.Or(check(g.Terms.Current().Version), err)
	}
	warnings := g.Invoicing.Warnings(ctx, proposal)
	version, changed, err := g.Terms.ApplyIf(ctx, in.Body.name(), []byte(in.Body.YAML), auth.From(ctx).Who(), check)
	return httpapi.Tag(version.Version, Applied{CatalogVersion: version, Changed: changed, Effects: warnings}), err
}

// previewCatalog has a route of its own, because an older server would ignore a parameter and apply the file.
func (g *gateway) previewCatalog(ctx context.Context, in *struct{ Body CatalogFile }) (Applied, error) {
	proposal, err := g.propose(ctx, in.Body)
	if err != nil {
		return Applied{}, err
	}
	effects, err := g.Invoicing.NewSession(ctx).Preview(ctx, proposal)
	return Applied{
		CatalogVersion: proposal.CatalogVersion,
		Changed:        proposal.Changed,
		DryRun:         true,
		Effects:        effects,
	}, err
}

func (g *gateway) getCatalog(ctx context.Context, in *struct {
	Version int `query:"version" minimum:"0" doc:"The default is the present one"`
}) (*httpapi.Tagged[CatalogText], error) {
	terms, err := g.Terms.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	version, source, err := g.Terms.CatalogSource(ctx, cmp.Or(in.Version, terms.Version))
	return httpapi.Tag(version.Version, CatalogText{version, string(source)}), err
}

func (g *gateway) listResources(ctx context.Context, in *struct{ httpapi.Paging }) (httpapi.Page[Resource], error) {
	terms, err := g.Terms.Refresh(ctx)
	if err != nil {
		return httpapi.Page[Resource]{}, err
	}
	var resources []Resource
	for _, name := range terms.Catalog.ResourceNames() {
		resource := terms.Catalog.Resources[name]
		resources = append(resources, Resource{name, resource.Kind, resource.Unit, resource.HoldMs})
	}
	return httpapi.Slice(in.Paging, resources)
}
