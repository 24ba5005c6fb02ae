package notifier_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/http/httptest"
	"net/mail"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emersion/go-smtp"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/embedded/chtest"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/outbox"
	"github.com/headroom-metering/headroom/services/notifier"
)

func TestMain(m *testing.M) { chtest.Main(m) }

// inbox keeps what a receiver accepted. It is an HTTP handler and an SMTP session.
type inbox struct {
	status atomic.Int32
	mutex  sync.Mutex
	bodies []string
}

func (in *inbox) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	if status := in.status.Load(); status != 0 {
		w.WriteHeader(int(status))
		return
	}
	_ = in.Data(request.Body)
}

func (*inbox) Mail(string, *smtp.MailOptions) error { return nil }

func (*inbox) Reset()        {}
func (*inbox) Logout() error { return nil }

// Rcpt knows one mailbox that is gone, and one that is full.
func (*inbox) Rcpt(to string, _ *smtp.RcptOptions) error {
	if code := map[string]int{"gone@example.com": 550, "full@example.com": 452}[to]; code != 0 {
		return &smtp.SMTPError{Code: code, Message: "not now"}
	}
	return nil
}

func mailServer(t *testing.T) (*inbox, net.Addr) {
	t.Helper()
	mailbox := &inbox{}
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return mailbox, nil }))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return mailbox, listener.Addr()
}

func (in *inbox) Data(r io.Reader) error {
	body, err := io.ReadAll(r)
	in.mutex.Lock()
	defer in.mutex.Unlock()
	in.bodies = append(in.bodies, string(body))
	return err
}

func (in *inbox) await(t *testing.T, count int) (bodies []string) {
	t.Helper()
	deploymenttest.Eventually(t, func() error {
		in.mutex.Lock()
		defer in.mutex.Unlock()
		bodies = in.bodies
		if len(bodies) < count {
			return fmt.Errorf("got only %q", bodies)
		}
		return nil
	})
	return bodies
}

func web(t *testing.T) (*inbox, string) {
	t.Helper()
	in := &inbox{}
	server := httptest.NewServer(in)
	t.Cleanup(server.Close)
	return in, server.URL
}

func load(t *testing.T, receivers string) (*notifier.Config, error) {
	t.Helper()
	t.Setenv("KEY", "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=")
	path := filepath.Join(t.TempDir(), "notify.yaml")
	if err := os.WriteFile(path, []byte("receivers: ["+receivers+"]"), 0o600); err != nil {
		t.Fatal(err)
	}
	return notifier.Load(path)
}

func start(t *testing.T, d *deploymenttest.Fixture, receivers string) (stop func()) {
	t.Helper()
	config, err := load(t, receivers)
	if err != nil {
		t.Fatal(err)
	}
	n, err := notifier.New(t.Context(), d.Connect(), config)
	if err != nil {
		t.Fatal(err)
	}
	return d.Start(func(ctx context.Context, _ *deployment.Deployment) error { return n.Run(ctx) })
}

func raise(t *testing.T, d *deploymenttest.Fixture, id, state, summary string) {
	t.Helper()
	event := alert.Event{
		ID:      id,
		Account: "acme",
		Name:    "burst",
		State:   state,
		Time:    time.Now(),
		Since:   time.Now(),
		Summary: summary,
	}
	err := bus.Publish(t.Context(), d.Bus, bus.Event[alert.Event]{
		Subject: bus.Alerts.Subject("acme", "burst", ""),
		Type:    "headroom.alert." + state,
		ID:      id,
		Data:    event,
	})
	if err != nil {
		t.Fatal(err)
	}
}

func awaitState(
	t *testing.T, d *deploymenttest.Fixture, receiver, event string, state outbox.State,
) (found outbox.Delivery) {
	t.Helper()
	deploymenttest.Eventually(t, func() error {
		listed, err := outbox.List(t.Context(), d.Bus, receiver)
		for _, found = range listed {
			if found.Event == event && found.State == state {
				return err
			}
		}
		return fmt.Errorf("%s of %s is not %s in %+v", event, receiver, state, listed)
	})
	return found
}

func TestADeadReceiverDelaysNoOtherAndLosesNothing(t *testing.T) {
	d := deploymenttest.New(t, "")
	raise(t, d, "past", alert.Resolved, "")
	live, liveURL := web(t)
	dead, deadURL := web(t)
	dead.status.Store(http.StatusServiceUnavailable)
	receivers := fmt.Sprintf(
		"{name: live, type: webhook, url: %q, secret: {env: KEY}},"+
			" {name: dead, type: webhook, url: %q, secret: {env: KEY}}",
		liveURL,
		deadURL+"/hidden",
	)
	stop := start(t, d, receivers)
	raise(t, d, "e1", alert.Firing, "")
	raise(t, d, "e2", alert.Resolved, "")
	awaitState(t, d, "live", "e2", outbox.Delivered)
	failing := awaitState(t, d, "dead", "e1", outbox.Retrying)
	if !strings.Contains(failing.Error, "503") ||
		strings.Contains(failing.Error, "hidden") {
		t.Errorf("the error is %q", failing.Error)
	}
	stop()
	raise(t, d, "e3", alert.Firing, "")
	dead.status.Store(0)
	start(t, d, receivers)
	for _, in := range []*inbox{live, dead} {
		for i, body := range in.await(t, 3) {
			if !strings.Contains(body, fmt.Sprintf(`"data":{"id":"e%d"`, i+1)) {
				t.Errorf("delivery %d is %s", i+1, body)
			}
		}
	}
}

func TestFailedDeliveriesAreResentByWhicheverReplicaIsLeft(t *testing.T) {
	d := deploymenttest.New(t, "")
	in, url := web(t)
	in.status.Store(http.StatusNotFound)
	receivers := fmt.Sprintf("{name: chat, type: slack, url: %q, give_up: 1ms}", url)
	stop := start(t, d, receivers)
	start(t, d, receivers)
	raise(t, d, "e1", alert.Firing, "<!channel> & <https://example.com|*pay*>\n@here")
	failed := awaitState(t, d, "chat", "e1", outbox.Failed)
	stop()
	in.status.Store(0)
	if _, err := outbox.Resend(t.Context(), d.Bus, failed.ID); err != nil {
		t.Fatal(err)
	}
	awaitState(t, d, "chat", "e1", outbox.Delivered)
	var posted struct{ Text string }
	err := json.Unmarshal([]byte(in.await(t, 1)[0]), &posted)
	if err != nil ||
		!strings.HasPrefix(posted.Text, "&lt;!channel&gt; &amp; &lt;https://example.com|*pay*&gt; @\u200bhere\n") {
		t.Errorf("posted %q, %v", posted.Text, err)
	}
}

func TestAlertmanagerIsRemindedOfWhatFires(t *testing.T) {
	d := deploymenttest.New(t, "")
	in, url := web(t)
	raise(t, d, "e1", alert.Firing, "")
	start(t, d, fmt.Sprintf("{name: am, type: alertmanager, url: %q}", url))
	in.await(t, 1)
	raise(t, d, "e2", alert.Resolved, "")
	for i, body := range in.await(t, 2) {
		var posted []struct {
			Labels struct{ Alertname, Account string }
			EndsAt time.Time
		}
		err := json.Unmarshal([]byte(body), &posted)
		if err != nil || posted[0].Labels.Alertname != "burst" ||
			posted[0].EndsAt.After(time.Now()) != (i == 0) {
			t.Errorf("post %d is %s, %v", i+1, body, err)
		}
	}
}

func TestInvoicesAreMailedAsTextAndForwardedWhole(t *testing.T) {
	d := deploymenttest.New(t, "")
	mailbox, address := mailServer(t)
	hook, url := web(t)
	start(t, d, fmt.Sprintf(
		`{name: mail, type: mail, smtp: %q, tls: none, from: a@example.com, to: [b@example.com], events: [invoices]},
  {name: erp, type: webhook, url: %q, secret: {env: KEY}, accounts: ["Müller\r\nBcc: c@example.com"]}`,
		address,
		url,
	))
	raise(t, d, "e1", alert.Firing, "")
	payload := `{"id":"i1","account":"Müller\r\nBcc: ` +
		`c@example.com","more":1.10,"invoice":{"number":7,"document_number":"H-7","currency":"EUR","total":"10.00",` +
		`"lines":[{"name":"fee","quantity":"1","amount":"10.00"}]}}`
	err := bus.Publish(t.Context(), d.Bus, bus.Event[json.RawMessage]{
		Subject: bus.Invoices.Subject("m"),
		Type:    "headroom.invoice.issued",
		ID:      "i1",
		Data:    json.RawMessage(payload),
	})
	if err != nil {
		t.Fatal(err)
	}
	if body := hook.await(t, 1)[0]; !strings.Contains(body, payload) {
		t.Errorf("forwarded %s", body)
	}
	text := mailbox.await(t, 1)[0]
	email, err := mail.ReadMessage(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	subject, err := new(mime.WordDecoder).DecodeHeader(email.Header.Get("Subject"))
	if err != nil || subject != "[Headroom] Invoice H-7 for Müller  Bcc: c@example.com is issued: 10.00 EUR" ||
		email.Header.Get("Bcc") != "" || !strings.Contains(text, "fee, quantity 1: 10.00 EUR") {
		t.Errorf("mailed %q, %v:\n%s", subject, err, text)
	}
}

func TestLoadReportsEveryReceiver(t *testing.T) {
	_, err := load(
		t,
		`{name: a, type: webhook, url: "http://127.0.0.1"}, {name: a},
  {name: b, type: slack, secret_url: {env: UNSET_FOR_THIS_TEST}},
  {name: c, type: alertmanager, events: [invoices]},
  {name: d, type: mail, smtp: "127.0.0.1:25", from: nobody, to: [x@example.com]}, ~`,
	)
	for _, want := range []string{
		"needs a secret", "receiver 2 needs a name", "$UNSET_FOR_THIS_TEST is empty", "among [alerts]", "from and to",
		"receiver 6",
	} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("no %q in: %v", want, err)
		}
	}
}
