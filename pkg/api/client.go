// Package api is a client for every route of a Headroom server.
//
// Each route is a method of [Client], named after its operation in the server's OpenAPI document. Money and quantities
// are decimal strings, such as "12.50": read them with math/big or a decimal package, and never as floats.
//
// A request that fails for a temporary reason is sent again. A POST then carries an Idempotency-Key, so it takes effect
// once. A refusal is an [*Error], which errors.Is matches with [ErrNotFound] and the like.
//
// To send a steady stream of usage, use package client, which batches it.
package api

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// Values of Options.RetryFor.
const (
	// NoRetries sends each request once.
	NoRetries time.Duration = -1
	// RetryForever retries until the call's context ends.
	RetryForever time.Duration = math.MaxInt64
)

// Options configures a Client. Only URL is required.
type Options struct {
	// URL is the server, such as "http://127.0.0.1:8080".
	URL string
	// Token is sent as a bearer token.
	Token string
	// HTTPClient makes the requests. Default: http.DefaultClient. That has no timeout, because closing a month can
	// take minutes, so give each call a context with a deadline that suits it.
	HTTPClient *http.Client
	// RetryFor is how long a request is retried after its first failure. Default: a minute.
	RetryFor time.Duration
	// OnRetry is called before each wait for a retry.
	OnRetry func(cause error, wait time.Duration)
}

// Client is safe for concurrent use.
type Client struct{ options Options }

// New returns a client. It makes no request.
func New(options Options) (*Client, error) {
	base, err := url.Parse(options.URL)
	if err != nil || base.Host == "" || base.Scheme != "http" && base.Scheme != "https" {
		return nil, fmt.Errorf("the server's URL %q is not of the form http://HOST:PORT", options.URL)
	}
	base.RawQuery = ""
	base.Fragment = ""
	options.URL = strings.TrimRight(base.String(), "/")
	options.HTTPClient = cmp.Or(options.HTTPClient, http.DefaultClient)
	options.RetryFor = cmp.Or(options.RetryFor, time.Minute)
	return &Client{options}, nil
}
