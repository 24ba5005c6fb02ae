// Package deploymenttest gives a test a deployment of its own, on real NATS and
// real ClickHouse. The test binary's TestMain must call chtest.Main.
package deploymenttest

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/embedded/chtest"
	"github.com/headroom-metering/headroom/internal/embedded/natsserver"
	"github.com/headroom-metering/headroom/internal/platform/backup"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Timeout is how long a test waits for a condition before it fails.
const Timeout = 60 * time.Second

// Fixture is a NATS server, a database and a clock.
type Fixture struct {
	// Deployment is the test's own connection. Each service that Start runs has another.
	*deployment.Deployment
	NATS *natsserver.Server

	tb       testing.TB
	dsn      string
	streams  bus.Options
	offsetNs atomic.Int64
}

// New returns a deployment with a catalog applied, if one is given, and no service running.
func New(tb testing.TB, catalog string) *Fixture {
	tb.Helper()
	d := NewWith(tb, bus.Options{})
	if catalog != "" {
		d.ApplyCatalog(catalog)
	}
	return d
}

// NewWith returns an empty deployment whose streams have the partitions, name and limits of some options.
func NewWith(tb testing.TB, streams bus.Options) *Fixture {
	tb.Helper()
	d := startServers(tb, streams)
	d.Deployment = d.Connect()
	return d
}

func startServers(tb testing.TB, streams bus.Options) *Fixture {
	tb.Helper()
	d := &Fixture{tb: tb, dsn: chtest.Database(tb), streams: streams}
	var err error
	d.NATS, err = natsserver.Start(tb.Context(),
		natsserver.Options{Dir: tb.TempDir(), Listen: "127.0.0.1:0", Scratch: true, Log: d.logger()})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(d.NATS.Close)
	return d
}

func (d *Fixture) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(d.tb.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
}

// Options returns those that Connect uses.
func (d *Fixture) Options() deployment.Options {
	streams := d.NATS.Services()
	streams.Partitions = d.streams.Partitions
	streams.Deployment = d.streams.Deployment
	streams.BufferBytes = d.streams.BufferBytes
	streams.StreamLimitBytes = d.streams.StreamLimitBytes
	return deployment.Options{
		Bus:   streams,
		Store: store.Options{DSN: d.dsn},
		Log:   d.logger(),
		Now:   func() time.Time { return time.Now().Add(time.Duration(d.offsetNs.Load())) },
	}
}

// Connect returns a new connection, as another process would have.
func (d *Fixture) Connect() *deployment.Deployment {
	d.tb.Helper()
	return d.ConnectWith(d.Options())
}

// ConnectWith is Connect with other options.
func (d *Fixture) ConnectWith(options deployment.Options) *deployment.Deployment {
	d.tb.Helper()
	b, err := deployment.Open(d.tb.Context(), options)
	if err != nil {
		d.tb.Fatal(err)
	}
	d.tb.Cleanup(b.Close)
	return b
}

// SetClock moves every service's clock to a moment, from which it runs on.
func (d *Fixture) SetClock(now time.Time) { d.offsetNs.Store(int64(time.Until(now))) }

// Start runs a service until the test ends or stop is called.
func (d *Fixture) Start(run func(context.Context, *deployment.Deployment) error) (stop func()) {
	d.tb.Helper()
	b := d.Connect()
	done := make(chan error, 1)
	ctx, cancel := context.WithCancel(d.tb.Context())
	go func() { done <- run(ctx, b) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil && !errors.Is(err, context.Canceled) {
			d.tb.Errorf("service: %v", err)
		}
	})
	d.tb.Cleanup(stop)
	return stop
}

// ApplyCatalog applies a new version of the catalog.
func (d *Fixture) ApplyCatalog(source string) {
	d.tb.Helper()
	if _, _, err := d.Terms.Apply(d.tb.Context(), "catalog.yaml", []byte(source), "test"); err != nil {
		d.tb.Fatal(err)
	}
}

// Send submits records, all of which must be acceptable.
func (d *Fixture) Send(records ...usage.Record) {
	d.tb.Helper()
	submission := d.Submitter.NewSubmission()
	for _, record := range records {
		if err := submission.Add(d.tb.Context(), &record); err != nil {
			d.tb.Fatalf("%+v: %v", record, err)
		}
	}
	if err := submission.Commit(d.tb.Context()); err != nil {
		d.tb.Fatal(err)
	}
}

// Eventually waits until check returns nil, and fails the test with its last error after Timeout.
func Eventually(tb testing.TB, check func() error) {
	tb.Helper()
	deadline := time.Now().Add(Timeout)
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			tb.Fatalf("still, after %v: %v", Timeout, err)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// DSN returns the address of the deployment's database.
func (d *Fixture) DSN() string { return d.dsn }

// Restored returns a new deployment, with no service running, that is restored from a backup of this one.
func (d *Fixture) Restored() *Fixture {
	d.tb.Helper()
	var file bytes.Buffer
	if err := d.Backups.Write(d.tb.Context(), &file); err != nil {
		d.tb.Fatal(err)
	}
	restored := Restore(d.tb, file.Bytes())
	restored.SetClock(d.Now())
	return restored
}

// Restore returns a new deployment, with no service running, that is restored from a backup.
func Restore(tb testing.TB, file []byte) *Fixture {
	tb.Helper()
	manifest, err := backup.Verify(bytes.NewReader(file))
	if err != nil {
		tb.Fatal(err)
	}
	d := startServers(tb, bus.Options{Partitions: manifest.Partitions, Deployment: manifest.Deployment})
	options := d.Options()
	options.Unguarded = true
	if err := d.ConnectWith(options).Backups.Restore(tb.Context(), manifest, bytes.NewReader(file)); err != nil {
		tb.Fatal(err)
	}
	d.Deployment = d.Connect()
	return d
}
