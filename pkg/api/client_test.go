package api_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/pkg/api"
)

// script is a server that gives a list of answers in turn, and then the last for ever.
type script struct {
	mutex    sync.Mutex
	answers  []http.HandlerFunc
	requests []*http.Request
}

func (s *script) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	s.mutex.Lock()
	answer := s.answers[min(len(s.requests), len(s.answers)-1)]
	s.requests = append(s.requests, request)
	s.mutex.Unlock()
	answer(w, request)
}

// seen describes each request so far.
func (s *script) seen(describe func(*http.Request) string) (described []string) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for _, request := range s.requests {
		described = append(described, describe(request))
	}
	return described
}

func uri(request *http.Request) string { return request.RequestURI }

func key(request *http.Request) string { return request.Header.Get("Idempotency-Key") }

func serve(t *testing.T, options api.Options, answers ...http.HandlerFunc) (*api.Client, *script) {
	t.Helper()
	s := &script{answers: answers}
	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	options.URL = server.URL + options.URL
	c, err := api.New(options)
	if err != nil {
		t.Fatal(err)
	}
	return c, s
}

func answer(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func breakOff(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Length", "100")
	fmt.Fprint(w, "{")
}

func TestAPostIsRetriedUnderOneKeyAndTheNextHasAnother(t *testing.T) {
	c, server := serve(t, api.Options{}, answer(503, ""), breakOff, answer(200, `{"number": 4}`))
	for range 2 {
		note, err := c.VoidInvoice(t.Context(), "acme", 3, api.VoidRequest{Reason: "wrong"})
		if err != nil || note.Number != 4 {
			t.Fatalf("got %+v, %v", note, err)
		}
	}
	keys := server.seen(key)
	if len(keys) != 4 || keys[0] == "" || keys[1] != keys[0] || keys[2] != keys[0] || keys[3] == keys[0] {
		t.Errorf("the keys were %q", keys)
	}
}

func TestAKeyIsSentOnlyWhereItHelps(t *testing.T) {
	ctx := t.Context()
	retrying, server := serve(t, api.Options{}, answer(200, `{}`))
	_, usageErr := retrying.SendUsage(ctx, nil, api.SendUsageParams{})
	_, previewErr := retrying.PreviewCatalog(ctx, api.CatalogFile{})
	_, ownErr := retrying.SendUsage(ctx, nil, api.SendUsageParams{}, api.IdempotencyKey("mine"))
	once, other := serve(t, api.Options{RetryFor: api.NoRetries}, answer(200, `{}`))
	_, onceErr := once.ReplayRejected(ctx)
	keys := append(server.seen(key), other.seen(key)...)
	if err := errors.Join(usageErr, previewErr, ownErr, onceErr); err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(keys, []string{"", "", "mine", ""}) {
		t.Errorf("the keys were %q", keys)
	}
}

func TestRetryAfterIsHonouredUntilTheContextEnds(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var waited time.Duration
	c, _ := serve(t, api.Options{OnRetry: func(_ error, wait time.Duration) {
		waited = wait
		cancel()
	}}, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", "40")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	_, err := c.GetStatus(ctx)
	if waited != 40*time.Second || !errors.Is(err, context.Canceled) || !errors.Is(err, api.ErrUnavailable) {
		t.Errorf("it meant to wait %v, and returned %v", waited, err)
	}
}

func TestEachStatusMatchesOneClass(t *testing.T) {
	classes := map[int]error{
		400: api.ErrInvalid, 401: api.ErrUnauthorized, 403: api.ErrForbidden, 404: api.ErrNotFound,
		409: api.ErrConflict, 410: api.ErrGone, 412: api.ErrStale, 422: api.ErrInvalid, 502: api.ErrUnavailable,
	}
	for status, class := range classes {
		c, server := serve(t, api.Options{RetryFor: time.Nanosecond},
			answer(status, `{"detail": "no", "errors": [{"location": "body.plan", "message": "unknown"}]}`))
		_, err := c.GetStatus(t.Context())
		if err == nil || err.Error() != "no\n  body.plan: unknown" || len(server.seen(uri)) != 1 {
			t.Errorf("%d gave %v after %d requests", status, err, len(server.seen(uri)))
		}
		for _, other := range classes {
			if errors.Is(err, other) != errors.Is(class, other) {
				t.Errorf("%d is %q: %v", status, other, errors.Is(err, other))
			}
		}
	}
}

func TestAnUntrustedServerIsNotRetried(t *testing.T) {
	server := httptest.NewTLSServer(answer(200, `{}`))
	defer server.Close()
	c, err := api.New(api.Options{URL: server.URL, OnRetry: func(error, time.Duration) { t.Error("it was retried") }})
	if err != nil {
		t.Fatal(err)
	}
	_, err = c.GetHealth(t.Context())
	if _, lost := errors.AsType[*api.ConnectionError](err); !lost || errors.Is(err, api.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}

func TestNamesStayTextInAURL(t *testing.T) {
	c, server := serve(t, api.Options{URL: "/behind/proxy/"}, answer(200, `{}`))
	_, workErr := c.GetWork(t.Context(), "..", "{}/ü?#")
	_, lineErr := c.ExplainLine(t.Context(), "{}", "1", "a b", api.ExplainLineParams{From: "x+y&z", Records: new(0)})
	want := []string{
		"/behind/proxy/v1/accounts/%2E%2E/work/%7B%7D%2F%C3%BC%3F%23",
		"/behind/proxy/v1/accounts/%7B%7D/invoices/1/lines/a%20b?from=x%2By%26z&records=0",
	}
	if got := server.seen(uri); workErr != nil || lineErr != nil || !slices.Equal(got, want) {
		t.Errorf("asked for %q: %v, %v", got, workErr, lineErr)
	}
}

func TestAMistakenCallIsNotSent(t *testing.T) {
	c, server := serve(t, api.Options{}, answer(200, `{}`))
	_, dryRunErr := c.CloseInvoices(t.Context(), api.CloseRequest{}, api.DryRun())
	_, keyErr := c.CloseInvoices(t.Context(), api.CloseRequest{}, api.IdempotencyKey("a\nb"))
	_, nameErr := c.GetInvoice(t.Context(), "acme", "")
	for _, err := range []error{dryRunErr, keyErr, nameErr} {
		if !errors.Is(err, api.ErrInvalid) || len(server.seen(uri)) > 0 {
			t.Errorf("got %v after sending %q", err, server.seen(uri))
		}
	}
}

func TestPagesAreFetchedAsTheyAreReached(t *testing.T) {
	pages := func(w http.ResponseWriter, request *http.Request) {
		page, _ := strconv.Atoi(request.URL.Query().Get("cursor"))
		next := []string{"1", "2", ""}[page]
		fmt.Fprintf(w, `{"items": [{"name": "a%d"}, {"name": "b%[1]d"}], "next": %q}`, page, next)
	}
	c, server := serve(t, api.Options{}, pages)
	list := c.ListResources(api.ListResourcesParams{})
	for resource, err := range list.All(t.Context()) {
		if err != nil || resource.Name == "a1" {
			break
		}
	}
	if asked := server.seen(uri); len(asked) != 2 {
		t.Errorf("to reach the third item it asked for %q", asked)
	}
	all, err := list.Collect(t.Context())
	if err != nil || len(all) != 6 || all[0].Name != "a0" || all[5].Name != "b2" {
		t.Errorf("collected %+v, %v", all, err)
	}
}

func TestFollowingResumesAfterAnOutageAndEndsAtARefusal(t *testing.T) {
	c, server := serve(t, api.Options{RetryFor: api.NoRetries},
		answer(200, `{"items": [{"id": "a"}], "next": "7"}`),
		answer(503, ""),
		answer(200, `{"items": [], "next": "7"}`),
		answer(200, `{"items": [{"id": "b"}, {"id": "c"}], "next": "9"}`),
		answer(401, ""))
	var ids string
	var last error
	for event, err := range c.ListAlerts(api.ListAlertsParams{}).Follow(t.Context(), "2") {
		ids += event.ID
		last = err
	}
	cursors := server.seen(func(request *http.Request) string { return request.URL.Query().Get("cursor") })
	if ids != "abc" || !errors.Is(last, api.ErrUnauthorized) || strings.Join(cursors, "") != "27779" {
		t.Errorf("got %q from the cursors %q, and then %v", ids, cursors, last)
	}
}

func TestARefusalOfEveryRecordStillHasItsReceipt(t *testing.T) {
	c, _ := serve(t, api.Options{}, answer(400, `{"accepted": 0, "rejected": [{"index": 0, "reason": "no id"}]}`))
	receipt, err := c.SendUsage(t.Context(), []api.Record{{}}, api.SendUsageParams{})
	if !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), "no id") || len(receipt.Rejected) != 1 {
		t.Errorf("got %+v, %v", receipt, err)
	}
}

func TestADownloadHasItsNameAndType(t *testing.T) {
	c, _ := serve(t, api.Options{}, answer(503, ""), func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/csv")
		w.Header().Set("Content-Disposition", `attachment; filename*=utf-8''M%C3%BCller-1.csv`)
		fmt.Fprint(w, "a,b")
	})
	file, err := c.ExportInvoice(t.Context(), "Müller", "1", api.ExportInvoiceParams{Format: "csv"})
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	body, err := io.ReadAll(file)
	if err != nil || string(body) != "a,b" || file.Filename != "Müller-1.csv" || file.ContentType != "text/csv" {
		t.Errorf("got %q as %+v, %v", body, file, err)
	}
}
