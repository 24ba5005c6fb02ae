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
	// inFlightBytes bounds the total size of the request bodies being processed. Further requests wait, unread.
	inFlightBytes = 64 << 20
	// requestOverhead is charged against inFlightBytes for every request, however small.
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

// upload is one request's body and records, on their way to the stream.
type upload struct {
	*submit.Submission
	intake *intake
	grant  auth.Grant
	body   []byte
	added  int
}

// receive waits until inFlightBytes allows, reads the body, and calls handle. encodings
// lists the values of Content-Encoding that handle decodes itself.
func (in *intake) receive(
	w http.ResponseWriter, request *http.Request, handle func(*upload) error, encodings ...string,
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
	if err := in.submitter.Admit(request.Context()); err != nil {
		return fmt.Errorf("the records could not be stored, so send them again: %w", err)
	}
	d := &upload{
		Submission: in.submitter.NewSubmission(),
		intake:     in,
		grant:      auth.From(request.Context()),
		body:       body,
	}
	d.ExpectBytes = len(body)
	return handle(d)
}

// add queues a record, or returns why it is refused. An agent's token supplies the cloud, and allows no other.
func (d *upload) add(ctx context.Context, record *usage.Record) (err error) {
	if record.Cloud == "" {
		record.Cloud = d.grant.Cloud
	}
	if d.grant.Cloud != "" && record.Cloud != d.grant.Cloud {
		err = fmt.Errorf("cloud %q is not this token's cloud, %q", record.Cloud, d.grant.Cloud)
	} else {
		err = d.Add(ctx, record)
	}
	if err != nil {
		d.intake.rejected.Inc()
		return err
	}
	d.added++
	return nil
}

// commit returns once the records added are on disk.
func (d *upload) commit(ctx context.Context) error {
	if err := d.Commit(ctx); err != nil {
		return fmt.Errorf("the records could not be stored, so send them again: %w", err)
	}
	d.intake.accepted.Add(float64(d.added))
	return nil
}
