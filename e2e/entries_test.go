package e2e

import (
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

const entryPlans = `
resources: {calls: {kind: amount}}
plans:
  small: {currency: USD, fee: 10, charges: [{name: calls, resource: calls, price: 1}]}
  large: {currency: USD, fee: 90}
`

// exchange is a request, with at most one header, and what its answer must be and contain.
type exchange struct {
	request, header, body string
	status                int
	want                  []string
}

func (x exchange) check(t *testing.T, c harness.Client) {
	t.Helper()
	method, path, _ := strings.Cut(x.request, " ")
	request, err := http.NewRequestWithContext(t.Context(), method, c.URL+path, strings.NewReader(x.body))
	if err != nil {
		t.Fatal(err)
	}
	request.Header.Set("Authorization", "Bearer "+c.Token)
	if name, value, has := strings.Cut(x.header, ": "); has {
		request.Header.Set(name, value)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	got := "ETag " + response.Header.Get("ETag") + " " + string(body)
	missing := slices.IndexFunc(x.want, func(want string) bool { return !strings.Contains(got, want) })
	if err != nil || response.StatusCode != x.status || missing >= 0 {
		t.Fatalf("%+v\ngot %d %s %v", x, response.StatusCode, got, err)
	}
}

func catalogBody(yaml string) string { return `{"yaml": ` + strconv.Quote(yaml) + `}` }

func TestAccountsThroughTheAPI(t *testing.T) {
	t.Parallel()
	const (
		filed  = entryPlans + "accounts: {filed: {plan: small, start: 2025-01-01, end: 2025-02-01, tax: 9.10}}"
		muller = "/v1/accounts/M%C3%BCller%2F1.eu"
		small  = `{"plan": "small", "start": "2025-01-01", "tax": 19.000000000000000001}`
	)
	s := harness.Up(t, filed)
	events, err := s.NATS().SubscribeSync("headroom.accounts.>")
	if err != nil {
		t.Fatal(err)
	}
	has := func(texts ...string) []string { return texts }
	for _, x := range []exchange{
		{"GET " + muller, "", "", 404, nil},
		{"PATCH " + muller, "", `{"tax": 1}`, 404, nil},
		{"PUT " + muller, `If-Match: "1"`, small, 412, nil},
		{"PUT " + muller, "", `{"plan": "smal", "tax": -1, "zone": 1}`, 422,
			has(`did you mean \"small\"`, "start is required", "tax: must not be negative", `unknown key \"zone\"`)},
		{"PUT " + muller, "", `[]`, 422, nil},
		{"PUT " + muller, "If-None-Match: *", small, 201, has(`ETag "1"`, `"revision":1`)},
		{"PUT " + muller, "If-None-Match: *", small, 412, nil},
		{"PUT " + muller, "", `{"revision": 1, ` + small[1:], 200, has(`"revision":1`)},
		{"PATCH " + muller + "?dry_run=true", "", `{"plan": "large"}`, 200,
			has(`ETag "1"`, `"revision":2`, `"forecast":{"total":"11.90"`, `"forecast":{"total":"107.10"`)},
		{"PATCH " + muller, "Content-Type: application/merge-patch+json",
			`{"billing": {"name": "Mühle \ud83d\ude00"}}`, 200,
			has(`ETag "2"`, `"tax":19.000000000000000001`, `"plan":"small"`)},
		{"PATCH " + muller, `If-Match: "1"`, `{"tax": null}`, 412, has("version 2")},
		{"PATCH " + muller, `If-Match: "2"`, `{"tax": null}`, 200, has(`"revision":3`)},
		{"GET " + muller + "/revisions?limit=1", "", "", 200, has(`"by":"admin"`, `"type":"headroom.account.created"`)},
		{"GET " + muller + "/invoices/draft", "", "", 200, has(`"account_revision":3`)},

		{"PUT /v1/accounts/filed", "", small, 409, has("headroom accounts import")},
		{"PUT /v1/accounts/*", "", small, 409, nil},
		{"GET /v1/accounts/filed", "", "", 200, has(`"tax":"9.10"`, `"revision":0`)},
		{"PUT /v1/catalog", `If-Match: "7"`, catalogBody(filed + "\n"), 412, nil},
		{"PUT /v1/catalog", "", catalogBody(strings.ReplaceAll(filed, "small", "tiny")), 400,
			has("Müller/1.eu", "small")},
		{"POST /v1/accounts/import", "", `{"accounts": [{"name": "ok", "entry": ` + small + `},
			{"name": "filed", "entry": ` + small + `}, {"name": "bad", "entry": {}}]}`, 422,
			has("body.accounts[1]", "body.accounts[2]")},
		{"GET /v1/accounts/ok", "", "", 404, nil},
		{"POST /v1/accounts/import", "", `{"from_catalog": true}`, 200, has(`"created":1`)},
		{"PUT /v1/catalog", "", catalogBody(filed + "\n"), 400, has("take it out of the file")},
		{"PUT /v1/catalog", `If-Match: "1"`, catalogBody(entryPlans + "market: {broker: filed}"), 200, has(`ETag "2"`)},
		{"POST /v1/invoices/close", "", `{"account": "filed"}`, 200, has(`"total":"10.91"`)},
		{"PATCH /v1/accounts/filed", "", `{"end": "2025-01-20"}`, 200, has("invoice 1 runs past the new end")},

		{"GET /v1/accounts?state=ended", "", "", 200, has(`"items":[{"name":"filed"`, `"revision":2}]`)},
		{"GET /v1/accounts?search=M%C3%9CHLE&plan=small", "", "", 200, has(`"items":[{"name":"Müller/1.eu"`, `3}]}`)},
		{"GET /v1/accounts?plan=large", "", "", 200, has(`"items":[]`)},
		{"GET /v1/accounts?limit=1", "", "", 200, has(`"next":"ZmlsZWQ.0"`)},
		{"GET /v1/accounts?cursor=ZmlsZWQ.0", "", "", 200, has(`"items":[{"name":"filed"`)},
	} {
		x.check(t, s.Client)
	}
	event, err := events.NextMsg(harness.Timeout)
	if err != nil || event.Header.Get("ce-type") != "headroom.account.created" {
		t.Errorf("the first event is %+v, %v", event, err)
	}

	token := s.NewToken("--role", "reader", "--account", "filed")
	s.Kill()
	s.Restart()
	exchange{"GET " + muller, "", "", 200, has(`"revision":3`, "Mühle")}.check(t, s.Client)
	for _, x := range []exchange{
		{"GET " + muller, "", "", 403, nil},
		{"PATCH /v1/accounts/filed", "", `{"tax": 0}`, 403, nil},
		{"GET /v1/accounts", "", "", 200, has(`"items":[{"name":"filed"`, `2}]}`)},
	} {
		x.check(t, s.As(token))
	}
}
