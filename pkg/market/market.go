// Package market buys capacity on a Headroom server's market.
//
// A call is retried while the server is unreachable or busy, until its context ends. That
// is safe, because every order that can create a lease carries an idempotency key.
package market

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/headroom-metering/headroom/pkg/api"
	"github.com/headroom-metering/headroom/pkg/client"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

// Client acts for the account of a buyer's token. It is safe for concurrent use.
// A refusal is a *client.StatusError.
type Client struct {
	// URL is the server, such as "http://127.0.0.1:8080".
	URL   string
	Token string
	// HTTPClient makes the requests. Default: one that allows each a minute.
	HTTPClient *http.Client
}

// Gone reports whether an order failed because its offer was no longer there, or had too little left.
func Gone(err error) bool {
	refusal, refused := errors.AsType[*client.StatusError](err)
	return refused && (refusal.Code == http.StatusNotFound || refusal.Code == http.StatusConflict)
}

// Offers returns the offers that the buyer may take, earliest first.
func (c Client) Offers(ctx context.Context) (offers []*headroomv1.MarketOffer, err error) {
	for cursor := "0"; cursor != ""; {
		var page []*headroomv1.MarketOffer
		page, cursor, err = list(ctx, c, "/offers", url.Values{"limit": {"1000"}, "cursor": {cursor}},
			func() *headroomv1.MarketOffer { return new(headroomv1.MarketOffer) })
		if err != nil {
			return nil, err
		}
		offers = append(offers, page...)
	}
	return offers, nil
}

// Events returns the buyer's own events after a cursor ("" for the start), and the cursor
// to pass next. If there are none yet it waits up to 25 seconds, and may then return none.
func (c Client) Events(ctx context.Context, cursor string) ([]*headroomv1.MarketEvent, string, error) {
	return list(ctx, c, "/events", url.Values{"wait": {"25"}, "cursor": {cursor}},
		func() *headroomv1.MarketEvent { return new(headroomv1.MarketEvent) })
}

// Request asks for an offer. The outcome has one, or else the shortfalls.
func (c Client) Request(ctx context.Context, order *headroomv1.MarketOrder) (*headroomv1.MarketOutcome, error) {
	return call(ctx, c, http.MethodPost, "/requests", order, new(headroomv1.MarketOutcome))
}

// Accept leases the part of an offer that an order names, or with a nil order all of it.
func (c Client) Accept(
	ctx context.Context, offer string, order *headroomv1.MarketOrder,
) (*headroomv1.MarketLease, error) {
	outcome, err := call(ctx, c, http.MethodPost, api.Path("/offers/{}/accept", offer), keyed(order),
		new(headroomv1.MarketOutcome))
	return outcome.GetLease(), err
}

// Counter bids an order's price. The outcome has a lease, or else an offer at the lowest price.
func (c Client) Counter(
	ctx context.Context, offer string, order *headroomv1.MarketOrder,
) (*headroomv1.MarketOutcome, error) {
	return call(ctx, c, http.MethodPost, api.Path("/offers/{}/counter", offer), keyed(order),
		new(headroomv1.MarketOutcome))
}

// Reject turns an offer down.
func (c Client) Reject(ctx context.Context, offer string) error {
	_, err := call(ctx, c, http.MethodPost, api.Path("/offers/{}/reject", offer), nil,
		new(headroomv1.MarketOffer))
	return err
}

// Lease returns one of the buyer's leases, settled or not.
func (c Client) Lease(ctx context.Context, id string) (*headroomv1.MarketLease, error) {
	return call(ctx, c, http.MethodGet, api.Path("/leases/{}", id), nil, new(headroomv1.MarketLease))
}

// keyed returns a copy of order that has an idempotency key.
func keyed(order *headroomv1.MarketOrder) *headroomv1.MarketOrder {
	order = proto.CloneOf(cmp.Or(order, &headroomv1.MarketOrder{}))
	order.Key = cmp.Or(order.GetKey(), rand.Text())
	return order
}

// lenient lets a newer server add fields.
var lenient = protojson.UnmarshalOptions{DiscardUnknown: true}

func call[M proto.Message](
	ctx context.Context, c Client, method, path string, order *headroomv1.MarketOrder, answer M,
) (M, error) {
	request := api.Request{Method: method, Path: "/v1/market" + path}
	if method == http.MethodPost {
		data, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(cmp.Or(order, &headroomv1.MarketOrder{}))
		if err != nil {
			return answer, fmt.Errorf("encode the request: %w", err)
		}
		request.Body = api.Body{ContentType: "application/json", Data: data}
	}
	body, err := c.send(ctx, request)
	if err != nil {
		return answer, err
	}
	if err := lenient.Unmarshal(body, answer); err != nil {
		return answer, fmt.Errorf("read the answer: %w", err)
	}
	return answer, nil
}

func list[M proto.Message](
	ctx context.Context, c Client, path string, query url.Values, empty func() M,
) (items []M, next string, err error) {
	body, err := c.send(ctx, api.Request{Method: http.MethodGet, Path: "/v1/market" + path, Query: query})
	if err != nil {
		return nil, "", err
	}
	var page struct {
		Items []json.RawMessage `json:"items"`
		Next  string            `json:"next"`
	}
	if err := json.Unmarshal(body, &page); err != nil {
		return nil, "", fmt.Errorf("read the answer: %w", err)
	}
	for _, encoded := range page.Items {
		item := empty()
		if err := lenient.Unmarshal(encoded, item); err != nil {
			return nil, "", fmt.Errorf("read the answer: %w", err)
		}
		items = append(items, item)
	}
	return items, page.Next, nil
}

// send returns an answer as it came, because this package's types are read by protojson.
func (c Client) send(ctx context.Context, request api.Request) ([]byte, error) {
	server, err := api.New(api.Options{
		URL:        c.URL,
		Token:      c.Token,
		HTTPClient: cmp.Or(c.HTTPClient, &http.Client{Timeout: time.Minute}),
		RetryFor:   api.RetryForever,
	})
	if err != nil {
		return nil, err
	}
	request.Repeatable = true
	response, err := server.Do(ctx, request)
	if refusal, answered := errors.AsType[*api.Error](err); answered {
		err = &client.StatusError{Code: refusal.Status, Detail: refusal.Detail}
		if ctx.Err() != nil {
			err = errors.Join(ctx.Err(), err)
		}
		return nil, err
	}
	if err != nil {
		return nil, fmt.Errorf("ask the market: %w", err)
	}
	return response.Body, nil
}
