// Package market buys capacity on a Headroom server's market.
//
// A call is retried while the server is unreachable or busy, until its context ends. That
// is safe, because every order that can create a lease carries an idempotency key.
package market

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v4"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/headroom-metering/headroom/pkg/client"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

const maxAnswerBytes = 64 << 20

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
		page, cursor, err = list(ctx, c, "/offers?limit=1000&cursor="+url.QueryEscape(cursor),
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
	return list(ctx, c, "/events?wait=25&cursor="+url.QueryEscape(cursor), func() *headroomv1.MarketEvent {
		return new(headroomv1.MarketEvent)
	})
}

// Request asks for an offer. The outcome has one, or else the shortfalls.
func (c Client) Request(ctx context.Context, order *headroomv1.MarketOrder) (*headroomv1.MarketOutcome, error) {
	return call(ctx, c, http.MethodPost, "/requests", order, new(headroomv1.MarketOutcome))
}

// Accept leases the part of an offer that an order names, or with a nil order all of it.
func (c Client) Accept(
	ctx context.Context, offer string, order *headroomv1.MarketOrder,
) (*headroomv1.MarketLease, error) {
	outcome, err := call(ctx, c, http.MethodPost, "/offers/"+url.PathEscape(offer)+"/accept", keyed(order),
		new(headroomv1.MarketOutcome))
	return outcome.GetLease(), err
}

// Counter bids an order's price. The outcome has a lease, or else an offer at the lowest price.
func (c Client) Counter(
	ctx context.Context, offer string, order *headroomv1.MarketOrder,
) (*headroomv1.MarketOutcome, error) {
	return call(ctx, c, http.MethodPost, "/offers/"+url.PathEscape(offer)+"/counter", keyed(order),
		new(headroomv1.MarketOutcome))
}

// Reject turns an offer down.
func (c Client) Reject(ctx context.Context, offer string) error {
	_, err := call(ctx, c, http.MethodPost, "/offers/"+url.PathEscape(offer)+"/reject", nil,
		new(headroomv1.MarketOffer))
	return err
}

// Lease returns one of the buyer's leases, settled or not.
func (c Client) Lease(ctx context.Context, id string) (*headroomv1.MarketLease, error) {
	return call(ctx, c, http.MethodGet, "/leases/"+url.PathEscape(id), nil, new(headroomv1.MarketLease))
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
	var body []byte
	var err error
	if method == http.MethodPost {
		body, err = protojson.MarshalOptions{UseProtoNames: true}.Marshal(cmp.Or(order, &headroomv1.MarketOrder{}))
		if err != nil {
			return answer, fmt.Errorf("encode the request: %w", err)
		}
	}
	body, err = c.send(ctx, method, path, body)
	if err != nil {
		return answer, err
	}
	if err := lenient.Unmarshal(body, answer); err != nil {
		return answer, fmt.Errorf("read the answer: %w", err)
	}
	return answer, nil
}

func list[M proto.Message](
	ctx context.Context, c Client, path string, empty func() M,
) (items []M, next string, err error) {
	body, err := c.send(ctx, http.MethodGet, path, nil)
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

func (c Client) send(ctx context.Context, method, path string, body []byte) ([]byte, error) {
	if base, err := url.Parse(c.URL); err != nil || base.Host == "" || base.Scheme != "http" && base.Scheme != "https" {
		return nil, fmt.Errorf("the server's URL %q is not of the form http://HOST:PORT", c.URL)
	}
	var cause error
	pause := backoff.NewExponentialBackOff(backoff.WithInitialInterval(100*time.Millisecond),
		backoff.WithMaxInterval(5*time.Second), backoff.WithMaxElapsedTime(0))
	answer, err := backoff.RetryNotifyWithData(func() ([]byte, error) { return c.try(ctx, method, path, body) },
		backoff.WithContext(pause, ctx), func(err error, _ time.Duration) { cause = err })
	if err != nil && ctx.Err() != nil {
		err = errors.Join(err, cause)
	}
	return answer, err
}

func (c Client) try(ctx context.Context, method, path string, body []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, strings.TrimRight(c.URL, "/")+"/v1/market"+path,
		bytes.NewReader(body))
	if err != nil {
		return nil, backoff.Permanent(err)
	}
	request.Header.Set("Authorization", "Bearer "+c.Token)
	request.Header.Set("Content-Type", "application/json")
	response, err := cmp.Or(c.HTTPClient, &http.Client{Timeout: time.Minute}).Do(request)
	if err != nil {
		return nil, fmt.Errorf("ask the market: %w", err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	if err != nil {
		return nil, fmt.Errorf("read the market's answer: %w", err)
	}
	if response.StatusCode == http.StatusOK {
		return answer, nil
	}
	var problem struct {
		Detail string `json:"detail"`
	}
	_ = json.Unmarshal(answer, &problem) // a proxy's answer has no detail
	err = &client.StatusError{Code: response.StatusCode, Detail: problem.Detail}
	if response.StatusCode < http.StatusTooManyRequests {
		err = backoff.Permanent(err)
	}
	return nil, err
}
