package notifier_test

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/outbox"
)

func TestADeadAddressKeepsNoMailFromTheOthers(t *testing.T) {
	d := deploymenttest.New(t, "")
	mailbox, address := mailServer(t)
	raise(t, d, "e1", alert.Firing, "first")
	// Format 1 kept one checkpoint for all the addresses. It had yet to pass the first event.
	err := bus.Put(t.Context(), d.Bus, outbox.CheckpointSubject("mail", bus.Alerts, ""),
		outbox.Checkpoint{Started: true})
	if err != nil {
		t.Fatal(err)
	}
	start(t, d, fmt.Sprintf(`{name: mail, type: mail, smtp: %q, tls: none, from: a@example.com,
		to: [full@example.com, gone@example.com, good@example.com]}`, address))
	raise(t, d, "e2", alert.Resolved, "second")

	letters := mailbox.await(t, 2)
	if !strings.Contains(letters[0], "first") || !strings.Contains(letters[1], "second") {
		t.Errorf("the good address got %q", letters)
	}
	for state, recipient := range map[outbox.State]string{
		outbox.Delivered: "good@example.com",
		outbox.Failed:    "gone@example.com",
		outbox.Retrying:  "full@example.com",
	} {
		if found := awaitState(t, d, "mail", "e1", state); found.Recipient != recipient {
			t.Errorf("the delivery that is %s is %+v", state, found)
		}
	}
}

func TestRetryAfterHoldsAcrossARestart(t *testing.T) {
	d := deploymenttest.New(t, "")
	// A request is early if it comes before the pause is over, by the services' own clock.
	var due atomic.Pointer[time.Time]
	var early atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if due.CompareAndSwap(nil, new(d.Now().Add(59*time.Minute))) {
			w.Header().Set("Retry-After", "3600")
			w.WriteHeader(http.StatusTooManyRequests)
		} else if d.Now().Before(*due.Load()) {
			early.Add(1)
		}
	}))
	defer server.Close()
	other, otherURL := web(t)
	receivers := fmt.Sprintf("{name: busy, type: slack, url: %q}, {name: other, type: slack, url: %q}", server.URL,
		otherURL)
	stop := start(t, d, receivers)
	raise(t, d, "e1", alert.Firing, "")
	if paused := awaitState(t, d, "busy", "e1", outbox.Retrying); paused.RetryAt.Before(*due.Load()) {
		t.Errorf("the delivery is %+v", paused)
	}
	stop()
	start(t, d, receivers)
	raise(t, d, "e2", alert.Resolved, "")
	other.await(t, 2)

	d.SetClock(d.Now().Add(time.Hour))
	awaitState(t, d, "busy", "e2", outbox.Delivered)
	if early.Load() > 0 {
		t.Errorf("%d requests came inside the pause", early.Load())
	}
}

func TestAResendNeverPutsFiringAfterResolved(t *testing.T) {
	d := deploymenttest.New(t, "")
	in, url := web(t)
	in.status.Store(http.StatusBadRequest)
	start(t, d, fmt.Sprintf("{name: chat, type: slack, url: %q}", url))
	raise(t, d, "e1", alert.Firing, "")
	failed := awaitState(t, d, "chat", "e1", outbox.Failed)
	in.status.Store(0)
	raise(t, d, "e2", alert.Resolved, "")
	awaitState(t, d, "chat", "e2", outbox.Delivered)

	if _, err := outbox.Resend(t.Context(), d.Bus, failed.ID); err != nil {
		t.Fatal(err)
	}
	stale := awaitState(t, d, "chat", "e1", outbox.Failed)
	if bodies := in.await(t, 1); len(bodies) > 1 || !strings.Contains(stale.Error, "later change") {
		t.Errorf("the receiver got %q, and the delivery is %+v", bodies, stale)
	}
}

func TestAWebhookIsSignedWithBothSecrets(t *testing.T) {
	d := deploymenttest.New(t, "")
	t.Setenv("OLD_KEY", "whsec_"+base64.StdEncoding.EncodeToString([]byte("an old key of at least 24 bytes")))
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		body, err := io.ReadAll(request.Body)
		for _, variable := range []string{"KEY", "OLD_KEY"} {
			verifier, keyErr := standardwebhooks.NewWebhook(os.Getenv(variable))
			if err := errors.Join(err, keyErr, verifier.Verify(body, request.Header)); err != nil {
				t.Errorf("with %s alone: %v", variable, err)
			}
		}
	}))
	defer server.Close()
	start(t, d, fmt.Sprintf("{name: erp, type: webhook, url: %q, secret: {env: KEY}, previous_secret: {env: OLD_KEY}}",
		server.URL))
	raise(t, d, "e1", alert.Firing, "")
	awaitState(t, d, "erp", "e1", outbox.Delivered)
}
