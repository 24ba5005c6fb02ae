package bus_test

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/pkg/subject"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// stock connects to a NATS server with the default limits, and some more configuration.
func stock(t *testing.T, dir, config string) *bus.Bus {
	t.Helper()
	options := &server.Options{Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, NoLog: true}
	must(0, options.ProcessConfigString(fmt.Sprintf(
		"jetstream {store_dir: %q, max_file_store: 1TB, sync_interval: always}\n%s", dir, config)))
	running := must(server.NewServer(options))
	running.Start()
	t.Cleanup(func() {
		running.Shutdown()
		running.WaitForShutdown()
	})
	if !running.ReadyForConnections(time.Minute) {
		t.Fatal("NATS did not start")
	}
	b := must(bus.Connect(t.Context(), bus.Options{URL: running.ClientURL(), Log: slog.New(slog.DiscardHandler)}))
	t.Cleanup(b.Close)
	return b
}

func TestTwoSendersMayUseOneMessageID(t *testing.T) {
	b, options := connect(t)
	sendBoth := func() {
		t.Helper()
		for _, account := range []string{"acme", "globex"} {
			ack := must(b.JS.Publish(t.Context(), subject.Usage("aws", account), nil, jetstream.WithMsgID("batch-1")))
			if ack.Duplicate {
				t.Errorf("the batch of %s was dropped", account)
			}
		}
	}
	sendBoth()

	// Format 1 made the stream with a window for duplicates.
	config := must(b.UsageState(t.Context())).Config
	config.Sources = nil
	config.Duplicates = 2 * time.Minute
	must(b.JS.UpdateStream(t.Context(), config))
	must(bus.Connect(t.Context(), options)).Close()
	sendBoth()
}

// A copy of a running server's files is what kill -9 leaves.
func TestADeletedDocumentStaysDeletedAfterACrash(t *testing.T) {
	dir := t.TempDir()
	b := stock(t, dir, "")
	name := bus.BillingFailureKey.Subject("acme")
	for version := range 3 {
		must(0, bus.Put(t.Context(), b, name, version))
	}
	must(0, b.Delete(t.Context(), name))
	must(0, bus.Put(t.Context(), b, bus.BillingFailureKey.Subject("globex"), 7))
	crashed := t.TempDir()
	must(0, os.CopyFS(crashed, os.DirFS(dir)))

	b = stock(t, crashed, "")
	var left []int
	must(0, bus.Replay(t.Context(), b, bus.BillingFailureKey.Under(), 0, func(stored bus.Stored[int]) error {
		left = append(left, stored.Data)
		return nil
	}))
	if last := must(bus.Last[int](t.Context(), b, name)); last.Sequence != 0 || !slices.Equal(left, []int{7}) {
		t.Errorf("the document is %+v, and all are %v", last, left)
	}
	must(bus.Update(t.Context(), b, name, func(*int) error { return nil }))
	must(0, b.Delete(t.Context(), name))
	must(0, b.DropTombstones(t.Context(), bus.BillingFailureKey, time.Now().AddDate(0, 1, 0)))
	if held := must(b.Info(t.Context(), bus.State)).State.Msgs; held != 1 {
		t.Errorf("%d messages are left", held)
	}
}

func TestLongNamesNeverCloseTheConnection(t *testing.T) {
	account := strings.Repeat("a.", 512)
	name := bus.Alerts.Subject(account, "burst", strings.Repeat("u.", 512))
	embedded, _ := connect(t)
	for b, whole := range map[*bus.Bus]bool{stock(t, t.TempDir(), ""): false, embedded: true} {
		sequence := must(bus.Append(t.Context(), b, bus.Event[int]{Subject: name, Data: 1}, 0))
		stored := must(bus.Last[int](t.Context(), b, name))
		if stored.Sequence != sequence || (stored.Subject == name) != whole {
			t.Errorf("event %d is on a subject of %d bytes, not %d", stored.Sequence, len(stored.Subject), len(name))
		}
		must(0, bus.Follow(t.Context(), b, bus.Alerts.Under(account), 0,
			func(bus.Stored[int]) error { return bus.ErrStop }))
		must(0, b.Ping(t.Context()))
	}
}

func TestAnAccountThatRequiresLimits(t *testing.T) {
	b := stock(t, t.TempDir(), `no_auth_user: h
		accounts {A {jetstream {max_file: 50GB, max_bytes_required: true}, users: [{user: h, password: secret}]}}`)
	for _, family := range []bus.Family{bus.Invoices, bus.State} {
		config := must(b.Info(t.Context(), family)).Config
		if config.MaxBytes <= 0 || config.Discard != jetstream.DiscardNew {
			t.Errorf("%s would drop old messages: %+v", config.Name, config)
		}
	}
	for version := range 2 {
		must(0, bus.Put(t.Context(), b, bus.DemoKey.Subject(), version))
	}
}
