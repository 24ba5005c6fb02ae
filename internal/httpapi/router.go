// Package httpapi is the framework of the HTTP API: routes with their roles, one error
// format, paged lists, and the OpenAPI document that is generated from them.
package httpapi

import (
	"cmp"
	"context"
	"log/slog"
	"mime"
	"net/http"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/httpapi/idempotency"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// MaxBodyBytes bounds a request as it is sent.
const MaxBodyBytes = 8 << 20

const defaultTimeout = 30 * time.Second

// Route is one operation of the API.
type Route struct {
	// ID names the operation in the OpenAPI document.
	ID string
	// Pattern is a method and a path, such as "GET /v1/status".
	Pattern string
	Summary string
	// Roles lists who may call it, besides an admin. A token that is tied to an account must
	// also match the path's {account}.
	Roles []auth.Role
	// Public routes need no token.
	Public bool
	// Logged routes are recorded in the audit log.
	Logged bool
	// Effect matters only to a POST. The default is Cumulative.
	Effect Effect
	// Status is the status of a successful answer. The default is 200.
	Status int
	// Limited is the status of a request over the token's rate. The default is 429.
	Limited int
	// Timeout defaults to 30 seconds.
	Timeout time.Duration
	// EncodeError is for a protocol that has its own format for errors. With no body, it is a problem in JSON.
	EncodeError func(request *http.Request, status int, detail string) (mediaType string, body []byte)
}

// Parts is what a router needs of a deployment, for its audit log, its health checks and its metrics.
type Parts struct {
	Bus     *bus.Bus
	Store   *store.Store
	Guard   *consistency.Guard
	Terms   *terms.Registry
	Status  *status.Reporter
	Log     *slog.Logger
	Now     func() time.Time
	Metrics *prometheus.Registry
}

// Router serves routes.
type Router struct {
	Tokens *auth.Tokens

	parts       Parts
	mux         *http.ServeMux
	huma        huma.API
	routes      []Route
	metrics     *metrics
	limiter     *limiter
	answers     *idempotency.Store
	keyedBodies *semaphore.Weighted
	schemaNames map[reflect.Type]string
	// draining is cancelled when the process starts to stop.
	draining context.Context
	drain    context.CancelFunc
}

// Options configure a Router.
type Options struct {
	// Version is the product's, for the OpenAPI document.
	Version string
	// Rate is how many requests a second each token may make. 0 is no limit.
	Rate int
}

// NewRouter returns a router that has only its OpenAPI document, at /openapi.json and /openapi.yaml.
func NewRouter(parts Parts, tokens *auth.Tokens, options Options) *Router {
	r := &Router{
		parts:       parts,
		Tokens:      tokens,
		mux:         http.NewServeMux(),
		metrics:     newMetrics(parts.Metrics),
		limiter:     newLimiter(options.Rate),
		answers:     idempotency.NewStore(parts.Bus, parts.Now, idempotency.DefaultLease),
		keyedBodies: semaphore.NewWeighted(keyedBodiesBytes),
	}
	r.draining, r.drain = context.WithCancel(context.Background())
	config := huma.DefaultConfig("Headroom", options.Version)
	// No documentation page, which would load scripts from elsewhere, and no $schema links in answers.
	config.DocsPath = ""
	config.SchemasPath = ""
	config.CreateHooks = nil
	config.Components.Schemas = huma.NewMapRegistry("#/components/schemas/", r.schemaName)
	config.Components.SecuritySchemes = map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}}
	r.huma = humago.New(r.mux, config)
	return r
}

// NameSchemas gives types their names in the OpenAPI document. Call it before adding the routes that use them.
func (r *Router) NameSchemas(names map[reflect.Type]string) { r.schemaNames = names }

func (r *Router) schemaName(t reflect.Type, hint string) string {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return cmp.Or(r.schemaNames[t], huma.DefaultSchemaNamer(t, hint))
}

// Routes returns every route, in the order that they were added.
func (r *Router) Routes() []Route { return r.routes }

// OpenAPI returns the document that describes the routes.
func (r *Router) OpenAPI() *huma.OpenAPI { return r.huma.OpenAPI() }

// Drain ends the requests that wait for events.
func (r *Router) Drain() { r.drain() }

// Mount adds a handler that is not part of the API, and does its own checks.
func (r *Router) Mount(pattern string, handler http.Handler) { r.mux.Handle(pattern, handler) }

func (r *Router) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if _, pattern := r.mux.Handler(request); pattern == "" {
		w = &unrouted{ResponseWriter: w, request: request}
	}
	r.mux.ServeHTTP(w, request)
}

func (r *Router) operation(route Route) huma.Operation {
	r.routes = append(r.routes, route)
	method, path, _ := strings.Cut(route.Pattern, " ")
	operation := huma.Operation{
		OperationID: route.ID, Method: method, Path: path, Summary: route.Summary, DefaultStatus: route.Status,
		MaxBodyBytes: MaxBodyBytes, BodyReadTimeout: defaultTimeout, RejectUnknownQueryParameters: true,
	}
	if !route.Public {
		operation.Security = []map[string][]string{{"token": {}}}
		operation.Description = "Roles: admin"
		for _, role := range route.Roles {
			operation.Description += ", " + string(role)
		}
	}
	if route.takesKey() {
		operation.Parameters = append(operation.Parameters, keyParameter())
	}
	return operation
}

// Handle adds a route whose input is described by huma's tags on I (path, query, a Body), and whose answer is O as
// JSON.
func Handle[I, O any](r *Router, route Route, handle func(context.Context, *I) (O, error)) {
	type output struct{ Body O }
	register(r, route, func(ctx context.Context, input *I) (*output, error) {
		body, err := handle(ctx, input)
		return &output{body}, err
	})
}

// File is an answer that is not JSON.
type File struct {
	ContentType string `header:"Content-Type"`
	// Disposition comes from Attachment.
	Disposition string `header:"Content-Disposition"`
	Body        []byte
}

// Attachment returns the Disposition that saves a file under a name.
func Attachment(name string) string {
	return mime.FormatMediaType("attachment", map[string]string{"filename": name})
}

// HandleFile is Handle for an answer that is not JSON.
func HandleFile[I any](r *Router, route Route, handle func(context.Context, *I) (*File, error)) {
	register(r, route, handle)
}

func register[I, O any](r *Router, route Route, handle func(context.Context, *I) (*O, error)) {
	operation := r.operation(route)
	operation.Middlewares = huma.Middlewares{func(c huma.Context, next func(huma.Context)) {
		request, w := humago.Unwrap(c)
		r.guard(route, w, request, func(w http.ResponseWriter, request *http.Request) {
			next(humago.NewContext(c.Operation(), request, w))
		})
	}}
	huma.Register(r.huma, operation, func(ctx context.Context, input *I) (*O, error) {
		output, err := handle(ctx, input)
		if err != nil {
			return nil, r.problem(route, err)
		}
		return output, nil
	})
}

// Raw describes a route that reads its own body and writes its own answer.
type Raw struct {
	// Takes lists the request's media types. Request, if set, is the type of a JSON one.
	Takes   []string
	Request reflect.Type
	// Answer, if set, is the type of a JSON answer.
	Answer reflect.Type
	// Flags names the boolean query parameters, each with its meaning.
	Flags map[string]string
}

// HandleRaw adds a route that handles the request itself, for speed or for a format that Handle doesn't
// support. If it returns an error without having written anything, that is answered as in Handle.
func (r *Router) HandleRaw(route Route, raw Raw, handle func(http.ResponseWriter, *http.Request) error) {
	operation := r.operation(route)
	schemas := r.huma.OpenAPI().Components.Schemas
	content := func(kind string, t reflect.Type) *huma.MediaType {
		if t == nil || !strings.HasSuffix(kind, "json") || strings.Contains(kind, "ndjson") {
			return &huma.MediaType{Schema: &huma.Schema{Type: huma.TypeString, Format: "binary"}}
		}
		return &huma.MediaType{Schema: schemas.Schema(t, true, route.ID)}
	}
	if len(raw.Takes) > 0 {
		operation.RequestBody = &huma.RequestBody{Required: true, Content: map[string]*huma.MediaType{}}
	}
	for _, kind := range raw.Takes {
		operation.RequestBody.Content[kind] = content(kind, raw.Request)
	}
	for part := range strings.SplitSeq(operation.Path, "/") {
		if name, variable := strings.CutPrefix(strings.TrimSuffix(part, "}"), "{"); variable {
			operation.Parameters = append(operation.Parameters,
				&huma.Param{Name: name, In: "path", Required: true, Schema: &huma.Schema{Type: huma.TypeString}})
		}
	}
	for name, meaning := range raw.Flags {
		operation.Parameters = append(operation.Parameters,
			&huma.Param{Name: name, In: "query", Description: meaning, Schema: &huma.Schema{Type: huma.TypeBoolean}})
	}
	success := &huma.Response{Description: "Done"}
	if raw.Answer != nil {
		success.Content = map[string]*huma.MediaType{"application/json": content("json", raw.Answer)}
	}
	operation.Responses = map[string]*huma.Response{
		strconv.Itoa(cmp.Or(route.Status, http.StatusOK)): success,
		"default": {
			Description: "Error",
			Content:     map[string]*huma.MediaType{problemType: content("json", reflect.TypeFor[huma.ErrorModel]())},
		},
	}
	r.huma.OpenAPI().AddOperation(&operation)
	r.mux.HandleFunc(route.Pattern, func(w http.ResponseWriter, request *http.Request) {
		r.guard(route, w, request, func(w http.ResponseWriter, request *http.Request) {
			if err := handle(w, request); err != nil {
				r.fail(route, w, request, err)
			}
		})
	})
}
