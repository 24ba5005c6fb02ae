package gateway

import (
	"cmp"
	"context"
	"net/http"

	"github.com/headroom-metering/headroom/internal/access"
	"github.com/headroom-metering/headroom/internal/api"
	"github.com/headroom-metering/headroom/internal/backend"
	"github.com/headroom-metering/headroom/internal/catalog"
	"github.com/headroom-metering/headroom/internal/images"
)

// CatalogFile is a catalog to apply.
type CatalogFile struct {
	Name string `json:"name,omitempty" maxLength:"1024" doc:"What errors call the file"`
	YAML string `json:"yaml"`
}

// Applied answers a catalog that was accepted.
type Applied struct {
	backend.CatalogVersion
	// Changed is false if the file already was the present version.
	Changed bool `json:"changed"`
}

// CatalogText is a version of the catalog with its file.
type CatalogText struct {
	backend.CatalogVersion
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
	api.Handle(g.router, api.Route{ID: "apply-catalog", Pattern: "PUT /v1/catalog", Summary: "Apply a new version of the catalog", Logged: true}, g.applyCatalog)
	api.Handle(g.router, api.Route{ID: "get-catalog", Pattern: "GET /v1/catalog", Summary: "Read a version of the catalog"}, g.getCatalog)
	api.Handle(g.router, api.Route{ID: "list-catalog-versions", Pattern: "GET /v1/catalog/versions", Summary: "List the catalog's versions"},
		func(ctx context.Context, in *struct{ api.Paging }) (api.Page[backend.CatalogVersion], error) {
			return api.Fetch(in.Paging, func(offset, _ int) ([]backend.CatalogVersion, error) {
				versions, err := g.CatalogVersions(ctx)
				return versions[min(offset, len(versions)):], err
			})
		})
	api.Handle(g.router, api.Route{ID: "list-resources", Pattern: "GET /v1/resources", Summary: "List the catalog's resources", Roles: access.Roles}, g.listResources)
	g.router.HandleRaw(api.Route{ID: "get-catalog-schema", Pattern: "GET /v1/catalog/schema.json", Summary: "Read the catalog's JSON Schema", Public: true},
		api.Raw{}, func(w http.ResponseWriter, _ *http.Request) error {
			w.Header().Set("Content-Type", "application/schema+json")
			_, _ = w.Write([]byte(catalog.Schema)) // the caller has gone
			return nil
		})
}

func (g *gateway) applyCatalog(ctx context.Context, in *struct{ Body CatalogFile }) (Applied, error) {
	name, source := cmp.Or(in.Body.Name, "catalog.yaml"), []byte(in.Body.YAML)
	if err := images.CheckCatalog(ctx, g.Backend, name, source); err != nil {
		return Applied{}, err
	}
	version, changed, err := g.Apply(ctx, name, source, access.From(ctx).Who())
	return Applied{version, changed}, err
}

func (g *gateway) getCatalog(ctx context.Context, in *struct {
	Version int `query:"version" minimum:"0" doc:"The default is the present one"`
},
) (CatalogText, error) {
	terms, err := g.Refresh(ctx)
	if err != nil {
		return CatalogText{}, err
	}
	version, source, err := g.CatalogSource(ctx, cmp.Or(in.Version, terms.Version))
	return CatalogText{version, string(source)}, err
}

func (g *gateway) listResources(ctx context.Context, in *struct{ api.Paging }) (api.Page[Resource], error) {
	terms, err := g.Refresh(ctx)
	if err != nil {
		return api.Page[Resource]{}, err
	}
	var resources []Resource
	for _, name := range terms.Catalog.ResourceNames() {
		resource := terms.Catalog.Resources[name]
		resources = append(resources, Resource{name, resource.Kind, resource.Unit, resource.HoldMs})
	}
	return api.Slice(in.Paging, resources)
}
