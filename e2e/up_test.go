package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/services/gateway"
)

const pooledCatalog = `
resources:
  instances: {kind: level, unit: instance}
  calls: {kind: amount, unit: call}
plans:
  pooled:
    currency: USD
    limits: {instances: {total: 300, clouds: {"*": 150}}}
    charges: [{name: calls, resource: calls, price: 1}]
    alerts: [{name: burst, resource: instances, above: 110, clear: 100}]
accounts: {"*": {plan: pooled, start: 2020-01-01}}
`

func stamp(at time.Time) string { return at.UTC().Format(time.RFC3339Nano) }

func usageOf(c harness.Client, account, resource string) string {
	c.TB.Helper()
	return harness.Get[gateway.Usage](c,
		"/v1/accounts/"+account+"/usage?from=2020-01-01&to=2100-01-01&resource="+resource).Usage
}

func awaitGone(t *testing.T, pids []int) {
	t.Helper()
	if len(pids) == 0 {
		t.Fatal("the server had no child")
	}
	harness.Eventually(t, func() error {
		for _, pid := range pids {
			if harness.Running(pid) {
				return fmt.Errorf("child %d is still there", pid)
			}
		}
		return nil
	})
}

func TestKilledUnderLoadCountsEachAcknowledgedRecordOnce(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, pooledCatalog)
	const senders, batch, kills = 3, 200, 3
	var acknowledged atomic.Int64
	var stop atomic.Bool
	var running sync.WaitGroup
	for sender := range senders {
		running.Go(func() {
			for round := 0; !stop.Load(); round++ {
				// A retry carries a new time, so only the ids can tell that it is one.
				for stored := false; !stored && t.Context().Err() == nil; {
					var body strings.Builder
					for i := range batch {
						fmt.Fprintf(&body,
							`{"time":%q,"account":"a%d","resource":"calls","quantity":1,"id":"%d-%d-%d"}`+"\n",
							stamp(time.Now()), i%10, sender, round, i)
					}
					answer, err := server.Try(http.MethodPost, "/v1/usage", "application/x-ndjson", body.String())
					stored = err == nil && answer.Status == http.StatusOK
					if !stored {
						time.Sleep(20 * time.Millisecond)
					}
				}
				acknowledged.Add(batch)
			}
		})
	}
	t.Cleanup(func() {
		stop.Store(true)
		running.Wait()
	})
	for range kills {
		goal := acknowledged.Load() + 40_000
		harness.Eventually(t, func() error {
			if acknowledged.Load() < goal {
				return errors.New("too little was acknowledged")
			}
			return nil
		})
		engine := server.Children()
		server.Kill()
		awaitGone(t, engine)
		server.Restart()
	}
	stop.Store(true)
	running.Wait()
	for account := range 10 {
		got, want := usageOf(server.Client, fmt.Sprint("a", account), "calls"), fmt.Sprint(acknowledged.Load()/10)
		if got != want {
			t.Errorf("account a%d has %s calls, and %s were acknowledged", account, got, want)
		}
	}
	status := harness.Decode[status.Status](t, server.Run("status", "--json"))
	if !status.Balanced || status.Counted != uint64(acknowledged.Load()) ||
		status.Received != status.Counted+status.Duplicate {
		t.Errorf("%d acknowledged, and the status is %+v", acknowledged.Load(), status)
	}
}

func TestInterruptDrainsAndLeavesNoChild(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, pooledCatalog)
	follower := server.Command("alerts", "--follow")
	server.Must(http.MethodPost, "/v1/usage",
		`[{"time":"2024-03-02T09:00:00Z","account":"acme","resource":"calls","quantity":"7","id":"1"}]`)
	engine := server.Children()
	server.Signal(syscall.SIGINT)
	server.Succeed()
	awaitGone(t, engine)
	if log := server.Stderr(); strings.Contains(log, "WARN") || strings.Contains(log, server.Token) {
		t.Errorf("the log has a warning or the token:\n%s", log)
	}
	server.Restart()
	got := usageOf(server.Client, "acme", "calls")
	if got != "7" || follower.Exited() && !strings.Contains(follower.Stderr(), "no answer") {
		t.Errorf("usage is %s; the follower wrote %q", got, follower.Stderr())
	}
}

func TestRefusesToStart(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, pooledCatalog)
	busy, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer busy.Close()
	newer := filepath.Dir(harness.File(t, "format", "99\n"))
	for want, flags := range map[string][]string{
		"is in use by another headroom":          {"--data", server.Dir},
		"choose another port with --listen":      {"--listen", busy.Addr().String()},
		"choose another port with --nats-listen": {"--nats-listen", busy.Addr().String()},
		"without TLS":                            {"--listen", "0.0.0.0:0"},
		"written by a newer Headroom":            {"--data", newer},
		"bad.yaml:1":                             {"--catalog", harness.File(t, "bad.yaml", "resorces: {}")},
	} {
		refused := harness.Start(t, nil, append([]string{
			"up",
			"--data",
			t.TempDir(),
			"--listen",
			"127.0.0.1:0",
			"--nats-listen",
			"127.0.0.1:0",
		}, flags...)...)
		if refused.Wait() != 1 || !strings.Contains(refused.Stderr(), want) {
			t.Errorf("%v: want %q, got %q", flags, want, refused.Stderr())
		}
	}
	if entries, _ := os.ReadDir(newer); len(entries) != 1 {
		t.Errorf("a newer data directory was touched: %v", entries)
	}
}

func TestStockNATSClient(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, pooledCatalog)
	if conn, err := nats.Connect(server.NATSURL, nats.Token("wrong")); err == nil {
		conn.Close()
		t.Fatal("NATS took a wrong token")
	}
	conn := server.NATS()
	listen := func(subject string) func() *nats.Msg {
		subscription, err := conn.SubscribeSync(subject)
		if err != nil {
			t.Fatal(err)
		}
		return func() *nats.Msg {
			message, err := subscription.NextMsg(harness.Timeout)
			if err != nil {
				t.Fatalf("%s: %v", subject, err)
			}
			return message
		}
	}
	alerts := listen("headroom.alerts.>")
	rejected := listen("headroom.rejected.>")
	margins := listen("headroom.margins.acme.instances")
	publish := func(subject, body string) {
		ack, err := conn.Request(subject, []byte(body), harness.Timeout)
		if err != nil || !strings.Contains(string(ack.Data), `"seq"`) {
			t.Fatalf("%s: %v %v", subject, ack, err)
		}
	}
	now := stamp(time.Now())
	for _, cloud := range []string{"aws", "azure", "gcp"} {
		publish("headroom.usage."+cloud+".acme", `[{"time":"`+now+`","resource":"instances","quantity":120}]`)
	}
	message := alerts()
	event := harness.Decode[alert.Event](t, string(message.Data))
	if event.State != alert.Firing || event.Value != "360" || event.ID != message.Header.Get("ce-id") {
		t.Errorf("alert: %+v", event)
	}
	for {
		rolling := harness.Decode[query.Margins](t, string(margins().Data))
		if rolling.Level == "360" && len(rolling.Clouds) == 3 {
			break
		}
	}

	publish("headroom.usage.aws.acme", `[
		{"time": "`+now+`", "resource": "gpus", "quantity": 1, "id": "g"},
		{"time": "`+now+`", "resource": "calls", "quantity": 2, "id": "c"}
	]`)
	refusal := harness.Decode[submit.Rejection](t, string(rejected().Data))
	if !strings.Contains(refusal.Reason, "gpus") || refusal.Record.ID != "g" {
		t.Errorf("rejection: %+v", refusal)
	}
	// A sender that doesn't know to encode the dot still reaches its account.
	publish("headroom.usage.aws.acme.eu", `[{"time":"`+now+`","resource":"calls","quantity":5,"id":"e"}]`)
	server.Run("apply", harness.File(t, "next.yaml",
		strings.Replace(pooledCatalog, "resources:", "resources:\n  gpus: {kind: amount, unit: GPU}", 1)))
	if out := server.Run("rejected", "replay"); !strings.Contains(out, "Stored 1 records; 0") {
		t.Errorf("replay: %s", out)
	}
	server.Run("status")
	got := usageOf(server.Client, "acme", "gpus") + usageOf(server.Client, "acme", "calls") + usageOf(server.Client,
		"acme.eu", "calls")
	if got != "125" {
		t.Errorf("usage is %s", got)
	}
}

func TestSendCountsAFileOnce(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, pooledCatalog)
	const rows = `time,account,resource,quantity
2024-03-02T09:00:00Z,acme,calls,3
2024-03-02T09:00:00Z,acme,calls,3
2024-03-02T09:00:00Z,acme,cals,3
`
	for _, name := range []string{"usage.csv", "copy.csv"} {
		send := server.Command("send", harness.File(t, name, rows))
		if send.Wait() != 1 || !strings.Contains(send.Stderr(), name+":4: ") ||
			!strings.Contains(send.Stdout(), "Stored 2 records; refused 1") {
			t.Errorf("send: %s%s", send.Stdout(), send.Stderr())
		}
	}
	if got := usageOf(server.Client, "acme", "calls"); got != "6" {
		t.Errorf("usage is %s", got)
	}
}
