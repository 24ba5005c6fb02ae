package client

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/headroom-metering/headroom/pkg/api"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

// MaxBodyBytes is the largest request that a server takes.
const MaxBodyBytes = 8 << 20

// Options configures a Client. Only URL is required.
type Options struct {
	// URL is the server, such as "http://127.0.0.1:8080".
	URL string
	// Token is sent as a bearer token.
	Token string
	// HTTPClient makes the requests. Default: one that allows each a minute.
	HTTPClient *http.Client

	// BatchRecords is the most records in one request. Default: 5,000.
	BatchRecords int
	// BatchBytes is the size at which a batch is sent, at most MaxBodyBytes. Default: 1 MiB.
	BatchBytes int
	// BatchDelay is how long a record waits for others to join it. Default: 200 ms.
	BatchDelay time.Duration
	// QueuedBatches is how many batches are held before Send blocks. Default: 8.
	QueuedBatches int
	// RetryFor is how long one batch is retried before the client fails.
	// Default: until Close gives up.
	RetryFor time.Duration

	// Backfill marks the records as history, which raises no live alerts.
	Backfill bool
	// AssignIDs gives each record that has no id a random one. That makes the
	// client's own retries count once, but not a second Send of the record.
	AssignIDs bool

	// OnRefused is called, in order, for each record that the server refuses.
	// Without it, Flush and Close report refusals. It must not call the Client.
	OnRefused func(Refusal)
	// OnRetry is called before each wait for a retry. It must not call the Client.
	OnRetry func(cause error, wait time.Duration)
}

// Refusal is a record that the server would not take. Sending it again does not help.
type Refusal struct {
	// Sequence counts the records that Send had taken before this one.
	Sequence int64
	Record   *headroomv1.UsageRecord
	Reason   string
}

// RefusedError reports the refusals since the last Flush, when there is no OnRefused.
type RefusedError struct {
	Count int64
	First Refusal
}

func (e *RefusedError) Error() string {
	return fmt.Sprintf("the server refused %d of the records; the first was record %d: %s",
		e.Count, e.First.Sequence, e.First.Reason)
}

// StatusError is an answer that is about the request and not its records.
type StatusError struct {
	Code   int
	Detail string
}

func (e *StatusError) Error() string {
	return fmt.Sprintf("the server answered %d %s: %s", e.Code, http.StatusText(e.Code), e.Detail)
}

var (
	// ErrClosed reports a Send after Close, or records that Close gave up on.
	ErrClosed = errors.New("the client is closed")
	// ErrRecord reports a record that cannot be encoded. The client carries on without it.
	ErrRecord = errors.New("the record cannot be sent")
)

func (o Options) withDefaults() (Options, error) {
	if o.BatchRecords < 0 || o.BatchBytes < 0 || o.BatchDelay < 0 || o.QueuedBatches < 0 || o.RetryFor < 0 {
		return o, errors.New("client options may not be negative")
	}
	if o.BatchBytes > MaxBodyBytes {
		return o, fmt.Errorf("BatchBytes is %d, and a server takes at most %d", o.BatchBytes, MaxBodyBytes)
	}
	o.BatchRecords = cmp.Or(o.BatchRecords, 5000)
	o.BatchBytes = cmp.Or(o.BatchBytes, 1<<20)
	o.BatchDelay = cmp.Or(o.BatchDelay, 200*time.Millisecond)
	o.QueuedBatches = cmp.Or(o.QueuedBatches, 8)
	o.HTTPClient = cmp.Or(o.HTTPClient, &http.Client{Timeout: time.Minute})
	return o, nil
}

func (o Options) connect() (*api.Client, error) {
	connection := api.Options{
		URL:        o.URL,
		Token:      o.Token,
		HTTPClient: o.HTTPClient,
		RetryFor:   cmp.Or(o.RetryFor, api.RetryForever),
	}
	if o.OnRetry != nil {
		connection.OnRetry = func(cause error, wait time.Duration) { o.OnRetry(asStatusError(cause), wait) }
	}
	return api.New(connection)
}
