package httpapi

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	mathrand "math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/embedded/natsserver"
	"github.com/headroom-metering/headroom/internal/httpapi/idempotency"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

const adminToken = "the-admin-token"

// order tells the test's routes how to end.
type order struct {
	Outcome string `json:"outcome"`
}

type receipt struct {
	Run       int64  `json:"run"`
	RequestID string `json:"request_id"`
	Secret    string `json:"secret"`
}

// gateways is two routers on one NATS server.
type gateways struct {
	t       *testing.T
	bus     *bus.Bus
	routers []*Router
	runs    atomic.Int64
	aheadNs atomic.Int64
	// during, if set, is called while a request runs.
	during func(context.Context)
	secret string
}

func newGateways(t *testing.T, lease time.Duration) *gateways {
	t.Helper()
	log := slog.New(slog.DiscardHandler)
	server, err := natsserver.Start(t.Context(),
		natsserver.Options{Dir: t.TempDir(), Listen: "127.0.0.1:0", Scratch: true, Log: log})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	g := &gateways{t: t, secret: rand.Text()}
	now := func() time.Time { return time.Now().Add(time.Duration(g.aheadNs.Load())) }
	for range 2 {
		g.bus, err = bus.Connect(t.Context(), server.Services())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(g.bus.Close)
		tokens, err := auth.NewTokens(t.Context(), g.bus, log, now, adminToken)
		if err != nil {
			t.Fatal(err)
		}
		router := NewRouter(Parts{Bus: g.bus, Log: log, Now: now, Metrics: prometheus.NewRegistry()}, tokens, Options{})
		router.answers = idempotency.NewStore(g.bus, now, lease)
		for name, effect := range map[string]Effect{"add": Cumulative, "set": Resumable, "ask": ReadOnly} {
			route := Route{ID: name, Pattern: "POST /" + name, Effect: effect, Status: http.StatusCreated, Logged: true}
			Handle(router, route, g.handle)
		}
		g.routers = append(g.routers, router)
	}
	return g
}

func (g *gateways) handle(ctx context.Context, in *struct{ Body order }) (receipt, error) {
	run := g.runs.Add(1)
	if g.during != nil {
		g.during(ctx)
	}
	switch in.Body.Outcome {
	case "refuse":
		return receipt{}, errs.Conflict("run %d is refused", run)
	case "fail":
		return receipt{}, errors.New("the database is away")
	}
	return receipt{run, RequestID(ctx), g.secret}, ctx.Err()
}

// post is a request to one of the gateways. If its handler panics, as in a crash, the answer is nil.
type post struct {
	gateway                   int
	token, path, key, outcome string
}

func (g *gateways) send(ctx context.Context, p post) (answer *httptest.ResponseRecorder) {
	defer func() { _ = recover() }()
	request := httptest.NewRequestWithContext(ctx, http.MethodPost, p.path,
		strings.NewReader(fmt.Sprintf(`{"outcome": %q}`, p.outcome)))
	request.Header.Set("Authorization", "Bearer "+adminToken)
	if p.token != "" {
		request.Header.Set("Authorization", "Bearer "+p.token)
	}
	if p.key != "" {
		request.Header.Set(IdempotencyHeader, p.key)
	}
	recorder := httptest.NewRecorder()
	g.routers[p.gateway].ServeHTTP(recorder, request)
	return recorder
}

func (g *gateways) expect(p post, status int, runs int64) *httptest.ResponseRecorder {
	g.t.Helper()
	answer := g.send(g.t.Context(), p)
	if answer.Code != status || g.runs.Load() != runs {
		g.t.Fatalf("%+v: %d after %d runs, want %d after %d: %.200s", p, answer.Code, g.runs.Load(), status, runs,
			answer.Body)
	}
	return answer
}

// stored returns the documents of all keys.
func (g *gateways) stored() (documents []string) {
	g.t.Helper()
	err := bus.Replay(g.t.Context(), g.bus, bus.IdempotencyKey.Under(), 0, func(s bus.Stored[json.RawMessage]) error {
		documents = append(documents, s.Subject+" "+string(s.Data))
		return nil
	})
	if err != nil {
		g.t.Fatal(err)
	}
	return documents
}

func whole(answer *httptest.ResponseRecorder) string {
	return fmt.Sprint(answer.Code, answer.Header().Get("Content-Type"), answer.Body)
}

func TestRandomHistoriesOfKeysMatchAModel(t *testing.T) {
	g := newGateways(t, idempotency.DefaultLease)
	other, _, err := g.routers[0].Tokens.Issue(t.Context(), auth.Grant{Name: "other", Role: auth.Admin})
	if err != nil {
		t.Fatal(err)
	}
	type memory struct {
		request, answer string
		hour            int
	}
	statuses := map[string]int{"succeed": 201, "refuse": 409, "fail": 503}
	model := map[[2]string]memory{}
	random := mathrand.New(mathrand.NewPCG(1, 2))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	hour := 0
	for range 600 {
		if random.IntN(20) == 0 {
			hour += 7
			g.aheadNs.Add(int64(7 * time.Hour))
		}
		p := post{
			gateway: random.IntN(2),
			token:   pick(adminToken, other),
			path:    pick("/add", "/add", "/add", "/set", "/ask"),
			key:     pick("", "a", "b.*> ü", "c"),
			outcome: pick("succeed", "succeed", "succeed", "refuse", "fail"),
		}
		runs := g.runs.Load()
		if p.key == "" || p.path == "/ask" {
			g.expect(p, statuses[p.outcome], runs+1)
			continue
		}
		first, known := model[[2]string{p.token, p.key}]
		if !known || hour-first.hour >= 24 {
			first = memory{request: p.path + p.outcome, hour: hour}
		}
		switch {
		case first.request != p.path+p.outcome:
			g.expect(p, http.StatusUnprocessableEntity, runs)
		case first.answer != "":
			again := g.expect(p, statuses[p.outcome], runs)
			if whole(again) != first.answer || again.Header().Get(ReplayedHeader) != "true" {
				t.Fatalf("%+v: the repeat got %s with %v, and the first %s", p, whole(again), again.Header(),
					first.answer)
			}
		case p.outcome == "fail":
			g.expect(p, http.StatusServiceUnavailable, runs+1)
		default:
			first.answer = whole(g.expect(p, statuses[p.outcome], runs+1))
		}
		model[[2]string{p.token, p.key}] = first
	}
	var audited int64
	err = bus.Replay(t.Context(), g.bus, bus.Admin.Under(), 0, func(bus.Stored[AuditEvent]) error {
		audited++
		return nil
	})
	if err != nil || audited != g.runs.Load() {
		t.Errorf("%d audit events for %d runs: %v", audited, g.runs.Load(), err)
	}
}

func TestConcurrentRepeatsWaitForARunThatOutlastsItsLease(t *testing.T) {
	const lease = 2 * time.Second
	g := newGateways(t, lease)
	g.during = func(ctx context.Context) { _ = bus.Sleep(ctx, lease+lease/4) }
	answers := make([]string, 16)
	var repeats sync.WaitGroup
	for i := range answers {
		repeats.Go(func() { answers[i] = whole(g.send(t.Context(), post{gateway: i % 2, path: "/set", key: "k"})) })
	}
	repeats.Wait()
	for _, answer := range answers {
		if answer != answers[0] || !strings.HasPrefix(answer, "201") || g.runs.Load() != 1 {
			t.Fatalf("after %d runs, the answers are %q", g.runs.Load(), answers)
		}
	}
}

func TestAfterACrashOnlyAResumableRequestRunsAgain(t *testing.T) {
	g := newGateways(t, 100*time.Millisecond)
	var requestID string
	g.during = func(ctx context.Context) {
		requestID = RequestID(ctx)
		panic("crash")
	}
	g.send(t.Context(), post{path: "/add", key: "a"})
	g.send(t.Context(), post{path: "/set", key: "s"})
	g.during = nil

	refusal := g.expect(post{gateway: 1, path: "/add", key: "a"}, http.StatusConflict, 2)
	if !strings.Contains(refusal.Body.String(), "may have taken effect") {
		t.Errorf("the refusal is %s", refusal.Body)
	}
	resumed := g.expect(post{gateway: 1, path: "/set", key: "s"}, http.StatusCreated, 3)
	if requestID == "" || !strings.Contains(resumed.Body.String(), requestID) {
		t.Errorf("the first run had the id %q, and the second answered %s", requestID, resumed.Body)
	}
	g.expect(post{path: "/set", key: "s"}, http.StatusCreated, 3)
}

func TestARequestIsFinishedForACallerThatHasLeft(t *testing.T) {
	g := newGateways(t, idempotency.DefaultLease)
	ctx, leave := context.WithCancel(t.Context())
	defer leave()
	g.during = func(context.Context) { leave() }
	g.send(ctx, post{path: "/add", key: "k"})
	g.expect(post{gateway: 1, path: "/add", key: "k"}, http.StatusCreated, 1)
}

func TestAnswersOfAnySizeAreStoredEncrypted(t *testing.T) {
	for _, size := range []int{1, 100_000} {
		g := newGateways(t, idempotency.DefaultLease)
		var secret strings.Builder
		for range size {
			secret.WriteString(rand.Text())
		}
		g.secret = secret.String()
		first := g.expect(post{path: "/add", key: "my-own-key"}, http.StatusCreated, 1)
		again := g.expect(post{gateway: 1, path: "/add", key: "my-own-key"}, http.StatusCreated, 1)
		if whole(again) != whole(first) || !strings.Contains(again.Body.String(), g.secret) {
			t.Errorf("an answer of %d bytes came back as %d", first.Body.Len(), again.Body.Len())
		}
		documents := g.stored()
		if (len(documents) > 1) != (size > 1) {
			t.Errorf("an answer of %d bytes is in %d documents", first.Body.Len(), len(documents))
		}
		// Base64 spells a text in one of three ways, by where it starts.
		telltales := []string{"my-own-key", adminToken, g.secret[:20]}
		for start := range 3 {
			telltales = append(telltales, base64.StdEncoding.EncodeToString([]byte(g.secret[start:][:18])))
		}
		for _, telltale := range telltales {
			if strings.Contains(strings.Join(documents, " "), telltale) {
				t.Errorf("%q is stored in the clear", telltale)
			}
		}
	}
}

func TestNothingIsStoredWithoutAUsableKey(t *testing.T) {
	g := newGateways(t, idempotency.DefaultLease)
	g.expect(post{path: "/add"}, http.StatusCreated, 1)
	g.expect(post{path: "/add", key: strings.Repeat("k", maxKeyLength+1)}, http.StatusBadRequest, 1)
	g.expect(post{path: "/add", key: "k", token: "unknown"}, http.StatusUnauthorized, 1)
	g.expect(post{path: "/add", key: "k", outcome: strings.Repeat("x", MaxBodyBytes)},
		http.StatusRequestEntityTooLarge, 1)
	if documents := g.stored(); len(documents) > 0 {
		t.Errorf("stored %q", documents)
	}
}

func TestOnlyOldKeysAreExpired(t *testing.T) {
	g := newGateways(t, idempotency.DefaultLease)
	token, _, err := g.routers[0].Tokens.Issue(t.Context(), auth.Grant{Name: "older", Role: auth.Admin})
	if err != nil {
		t.Fatal(err)
	}
	var middle time.Time
	for i := range 10 {
		if i == 7 {
			middle = time.Now()
		}
		g.expect(post{path: "/add", key: fmt.Sprint(i)}, http.StatusCreated, int64(i+1))
	}
	for before, left := range []int{10, 3, 0} {
		limit := []time.Time{middle.Add(-time.Hour), middle, middle.Add(time.Hour)}[before]
		if err := g.bus.Expire(t.Context(), bus.IdempotencyKey, limit); err != nil || len(g.stored()) != left {
			t.Fatalf("%d keys are left, want %d: %v", len(g.stored()), left, err)
		}
	}
	g.expect(post{gateway: 1, token: token, path: "/add"}, http.StatusCreated, 11)
}

func TestTheDocumentListsTheKeyWhereItCounts(t *testing.T) {
	paths := newGateways(t, idempotency.DefaultLease).routers[0].OpenAPI().Paths
	if listed := paths["/add"].Post.Parameters; len(listed) != 1 || listed[0].Name != IdempotencyHeader {
		t.Errorf("a route that changes something has the parameters %+v", listed)
	}
	if listed := paths["/ask"].Post.Parameters; len(listed) != 0 {
		t.Errorf("a route that changes nothing has the parameters %+v", listed)
	}
}
