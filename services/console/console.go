// Package console is Headroom's web console, and its customer portal.
//
// Pages are rendered on the server from the same stores as the API's answers, so it runs beside a
// gateway or alone. They work without JavaScript; a small script adds hovering, and keeps a page live
// by fetching it again. No connection or session is kept here, so any replica can answer any request.
package console

import (
	"context"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"log/slog"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/market/bookstore"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/review"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// Root is the path that every page is under.
const Root = "/console/"

const (
	policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
	// pagesAtOnce bounds the load that the console can put on metering and billing.
	pagesAtOnce = 8
)

//go:embed templates assets
var files embed.FS

type console struct {
	Bus       *bus.Bus
	Store     *store.Store
	Log       *slog.Logger
	Now       func() time.Time
	Terms     *terms.Registry
	Usage     *query.Reader
	Reviewer  *review.Reviewer
	Invoicing *invoicing.Service
	Images    *images.Service

	tokens      *auth.Tokens
	templates   map[string]*template.Template
	dashboard   *dashboard
	marketStore *bookstore.Store
	// drawing and simulating are semaphores for the requests that render a page, and that run a what-if.
	drawing, simulating chan struct{}
}

// Mount adds the console to a router. What it reads in the background ends with ctx.
func Mount(ctx context.Context, router *httpapi.Router, d *deployment.Deployment) error {
	c := &console{
		Bus:         d.Bus,
		Store:       d.Store,
		Log:         d.Log,
		Now:         d.Now,
		Terms:       d.Terms,
		Usage:       d.Usage,
		Reviewer:    d.Reviewer,
		Invoicing:   d.Invoicing,
		Images:      d.Images,
		tokens:      router.Tokens,
		dashboard:   newDashboard(ctx, d),
		marketStore: d.Market,
		drawing:     make(chan struct{}, pagesAtOnce),
		simulating:  make(chan struct{}, 1),
	}
	if err := c.parseTemplates(); err != nil {
		return err
	}
	mux := http.NewServeMux()
	for name, show := range map[string]page{
		"{$}": c.overview, "account": c.account, "invoices": c.invoices, "invoice": c.invoice, "line": c.line,
		"download": c.download,
		"market":   c.market, "images": c.images, "work": c.work, "unit": c.unit, "alerts": c.alerts,
		"what-if": c.whatIf,
		"":        func(*pageRequest) error { return errs.NotFound("there is no such page") },
	} {
		mux.Handle("GET "+Root+name, c.guard(show, pageTimeout))
	}
	mux.Handle("POST "+Root+"what-if", c.guard(c.simulate, simulationTimeout))
	mux.HandleFunc("GET "+Root+"sign-in", c.signInForm)
	mux.HandleFunc("POST "+Root+"sign-in", c.signIn)
	mux.HandleFunc("POST "+Root+"sign-out", c.signOut)
	mux.HandleFunc("GET "+Root+"assets/{name}", serveAsset)

	protected := http.NewCrossOriginProtection().Handler(mux)
	router.Mount(Root, http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("Referrer-Policy", "same-origin")
		w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		w.Header().Set("Cache-Control", "no-store")
		protected.ServeHTTP(w, request)
	}))
	router.Mount("GET /{$}", http.RedirectHandler(Root, http.StatusFound))
	return nil
}

func (c *console) parseTemplates() error {
	names, err := fs.Glob(files, "templates/*.html")
	if err != nil {
		return fmt.Errorf("list the templates: %w", err)
	}
	c.templates = map[string]*template.Template{}
	for _, name := range names {
		parsed, err := template.New("").Funcs(formats()).ParseFS(files, "templates/*.tmpl", name)
		if err != nil {
			return fmt.Errorf("parse %s: %w", name, err)
		}
		c.templates[strings.TrimSuffix(path.Base(name), ".html")] = parsed
	}
	return nil
}

func serveAsset(w http.ResponseWriter, request *http.Request) {
	name := path.Join("assets", path.Base(request.PathValue("name")))
	data, err := files.ReadFile(name)
	if err != nil {
		http.NotFound(w, request)
		return
	}
	w.Header().Set("Cache-Control", "no-cache")
	w.Header().Set("ETag", `"`+terms.Digest(data)+`"`)
	http.ServeFileFS(w, request, files, name)
}
