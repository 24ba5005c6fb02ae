package gateway

import (
	"context"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"sync/atomic"

	"github.com/danielgtaylor/huma/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/ingest/protocols"
)

// shownRefusals bounds the refusals that an answer lists.
const shownRefusals = 100

// translator serves the protocols that the catalog maps to records.
type translator struct {
	*gateway
	mapper   atomic.Pointer[protocols.Mapper]
	unmapped *prometheus.CounterVec
}

func (g *gateway) telemetryRoutes(metrics prometheus.Registerer) {
	t := &translator{gateway: g, unmapped: promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "headroom_gateway_unmapped_total",
		Help: "Events and samples that no resource asks for, and that were dropped.",
	}, []string{"protocol"})}
	agents := []auth.Role{auth.Agent}
	g.router.HandleRaw(httpapi.Route{
		ID:      "send-events",
		Pattern: "POST /api/v1/events",
		Summary: "Meter CloudEvents",
		Effect:  httpapi.Resumable,
		Roles:   agents,
		Status:  http.StatusNoContent,
	}, httpapi.Raw{
		Takes: []string{"application/cloudevents+json", "application/cloudevents-batch+json", "application/json"},
	}, t.cloudEvents)
	g.router.HandleRaw(httpapi.Route{
		ID:      "write-prometheus",
		Pattern: "POST /api/v1/write",
		Summary: "Meter Prometheus remote write 1.0 or 2.0",
		Effect:  httpapi.Resumable,
		Roles:   agents,
		Status:  http.StatusNoContent,
		Limited: http.StatusServiceUnavailable, // Prometheus drops what is answered with 429
	}, httpapi.Raw{Takes: []string{"application/x-protobuf"}}, t.remoteWrite)
	g.router.HandleRaw(httpapi.Route{
		ID:      "export-otlp",
		Pattern: "POST /v1/metrics",
		Summary: "Meter OTLP metrics",
		Effect:  httpapi.Resumable,
		Roles:   agents,
		EncodeError: func(request *http.Request, status int, detail string) (string, []byte) {
			return protocols.OTLPError(mediaType(request), status, detail)
		},
	}, httpapi.Raw{Takes: []string{protocols.OTLPProtobuf, protocols.OTLPJSON}}, t.otlp)
}

// outcome counts the records that were stored and refused, for a request whose body could be parsed.
type outcome struct {
	stored, refused int
	refusals        []*huma.ErrorDetail
}

func (o outcome) summary() string {
	return fmt.Sprintf(
		"%s: %s (%d refused in all; the other %d records are stored, and sending them again is harmless)",
		o.refusals[0].Location, o.refusals[0].Message, o.refused, o.stored)
}

// finish answers 204, or 400 if any were refused. Senders don't retry a 400.
func (o outcome) finish(w http.ResponseWriter) error {
	if o.refused == 0 {
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	return &huma.ErrorModel{
		Status: http.StatusBadRequest,
		Title:  http.StatusText(http.StatusBadRequest),
		Detail: o.summary(),
		Errors: o.refusals,
	}
}

// translate stores the records that read finds in an upload.
func (t *translator) translate(
	ctx context.Context, d *upload, protocol string, read func(*protocols.Mapper, protocols.Sink) error,
) (o outcome, err error) {
	for fresh := false; ; fresh = true {
		mapper := t.mapper.Load()
		if mapper == nil || mapper.Catalog != d.Checker.Catalog {
			mapper = protocols.NewMapper(d.Checker.Catalog)
			t.mapper.Store(mapper)
		}
		unmapped := 0
		err = read(mapper, protocols.Sink{
			Add:      func(record *usage.Record) error { return d.add(ctx, record) },
			Unmapped: func(count int) { unmapped += count },
			Refuse: func(place string, reason error) {
				o.refused++
				if o.refused <= shownRefusals {
					o.refusals = append(o.refusals, &huma.ErrorDetail{Location: place, Message: reason.Error()})
				}
			},
		})
		if err != nil {
			return o, unreadable(err)
		}
		if unmapped > 0 && !fresh {
			// Unmapped samples are dropped for good. So first check for a newer catalog, which might map them.
			terms, err := t.Terms.Refresh(ctx)
			if err != nil {
				return o, err
			}
			if terms.Catalog != mapper.Catalog {
				d.Submission = t.Submitter.NewSubmission()
				d.added = 0
				o = outcome{}
				continue
			}
		}
		t.unmapped.WithLabelValues(protocol).Add(float64(unmapped))
		o.stored = d.added
		return o, d.commit(ctx)
	}
}

func unreadable(err error) error {
	switch {
	case errors.Is(err, protocols.ErrMediaType):
		return httpapi.Status(http.StatusUnsupportedMediaType, err.Error())
	case errors.Is(err, protocols.ErrTooLarge):
		return httpapi.Status(http.StatusRequestEntityTooLarge, err.Error())
	}
	return httpapi.Status(http.StatusBadRequest, err.Error())
}

func (t *translator) cloudEvents(w http.ResponseWriter, request *http.Request) error {
	return t.intake.receive(w, request, func(d *upload) error {
		o, err := t.translate(
			request.Context(),
			d,
			"cloudevents",
			func(mapper *protocols.Mapper, sink protocols.Sink) error {
				return mapper.CloudEvents(request.Header, d.body, t.Now().UnixMilli(), sink)
			},
		)
		if err != nil {
			return err
		}
		return o.finish(w)
	})
}

func (t *translator) remoteWrite(w http.ResponseWriter, request *http.Request) error {
	version, err := protocols.WriteVersionOf(request.Header.Get("Content-Type"))
	if err != nil {
		return unreadable(err)
	}
	// A sender takes an answer without these headers to come from a receiver that knows only 1.0.
	var written protocols.Written
	written.SetHeaders(w.Header())
	read := func(d *upload) error {
		meter := func(mapper *protocols.Mapper, sink protocols.Sink) (err error) {
			written, err = mapper.RemoteWrite(version, d.body, httpapi.MaxInflatedBytes, sink)
			return err
		}
		o, err := t.translate(request.Context(), d, "prometheus", meter)
		if err != nil {
			return err
		}
		written.SetHeaders(w.Header())
		return o.finish(w)
	}
	return t.intake.receive(w, request, read, "snappy")
}

// mediaType returns the type of a request's body, or nothing if that can't be read.
func mediaType(request *http.Request) string {
	kind, _, _ := mime.ParseMediaType(request.Header.Get("Content-Type"))
	return kind
}

func (t *translator) otlp(w http.ResponseWriter, request *http.Request) error {
	kind := mediaType(request)
	return t.intake.receive(w, request, func(d *upload) error {
		o, err := t.translate(request.Context(), d, "otlp", func(mapper *protocols.Mapper, sink protocols.Sink) error {
			return mapper.OTLP(kind, d.body, sink)
		})
		if err != nil {
			return err
		}
		reason := ""
		if o.refused > 0 {
			reason = o.summary()
		}
		w.Header().Set("Content-Type", kind)
		w.WriteHeader(http.StatusOK)
		_, _ = w.Write(protocols.OTLPAnswer(kind, o.refused, reason)) //nolint:gosec // JSON or protobuf, never HTML
		return nil
	})
}
