package gateway

import (
	"cmp"
	"context"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/market/bookstore"
)

// MarketID is the {id} of an offer, a lease or a pledge.
type MarketID struct {
	ID string `path:"id" maxLength:"64"`
}

type marketRoutes struct {
	router *httpapi.Router
	store  *bookstore.Store
}

var (
	buyers  = []auth.Role{auth.Buyer}
	parties = []auth.Role{auth.Buyer, auth.Reader}
)

func (g *gateway) marketRoutes() {
	m := marketRoutes{g.router, g.Market}
	marketList(m, httpapi.Route{
		ID:      "list-offers",
		Pattern: "GET /v1/market/offers",
		Summary: "List the open offers",
		Roles:   buyers,
	}, m.store.Offers)
	marketList(m, httpapi.Route{
		ID:      "list-leases",
		Pattern: "GET /v1/market/leases",
		Summary: "List the leases that are not yet settled",
		Roles:   parties,
	}, m.store.Leases)
	marketList(m, httpapi.Route{
		ID:      "list-earnings",
		Pattern: "GET /v1/market/earnings",
		Summary: "List what accounts have earned and spent",
		Roles:   parties,
	}, m.store.Earnings)
	marketList(m, httpapi.Route{
		ID:      "list-supply",
		Pattern: "GET /v1/market/supply",
		Summary: "List what is estimated, pledged and lent",
		Roles:   []auth.Role{auth.Reader},
	}, m.store.Supply)
	m.events(httpapi.Route{
		ID:      "list-settlements",
		Pattern: "GET /v1/market/settlements",
		Summary: "List or follow the reports of settled leases",
		Roles:   parties,
	}, bookstore.Settlements)
	m.events(httpapi.Route{
		ID:      "list-market-events",
		Pattern: "GET /v1/market/events",
		Summary: "List or follow an account's market events",
		Roles:   parties,
	}, bookstore.Events)
	m.events(httpapi.Route{
		ID:      "list-offer-events",
		Pattern: "GET /v1/market/offers/events",
		Summary: "List or follow the events of public offers",
		Roles:   buyers,
	}, func(string) string { return bookstore.PublicOffers })
	httpapi.Handle(m.router, httpapi.Route{
		ID:      "get-lease",
		Pattern: "GET /v1/market/leases/{id}",
		Summary: "Show a lease, settled or not",
		Roles:   parties,
	}, func(ctx context.Context, in *struct {
		MarketID
		AccountFilter
	}) (book.Lease, error) {
		account, err := httpapi.Account(ctx, in.Account)
		if err != nil {
			return book.Lease{}, err
		}
		return m.store.Lease(ctx, account, in.ID)
	})
	m.orders()
	m.pledges()
}

func marketList[T any](
	m marketRoutes, route httpapi.Route, list func(ctx context.Context, account string) ([]T, error),
) {
	httpapi.Handle(m.router, route, func(ctx context.Context, in *struct {
		AccountFilter
		httpapi.Paging
	}) (page httpapi.Page[T], err error) {
		account, err := httpapi.Account(ctx, in.Account)
		if err != nil {
			return page, err
		}
		all, err := list(ctx, account)
		if err != nil {
			return page, err
		}
		return httpapi.Slice(in.Paging, all)
	})
}

func (m marketRoutes) events(route httpapi.Route, filter func(account string) string) {
	httpapi.Handle(m.router, route, func(ctx context.Context, in *struct {
		AccountFilter
		httpapi.Following
	}) (httpapi.Page[book.Event], error) {
		account, err := httpapi.Account(ctx, in.Account)
		if err != nil {
			return httpapi.Page[book.Event]{}, err
		}
		return httpapi.Events[book.Event](ctx, m.store.Bus, filter(account), in.Following)
	})
}

// placeOrder applies an order to the book, after restricting it to the token's account.
func placeOrder[O any](
	ctx context.Context, m marketRoutes, order book.Order, apply func(*book.Book, book.World, book.Order) (O, error),
) (answer O, err error) {
	order.Account, err = httpapi.Account(ctx, order.Account)
	if err != nil {
		return answer, err
	}
	return bookstore.Trade(ctx, m.store, func(b *book.Book, w book.World) (O, error) { return apply(b, w, order) })
}

func answerOffer[O any](
	m marketRoutes, verb, summary string, apply func(*book.Book, book.World, string, book.Order) (O, error),
) {
	httpapi.Handle(m.router, httpapi.Route{
		ID:      verb + "-offer",
		Pattern: "POST /v1/market/offers/{id}/" + verb,
		Summary: summary,
		Effect:  httpapi.Resumable,
		Roles:   buyers,
		Logged:  true,
	}, func(ctx context.Context, in *struct {
		MarketID
		Body book.Order
	}) (O, error) {
		return placeOrder(ctx, m, in.Body, func(b *book.Book, w book.World, order book.Order) (O, error) {
			order.Key = cmp.Or(order.Key, httpapi.RequestID(ctx))
			return apply(b, w, in.ID, order)
		})
	})
}

func (m marketRoutes) orders() {
	answerOffer(m, "accept", "Lease all or part of an offer", (*book.Book).Accept)
	answerOffer(m, "counter", "Bid another price for all or part of an offer", (*book.Book).Counter)
	answerOffer(
		m,
		"reject",
		"Turn an offer down",
		func(b *book.Book, w book.World, id string, order book.Order) (book.Offer, error) {
			return b.Reject(w, id, order.Account)
		},
	)
	httpapi.Handle(m.router, httpapi.Route{
		ID:      "request-capacity",
		Pattern: "POST /v1/market/requests",
		Summary: "Ask for an offer",
		Effect:  httpapi.Resumable,
		Roles:   buyers,
	}, func(ctx context.Context, in *struct{ Body book.Order }) (book.Outcome, error) {
		return placeOrder(ctx, m, in.Body, (*book.Book).Request)
	})
}

func (m marketRoutes) pledges() {
	httpapi.Handle(m.router, httpapi.Route{
		ID:      "make-pledge",
		Pattern: "POST /v1/market/pledges",
		Summary: "Pledge capacity outright",
		Logged:  true,
	}, func(ctx context.Context, in *struct{ Body book.Pledge }) (book.Pledge, error) {
		return bookstore.Trade(ctx, m.store, func(b *book.Book, w book.World) (book.Pledge, error) {
			return b.Pledge(w, in.Body)
		})
	})
	httpapi.Handle(m.router, httpapi.Route{
		ID:      "withdraw-pledge",
		Pattern: "DELETE /v1/market/pledges/{id}",
		Summary: "Withdraw what is not yet leased of a pledge",
		Logged:  true,
	}, func(ctx context.Context, in *MarketID) (book.Pledge, error) {
		return bookstore.Trade(ctx, m.store, func(b *book.Book, w book.World) (book.Pledge, error) {
			return b.Withdraw(in.ID, w.Now)
		})
	})
}
