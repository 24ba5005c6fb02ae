package gateway

import (
	"context"
	"net/http"
	"time"

	"github.com/headroom-metering/headroom/internal/access"
	"github.com/headroom-metering/headroom/internal/api"
)

// TokenRequest asks for a token.
type TokenRequest struct {
	Name    string      `json:"name" minLength:"1" maxLength:"200"`
	Role    access.Role `json:"role" enum:"admin,agent,reader,alerts,invoices,buyer,monitor"`
	Cloud   string      `json:"cloud,omitempty" maxLength:"1024" doc:"For an agent"`
	Account string      `json:"account,omitempty" maxLength:"1024" doc:"For a reader or a buyer"`
	Expires time.Time   `json:"expires,omitzero"`
}

// IssuedToken is a new token, shown this once.
type IssuedToken struct {
	access.Grant
	Token string `json:"token"`
}

func (g *gateway) tokenRoutes() {
	tokens := g.router.Tokens
	api.Handle(g.router, api.Route{ID: "create-token", Pattern: "POST /v1/tokens", Summary: "Make a token", Logged: true, Status: http.StatusCreated},
		func(ctx context.Context, in *struct{ Body TokenRequest }) (IssuedToken, error) {
			asked := in.Body
			token, grant, err := tokens.Issue(ctx, access.Grant{Name: asked.Name, Role: asked.Role, Cloud: asked.Cloud, Account: asked.Account, Expires: asked.Expires})
			return IssuedToken{grant, token}, err
		})
	api.Handle(g.router, api.Route{ID: "list-tokens", Pattern: "GET /v1/tokens", Summary: "List the tokens, without their secrets"},
		func(ctx context.Context, in *struct{ api.Paging }) (api.Page[access.Grant], error) {
			grants, err := tokens.List(ctx)
			if err != nil {
				return api.Page[access.Grant]{}, err
			}
			return api.Slice(in.Paging, grants)
		})
	api.Handle(g.router, api.Route{ID: "revoke-token", Pattern: "DELETE /v1/tokens/{id}", Summary: "Revoke a token, and drop its connections", Logged: true},
		func(ctx context.Context, in *struct {
			ID string `path:"id" maxLength:"64"`
		},
		) (access.Grant, error) {
			return tokens.Revoke(ctx, in.ID)
		})
	api.Handle(g.router, api.Route{ID: "get-own-token", Pattern: "GET /v1/whoami", Summary: "Read what the caller's token allows", Roles: access.Roles},
		func(ctx context.Context, _ *struct{}) (access.Grant, error) { return access.From(ctx), nil })
}
