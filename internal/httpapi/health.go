package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
)

const probeTimeout = 3 * time.Second

// Health answers a probe that passed.
type Health struct {
	Status string `json:"status"`
}

// MountHealth adds the routes that every process serves. /readyz also fails whenever ready returns an error.
func (r *Router) MountHealth(ready func() error) {
	b := r.parts
	Handle(r, Route{
		ID:      "get-health",
		Pattern: "GET /healthz",
		Summary: "Check that the process is alive",
		Public:  true,
	}, func(context.Context, *struct{}) (Health, error) {
		if b.Bus.Conn.IsClosed() {
			return Health{}, Status(http.StatusServiceUnavailable, "the connection to NATS is closed for good")
		}
		return Health{"ok"}, nil
	})
	Handle(r, Route{
		ID:      "get-readiness",
		Pattern: "GET /readyz",
		Summary: "Check that NATS and ClickHouse answer",
		Public:  true,
		Timeout: probeTimeout,
	}, func(ctx context.Context, in *struct {
		For string `query:"for" enum:"intake" doc:"Asks only whether usage can be taken, which needs no ClickHouse"`
	}) (Health, error) {
		err := ready()
		if err == nil {
			err = r.probe(ctx, "NATS", b.Guard.AllowWrite)
		}
		if err == nil {
			err = r.probe(ctx, "NATS", b.Bus.Ping)
		}
		if err == nil && in.For == "" {
			err = r.probe(ctx, "ClickHouse", b.Store.Ping)
		}
		if err != nil {
			return Health{}, Status(http.StatusServiceUnavailable, err.Error())
		}
		return Health{"ready"}, nil
	})
	b.Metrics.MustRegister(collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), pipeline{b})
	metrics := promhttp.HandlerFor(b.Metrics, promhttp.HandlerOpts{})
	r.HandleRaw(Route{
		ID:      "get-metrics",
		Pattern: "GET /metrics",
		Summary: "Read the process's Prometheus metrics",
		Roles:   []auth.Role{auth.Monitor},
	}, Raw{}, func(w http.ResponseWriter, request *http.Request) error {
		metrics.ServeHTTP(w, request)
		return nil
	})
	r.HandleRaw(Route{
		ID:      "get-profile",
		Pattern: "GET /debug/pprof/{name}",
		Summary: "Read one of Go's profiles, such as profile or heap",
		Timeout: 10 * time.Minute,
	}, Raw{}, func(w http.ResponseWriter, request *http.Request) error {
		if request.PathValue("name") == "profile" {
			pprof.Profile(w, request)
		} else {
			pprof.Index(w, request)
		}
		return nil
	})
}

// probe logs why a ping failed, but leaves that out of its error, because the route is public.
func (r *Router) probe(ctx context.Context, part string, ping func(context.Context) error) error {
	err := ping(ctx)
	if disagreement, refused := errors.AsType[*consistency.DisagreementError](err); refused {
		return disagreement
	}
	if err == nil || errors.Is(err, bus.ErrFull) || errors.Is(err, bus.ErrClosed) {
		return err
	}
	r.parts.Log.Warn("not ready", "error", err)
	return fmt.Errorf("%s does not answer", part)
}

// pipeline is a Prometheus collector that checks the deployment's health and backlog at each scrape.
type pipeline struct{ parts Parts }

var (
	upMetric  = prometheus.NewDesc("headroom_up", "Whether a part answers.", []string{"part"}, nil)
	lagMetric = prometheus.NewDesc("headroom_lag_seconds",
		"Age of the oldest usage that is not yet in the sums.", nil, nil)
	bufferMetric = prometheus.NewDesc("headroom_buffer_bytes", "Size of the usage stream.", nil, nil)
	limitMetric  = prometheus.NewDesc("headroom_buffer_limit_bytes",
		"Size at which the usage stream refuses more.", nil, nil)
	refusedMetric = prometheus.NewDesc("headroom_billing_refused",
		"Whether nothing is billed, because the stores or clocks disagree, or a repair is unfinished.", nil, nil)
	catalogMetric = prometheus.NewDesc("headroom_catalog_version", "Version of the catalog in force.", nil, nil)
)

func (pipeline) Describe(descriptions chan<- *prometheus.Desc) {
	for _, description := range []*prometheus.Desc{
		upMetric, lagMetric, bufferMetric, limitMetric, catalogMetric, refusedMetric,
	} {
		descriptions <- description
	}
}

func (p pipeline) Collect(metrics chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
	defer cancel()
	gauge := func(description *prometheus.Desc, value float64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(description, prometheus.GaugeValue, value, labels...)
	}
	up := func(part string, err error) {
		if err != nil {
			gauge(upMetric, 0, part)
		} else {
			gauge(upMetric, 1, part)
		}
	}
	gauge(catalogMetric, float64(p.parts.Terms.Current().Version))
	if p.parts.Guard.Refusal() != nil || p.parts.Guard.Repairing() {
		gauge(refusedMetric, 1)
	} else {
		gauge(refusedMetric, 0)
	}
	backlog, err := p.parts.Status.Backlog(ctx)
	up("nats", err)
	if err == nil {
		gauge(lagMetric, float64(backlog.LagMs)/1000)
		gauge(bufferMetric, float64(backlog.BufferBytes))
		gauge(limitMetric, float64(backlog.BufferLimitBytes))
	}
	up("clickhouse", p.parts.Store.Ping(ctx))
}
