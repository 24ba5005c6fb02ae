package gateway

import (
	"context"
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/semaphore"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
)

const (
	// inFlightBytes bounds the request bodies being worked on. Others wait, unread.
	inFlightBytes = 64 << 20
	// requestOverhead stands for what a request costs however small it is.
	requestOverhead = 64 << 10
)

// intake is what all the routes that take usage share.
type intake struct {
	submitter          *submit.Submitter
	inFlight           *semaphore.Weighted
	accepted, rejected prometheus.Counter
}

func newIntake(submitter *submit.Submitter, metrics prometheus.Registerer) *intake {
	records := promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "headroom_gateway_records_total", Help: "Records sent over HTTP, by outcome.",
	}, []string{"outcome"})
	return &intake{
		submitter: submitter, inFlight: semaphore.NewWeighted(inFlightBytes),
		accepted: records.WithLabelValues("accepted"), rejected: records.WithLabelValues("rejected"),
	}
}

// delivery is one request's records on their way to the stream.
type delivery struct {
	*submit.Submission
	intake *intake
	grant  auth.Grant
	body   []byte
	added  int
}

// receive waits for room, reads the body, and runs handle. encodings are those that handle decodes itself.
func (in *intake) receive(
	w http.ResponseWriter,
	request *http.Request,
	handle func(*delivery) error,
	encodings ...string,
) error {
	weight := min(request.ContentLength, httpapi.MaxBodyBytes)
	if weight < 0 {
		weight = httpapi.MaxBodyBytes
	}
	if request.Header.Get("Content-Encoding") != "" {
		weight = min(20*weight, httpapi.MaxInflatedBytes)
	}
	weight += requestOverhead
	if err := in.inFlight.Acquire(request.Context(), weight); err != nil {
		return fmt.Errorf("too much usage is arriving at once: %w", err)
	}
	defer in.inFlight.Release(weight)
	body, err := httpapi.ReadBody(w, request, encodings...)
	if err != nil {
		return err
	}
	d := &delivery{
		Submission: in.submitter.NewSubmission(),
		intake:     in,
		grant:      auth.From(request.Context()),
		body:       body,
	}
	d.ExpectBytes = len(body)
	return handle(d)
}

// add takes a record, or returns why it is refused. An agent's records are its own cloud's.
func (d *delivery) add(ctx context.Context, record *usage.Record) (err error) {
	if record.Cloud == "" {
		record.Cloud = d.grant.Cloud
	}
	if d.grant.Cloud != "" && record.Cloud != d.grant.Cloud {
		err = fmt.Errorf("cloud %q is not this token's cloud, %q", record.Cloud, d.grant.Cloud)
	} else if err = d.Add(ctx, record); err == nil {
		d.added++
		return nil
	}
	d.intake.rejected.Inc()
	return err
}

// commit returns once the records added are on disk.
func (d *delivery) commit(ctx context.Context) error {
	if err := d.Commit(ctx); err != nil {
		return fmt.Errorf("the records could not be stored, so send them again: %w", err)
	}
	d.intake.accepted.Add(float64(d.added))
	return nil
}
