// Package gateway is Headroom's HTTP API. It holds no state: it checks usage
// and puts it on the stream, and answers questions from what the services have stored.
package gateway

import (
	"log/slog"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/market/bookstore"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/review"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/platform/backup"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/doctor"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

type gateway struct {
	Bus         *bus.Bus
	Store       *store.Store
	Log         *slog.Logger
	Now         func() time.Time
	Terms       *terms.Registry
	Usage       *query.Reader
	Status      *status.Reporter
	Reviewer    *review.Reviewer
	Corrections *corrections.Service
	Submitter   *submit.Submitter
	Invoicing   *invoicing.Service
	Images      *images.Service
	Market      *bookstore.Store
	Backups     *backup.Service
	Doctor      *doctor.Doctor

	router *httpapi.Router
	intake *intake
}

// Mount adds the API's routes to a router.
func Mount(router *httpapi.Router, d *deployment.Deployment) {
	g := &gateway{
		Bus:         d.Bus,
		Store:       d.Store,
		Log:         d.Log,
		Now:         d.Now,
		Terms:       d.Terms,
		Usage:       d.Usage,
		Status:      d.Status,
		Reviewer:    d.Reviewer,
		Corrections: d.Corrections,
		Submitter:   d.Submitter,
		Invoicing:   d.Invoicing,
		Images:      d.Images,
		Market:      d.Market,
		Backups:     d.Backups,
		Doctor:      d.Doctor,
		router:      router,
		intake:      newIntake(d.Submitter, d.Metrics),
	}
	router.NameSchemas(schemaNames)
	g.usageRoutes()
	g.telemetryRoutes(d.Metrics)
	g.catalogRoutes()
	g.accountRoutes()
	g.entryRoutes()
	g.subscriptionRoutes()
	g.alertRoutes()
	g.agentRoutes()
	g.deliveryRoutes()
	g.workRoutes()
	g.correctionRoutes()
	g.invoiceRoutes()
	g.paymentRoutes()
	g.bookRoutes()
	g.analysisRoutes()
	g.imageRoutes()
	g.marketRoutes()
	g.statusRoutes()
	g.reviewRoutes()
	g.healthRoutes()
	g.retentionRoutes()
	g.tokenRoutes()
}

// AccountPath is the {account} of a route's path.
type AccountPath struct {
	Account string `path:"account" maxLength:"1024"`
}
