package gateway

import (
	"context"
	"net/http"
	"time"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/httpapi"
)

// TokenRequest asks for a token.
type TokenRequest struct {
	Name    string    `json:"name" minLength:"1" maxLength:"200"`
	Role    auth.Role `json:"role" enum:"admin,agent,reader,alerts,invoices,buyer,monitor"`
	Cloud   string    `json:"cloud,omitempty" maxLength:"1024" doc:"For an agent"`
	Account string    `json:"account,omitempty" maxLength:"1024" doc:"For a reader or a buyer"`
	Expires time.Time `json:"expires,omitzero"`
}

// IssuedToken is a new token, shown this once.
type IssuedToken struct {
	auth.Grant
	Token string `json:"token"`
}

func (g *gateway) tokenRoutes() {
	tokens := g.router.Tokens
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "create-token",
		Pattern: "POST /v1/tokens",
		Summary: "Make a token",
		Logged:  true,
		Status:  http.StatusCreated,
	}, func(ctx context.Context, in *struct{ Body TokenRequest }) (IssuedToken, error) {
		asked := in.Body
		token, grant, err := tokens.Issue(ctx, auth.Grant{
			Name:    asked.Name,
			Role:    asked.Role,
			Cloud:   asked.Cloud,
			Account: asked.Account,
			Expires: asked.Expires,
		})
		return IssuedToken{grant, token}, err
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-tokens",
		Pattern: "GET /v1/tokens",
		Summary: "List the tokens, without their secrets",
	}, func(ctx context.Context, in *struct{ httpapi.Paging }) (httpapi.Page[auth.Grant], error) {
		grants, err := tokens.List(ctx)
		if err != nil {
			return httpapi.Page[auth.Grant]{}, err
		}
		return httpapi.Slice(in.Paging, grants)
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "revoke-token",
		Pattern: "DELETE /v1/tokens/{id}",
		Summary: "Revoke a token, and drop its connections",
		Logged:  true,
	}, func(ctx context.Context, in *struct {
		ID string `path:"id" maxLength:"64"`
	}) (auth.Grant, error) {
		return tokens.Revoke(ctx, in.ID)
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "get-own-token",
		Pattern: "GET /v1/whoami",
		Summary: "Read what the caller's token allows",
		Roles:   auth.Roles,
	}, func(ctx context.Context, _ *struct{}) (auth.Grant, error) { return auth.From(ctx), nil })
}
