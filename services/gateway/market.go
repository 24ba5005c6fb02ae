package gateway

import (
	"context"

	"github.com/headroom-metering/headroom/internal/access"
	"github.com/headroom-metering/headroom/internal/api"
	"github.com/headroom-metering/headroom/internal/brokerage"
	"github.com/headroom-metering/headroom/internal/exchange"
)

// MarketID is the {id} of an offer, a lease or a pledge.
type MarketID struct {
	ID string `path:"id" maxLength:"64"`
}

type marketRoutes struct {
	router *api.Router
	desk   *exchange.Desk
}

var (
	buyers  = []access.Role{access.Buyer}
	parties = []access.Role{access.Buyer, access.Reader}
)

func (g *gateway) marketRoutes() {
	m := marketRoutes{g.router, exchange.NewDesk(g.Backend)}
	marketList(m, api.Route{ID: "list-offers", Pattern: "GET /v1/market/offers", Summary: "List the open offers", Roles: buyers}, m.desk.Offers)
	marketList(m, api.Route{ID: "list-leases", Pattern: "GET /v1/market/leases", Summary: "List the leases that are not yet settled", Roles: parties}, m.desk.Leases)
	marketList(m, api.Route{ID: "list-earnings", Pattern: "GET /v1/market/earnings", Summary: "List what accounts have earned and spent", Roles: parties}, m.desk.Earnings)
	marketList(m, api.Route{ID: "list-supply", Pattern: "GET /v1/market/supply", Summary: "List what is estimated, pledged and lent", Roles: []access.Role{access.Reader}}, m.desk.Supply)
	m.events(api.Route{ID: "list-settlements", Pattern: "GET /v1/market/settlements", Summary: "List or follow the reports of settled leases", Roles: parties}, exchange.Settlements)
	m.events(api.Route{ID: "list-market-events", Pattern: "GET /v1/market/events", Summary: "List or follow an account's market events", Roles: parties}, exchange.Events)
	m.events(api.Route{ID: "list-offer-events", Pattern: "GET /v1/market/offers/events", Summary: "List or follow the events of public offers", Roles: buyers},
		func(string) string { return exchange.PublicOffers })
	api.Handle(m.router, api.Route{ID: "get-lease", Pattern: "GET /v1/market/leases/{id}", Summary: "Show a lease, settled or not", Roles: parties},
		func(ctx context.Context, in *struct {
			MarketID
			AccountFilter
		},
		) (brokerage.Lease, error) {
			account, err := api.Account(ctx, in.Account)
			if err != nil {
				return brokerage.Lease{}, err
			}
			return m.desk.Lease(ctx, account, in.ID)
		})
	m.orders()
	m.pledges()
}

func marketList[T any](m marketRoutes, route api.Route, list func(ctx context.Context, account string) ([]T, error)) {
	api.Handle(m.router, route, func(ctx context.Context, in *struct {
		AccountFilter
		api.Paging
	},
	) (page api.Page[T], err error) {
		account, err := api.Account(ctx, in.Account)
		if err != nil {
			return page, err
		}
		all, err := list(ctx, account)
		if err != nil {
			return page, err
		}
		return api.Slice(in.Paging, all)
	})
}

func (m marketRoutes) events(route api.Route, filter func(account string) string) {
	api.Handle(m.router, route, func(ctx context.Context, in *struct {
		AccountFilter
		api.Following
	},
	) (api.Page[brokerage.Event], error) {
		account, err := api.Account(ctx, in.Account)
		if err != nil {
			return api.Page[brokerage.Event]{}, err
		}
		return api.Events[brokerage.Event](ctx, m.desk.Bus, filter(account), in.Following)
	})
}

// placeOrder holds an order to the token's account.
func placeOrder[O any](ctx context.Context, m marketRoutes, order brokerage.Order, act func(*brokerage.Book, brokerage.World, brokerage.Order) (O, error)) (answer O, err error) {
	if order.Account, err = api.Account(ctx, order.Account); err != nil {
		return answer, err
	}
	return exchange.Trade(ctx, m.desk, func(book *brokerage.Book, w brokerage.World) (O, error) { return act(book, w, order) })
}

func answerOffer[O any](m marketRoutes, verb, summary string, act func(*brokerage.Book, brokerage.World, string, brokerage.Order) (O, error)) {
	api.Handle(m.router, api.Route{ID: verb + "-offer", Pattern: "POST /v1/market/offers/{id}/" + verb, Summary: summary, Roles: buyers, Logged: true},
		func(ctx context.Context, in *struct {
			MarketID
			Body brokerage.Order
		},
		) (O, error) {
			return placeOrder(ctx, m, in.Body, func(book *brokerage.Book, w brokerage.World, order brokerage.Order) (O, error) {
				return act(book, w, in.ID, order)
			})
		})
}

func (m marketRoutes) orders() {
	answerOffer(m, "accept", "Lease all or part of an offer", (*brokerage.Book).Accept)
	answerOffer(m, "counter", "Bid another price for all or part of an offer", (*brokerage.Book).Counter)
	answerOffer(m, "reject", "Turn an offer down", func(book *brokerage.Book, w brokerage.World, id string, order brokerage.Order) (brokerage.Offer, error) {
		return book.Reject(w, id, order.Account)
	})
	api.Handle(m.router, api.Route{ID: "request-capacity", Pattern: "POST /v1/market/requests", Summary: "Ask for an offer", Roles: buyers},
		func(ctx context.Context, in *struct{ Body brokerage.Order }) (brokerage.Outcome, error) {
			return placeOrder(ctx, m, in.Body, (*brokerage.Book).Request)
		})
}

func (m marketRoutes) pledges() {
	api.Handle(m.router, api.Route{ID: "make-pledge", Pattern: "POST /v1/market/pledges", Summary: "Pledge capacity outright", Logged: true},
		func(ctx context.Context, in *struct{ Body brokerage.Pledge }) (brokerage.Pledge, error) {
			return exchange.Trade(ctx, m.desk, func(book *brokerage.Book, w brokerage.World) (brokerage.Pledge, error) {
				return book.Pledge(w, in.Body)
			})
		})
	api.Handle(m.router, api.Route{ID: "withdraw-pledge", Pattern: "DELETE /v1/market/pledges/{id}", Summary: "Withdraw what is not yet leased of a pledge", Logged: true},
		func(ctx context.Context, in *MarketID) (brokerage.Pledge, error) {
			return exchange.Trade(ctx, m.desk, func(book *brokerage.Book, w brokerage.World) (brokerage.Pledge, error) {
				return book.Withdraw(in.ID, w.Now)
			})
		})
}
