package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/headroom-metering/headroom/pkg/client"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

type records = []*headroomv1.UsageRecord

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func serve(
	t *testing.T, options client.Options, handle func(http.ResponseWriter, *http.Request, records),
) *client.Client {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var batch headroomv1.UsageBatch
		body, err := io.ReadAll(r.Body)
		err = errors.Join(err, proto.Unmarshal(body, &batch))
		if err != nil {
			t.Error(err)
		}
		handle(w, r, batch.GetRecords())
	}))
	t.Cleanup(server.Close)
	options.URL = server.URL + "/"
	c, err := client.New(options)
	must(t, err)
	t.Cleanup(func() { _ = c.Close(t.Context()) }) // The context has ended, so this only stops it.
	return c
}

func accept(w http.ResponseWriter, got records) {
	_, _ = fmt.Fprintf(w, `{"accepted": %d, "rejected": []}`, len(got))
}

func sendNumbered(t *testing.T, c *client.Client, count int) {
	t.Helper()
	record := &headroomv1.UsageRecord{Account: "acme"}
	for i := range count {
		record.Quantity = strconv.Itoa(i)
		must(t, c.Send(t.Context(), record))
	}
}

func TestBatchesKeepOrderThroughFaults(t *testing.T) {
	for _, options := range []client.Options{{BatchRecords: 3}, {BatchBytes: 35}} {
		options.Token = "secret"
		options.Backfill = true
		options.BatchDelay = time.Hour
		options.QueuedBatches = 2
		var stored []string
		faults := []int{500, 0, 408, 0, -1, 429}
		c := serve(t, options, func(w http.ResponseWriter, r *http.Request, got records) {
			if r.URL.String() != "/v1/usage?backfill=true" || r.Header.Get("Authorization") != "Bearer secret" {
				t.Errorf("asked %s with %v", r.URL, r.Header)
			}
			fault := 0
			if len(faults) > 0 {
				fault = faults[0]
				faults = faults[1:]
			}
			if fault < 0 {
				panic(http.ErrAbortHandler)
			} else if fault > 0 {
				w.WriteHeader(fault)
				return
			}
			batch := ""
			for _, record := range got {
				batch += record.GetQuantity() + record.GetId()
			}
			stored = append(stored, batch)
			accept(w, got)
		})
		sendNumbered(t, c, 10)
		must(t, c.Close(t.Context()))
		if !slices.Equal(stored, []string{"012", "345", "678", "9"}) ||
			c.Stats() != (client.Stats{Taken: 10, Accepted: 10}) {
			t.Errorf("stored %v, counted %+v", stored, c.Stats())
		}
		if err := c.Send(t.Context(), &headroomv1.UsageRecord{}); !errors.Is(err, client.ErrClosed) {
			t.Errorf("Send after Close: %v", err)
		}
	}
}

func TestALoneRecordLeavesByItselfAndKeepsItsID(t *testing.T) {
	ids := make(chan string, 2)
	first := true
	c := serve(
		t,
		client.Options{AssignIDs: true, BatchDelay: time.Millisecond},
		func(w http.ResponseWriter, _ *http.Request, got records) {
			ids <- got[0].GetId()
			if first {
				first = false
				w.WriteHeader(http.StatusBadGateway)
				return
			}
			accept(w, got)
		},
	)
	sendNumbered(t, c, 1)
	if a, b := <-ids, <-ids; a == "" || a != b {
		t.Errorf("ids %q and %q", a, b)
	}
}

func TestRetryAfterAndBackPressure(t *testing.T) {
	waits := make(chan time.Duration, 1)
	options := client.Options{
		BatchRecords:  1,
		QueuedBatches: 2,
		OnRetry:       func(_ error, wait time.Duration) { waits <- wait },
	}
	c := serve(t, options, func(w http.ResponseWriter, _ *http.Request, _ records) {
		w.Header().Set("Retry-After", "120")
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	sendNumbered(t, c, 2)
	if wait := <-waits; wait != 2*time.Minute {
		t.Errorf("waits %s", wait)
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if err := c.Send(ended, &headroomv1.UsageRecord{}); !errors.Is(err, context.Canceled) {
		t.Errorf("Send to a full queue: %v", err)
	}
	if err := c.Close(ended); err == nil || !strings.Contains(err.Error(), "2 records") {
		t.Errorf("Close: %v", err)
	}
}

func TestFlushReportsRefusals(t *testing.T) {
	c := serve(t, client.Options{BatchRecords: 1}, func(w http.ResponseWriter, _ *http.Request, got records) {
		if got[0].GetQuantity() == "0" {
			accept(w, got)
			return
		}
		http.Error(w, `{"accepted": 0, "rejected": [{"index": 0, "reason": "no time"}]}`, http.StatusBadRequest)
	})
	sendNumbered(t, c, 3)
	refused, ok := errors.AsType[*client.RefusedError](c.Flush(t.Context()))
	if !ok || refused.Count != 2 || refused.First.Sequence != 1 || refused.First.Record.GetQuantity() != "1" {
		t.Fatalf("got %+v", refused)
	}
	if err := c.Send(t.Context(), &headroomv1.UsageRecord{Account: "\xff"}); !errors.Is(err, client.ErrRecord) {
		t.Errorf("a name that is not UTF-8: %v", err)
	}
	must(t, c.Flush(t.Context()))
}

func TestAnswersThatAreNoReceiptFailTheClient(t *testing.T) {
	for _, answer := range []struct {
		code       int
		body, want string
	}{
		{401, `{"title": "Unauthorized", "detail": "wrong token"}`, "wrong token"},
		{400, `{"detail": "not protobuf"}`, "not protobuf"},
		{200, `<html>Log in</html>`, "no receipt"},
		{200, `{"accepted": 0, "rejected": [{"index": 7}]}`, "no receipt"},
		{503, `busy`, "busy"},
	} {
		c := serve(
			t,
			client.Options{RetryFor: time.Millisecond},
			func(w http.ResponseWriter, _ *http.Request, _ records) {
				http.Error(w, answer.body, answer.code)
			},
		)
		sendNumbered(t, c, 1)
		for _, err := range []error{c.Flush(t.Context()), c.Send(t.Context(), &headroomv1.UsageRecord{})} {
			if status, ok := errors.AsType[*client.StatusError](err); !ok ||
				!strings.Contains(status.Detail, answer.want) {
				t.Errorf("%s gave %v", answer.body, err)
			}
		}
	}
}
