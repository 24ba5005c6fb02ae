package httpapi

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// guard wraps every route: it checks the caller's token and rate, applies the timeout, and
// records metrics and audit events.
func (r *Router) guard(route Route, w http.ResponseWriter, request *http.Request, next http.HandlerFunc) {
	started := time.Now()
	answer := &recorder{ResponseWriter: w}
	defer func() {
		r.metrics.requests.WithLabelValues(route.ID, strconv.Itoa(answer.status)).Inc()
		r.metrics.seconds.WithLabelValues(route.ID).Observe(time.Since(started).Seconds())
	}()
	ctx, cancel := context.WithTimeout(request.Context(), cmp.Or(route.Timeout, defaultTimeout))
	defer cancel()
	// When the process stops, long polls for events are cancelled. Other requests are allowed to finish.
	waits := request.URL.Query().Has("wait")
	if waits && request.Method == http.MethodGet {
		defer context.AfterFunc(r.draining, cancel)()
	}
	grant, err := r.admit(ctx, route, request)
	if err != nil {
		r.fail(route, answer, request, err)
		return
	}
	if waits {
		go r.endWithToken(ctx, bearer(request), cancel)
	}
	request = request.WithContext(auth.With(ctx, grant))
	if route.Logged {
		next = r.audited(route, next)
	}
	if len(request.Header[IdempotencyHeader]) == 0 || !route.takesKey() {
		next(answer, request)
		return
	}
	if err := r.serveOnce(route, answer, request, next); err != nil {
		r.fail(route, answer, request, err)
	}
}

// audited records each run of a handler in the audit log.
func (r *Router) audited(route Route, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		answer := &recorder{ResponseWriter: w}
		next(answer, request)
		ctx := context.WithoutCancel(request.Context())
		r.recordAudit(ctx, AuditEvent{
			Who: auth.From(ctx).Who(), Operation: route.ID, Path: request.URL.RequestURI(), Status: answer.status,
		})
	}
}

// endWithToken ends a request that waits for events as soon as its token is revoked or expires.
func (r *Router) endWithToken(ctx context.Context, token string, end func()) {
	for bus.Sleep(ctx, 250*time.Millisecond) == nil {
		if _, err := r.Tokens.Check(ctx, token); errors.Is(err, auth.ErrBadToken) {
			end()
		}
	}
}

func bearer(request *http.Request) string {
	scheme, token, _ := strings.Cut(request.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(token)
}

func (r *Router) admit(ctx context.Context, route Route, request *http.Request) (auth.Grant, error) {
	if route.Public {
		return auth.Grant{}, nil
	}
	grant, err := r.Tokens.Check(ctx, bearer(request))
	switch account := request.PathValue("account"); {
	case err != nil:
		return grant, err
	case !grant.Is(route.Roles...):
		return grant, Status(http.StatusForbidden, fmt.Sprintf("a token with the role %s may not do this", grant.Role))
	case account != "" && !grant.Sees(account):
		return grant, errOtherAccount
	case !r.limiter.allow(grant.ID):
		return grant, Status(cmp.Or(route.Limited, http.StatusTooManyRequests),
			"this token has made too many requests: send fewer, larger ones")
	}
	return grant, nil
}

var errOtherAccount = Status(http.StatusForbidden, "this token is for another account")

// Account narrows a list's optional account filter to what the caller may see.
func Account(ctx context.Context, asked string) (string, error) {
	grant := auth.From(ctx)
	if asked != "" && !grant.Sees(asked) {
		return "", errOtherAccount
	}
	return cmp.Or(asked, grant.Account), nil
}

// AuditEvent is an entry in the audit log: one request to a route that is Logged.
type AuditEvent struct {
	Time      time.Time `json:"time"`
	Who       string    `json:"who"`
	Operation string    `json:"operation"`
	Path      string    `json:"path"`
	Status    int       `json:"status"`
}

func (r *Router) recordAudit(ctx context.Context, entry AuditEvent) {
	b := r.parts
	entry.Time = b.Now().UTC()
	b.Log.Info("administrative act",
		"who", entry.Who, "operation", entry.Operation, "path", entry.Path, "status", entry.Status)
	event := bus.Event[AuditEvent]{
		Subject: bus.Admin.Subject(entry.Operation),
		Type:    "headroom.admin.act",
		ID:      rand.Text(),
		Time:    entry.Time,
		Data:    entry,
	}
	if err := bus.Publish(ctx, b.Bus, event); err != nil {
		b.Log.Error("could not store an administrative act", "error", err)
	}
}

type recorder struct {
	http.ResponseWriter
	status int
}

func (r *recorder) WriteHeader(status int) {
	r.status = status
	r.ResponseWriter.WriteHeader(status)
}

func (r *recorder) Write(data []byte) (int, error) {
	r.status = cmp.Or(r.status, http.StatusOK)
	return r.ResponseWriter.Write(data)
}

func (r *recorder) Unwrap() http.ResponseWriter { return r.ResponseWriter }

type metrics struct {
	requests *prometheus.CounterVec
	seconds  *prometheus.HistogramVec
}

func newMetrics(registry prometheus.Registerer) *metrics {
	factory := promauto.With(registry)
	return &metrics{
		requests: factory.NewCounterVec(
			prometheus.CounterOpts{Name: "headroom_http_requests_total", Help: "API requests answered."},
			[]string{"operation", "code"}),
		seconds: factory.NewHistogramVec(
			prometheus.HistogramOpts{Name: "headroom_http_request_seconds", Help: "Time taken to answer."},
			[]string{"operation"}),
	}
}

// limitedTokens bounds the limiter's memory. Beyond it, the token that has been idle for longest is forgotten.
const limitedTokens = 100_000

// limiter gives each token a rate of its own, with a burst of two seconds' worth.
type limiter struct {
	perSecond int
	mutex     sync.Mutex
	buckets   *simplelru.LRU[string, *rate.Limiter]
}

func newLimiter(perSecond int) *limiter {
	buckets, _ := simplelru.NewLRU[string, *rate.Limiter](limitedTokens, nil) // it fails only for a size below 1
	return &limiter{perSecond: perSecond, buckets: buckets}
}

func (l *limiter) allow(id string) bool {
	if l.perSecond == 0 {
		return true
	}
	l.mutex.Lock()
	defer l.mutex.Unlock()
	bucket, ok := l.buckets.Get(id)
	if !ok {
		bucket = rate.NewLimiter(rate.Limit(l.perSecond), 2*l.perSecond)
		l.buckets.Add(id, bucket)
	}
	return bucket.Allow()
}
