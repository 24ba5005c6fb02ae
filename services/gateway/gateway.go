// Package gateway is Headroom's HTTP API. It holds no state: it checks usage
// and puts it on the stream, and answers questions from what the services have stored.
package gateway

import (
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/backend"
)

type gateway struct {
	*backend.Backend
	router *httpapi.Router
	intake *intake
}

// Mount adds the API's routes to a router.
func Mount(router *httpapi.Router) {
	g := &gateway{Backend: router.Backend, router: router, intake: newIntake(router.Backend)}
	router.NameSchemas(schemaNames)
	g.usageRoutes()
	g.telemetryRoutes()
	g.catalogRoutes()
	g.accountRoutes()
	g.alertRoutes()
	g.agentRoutes()
	g.deliveryRoutes()
	g.workRoutes()
	g.correctionRoutes()
	g.invoiceRoutes()
	g.analysisRoutes()
	g.imageRoutes()
	g.marketRoutes()
	g.statusRoutes()
	g.retentionRoutes()
	g.tokenRoutes()
}

// AccountPath is the {account} of a route's path.
type AccountPath struct {
	Account string `path:"account" maxLength:"1024"`
}
