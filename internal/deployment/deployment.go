// Package deployment connects a process to NATS and ClickHouse, and puts together the parts that work on them.
//
// A service's constructor picks the parts that it needs out of a Deployment, and keeps only those. Nothing embeds
// a Deployment or passes it further down.
package deployment

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/market/bookstore"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/platform/backup"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// Options say where a deployment is.
type Options struct {
	Bus   bus.Options
	Store store.Options
	Log   *slog.Logger
	// Now is the services' clock. The default is time.Now.
	Now func() time.Time
}

// Deployment is one process's connection to a deployment. Every part is safe for concurrent use.
type Deployment struct {
	Bus   *bus.Bus
	Store *store.Store
	Log   *slog.Logger
	Now   func() time.Time
	// Metrics is where the process's services register theirs.
	Metrics *prometheus.Registry

	Terms       *terms.Registry
	Submitter   *submit.Submitter
	Usage       *query.Reader
	Status      *status.Reporter
	Corrections *corrections.Service
	Invoicing   *invoicing.Service
	Images      *images.Service
	Market      *bookstore.Store
	Backups     *backup.Service

	cancel     context.CancelFunc
	background sync.WaitGroup
}

// Open connects to NATS and ClickHouse, and prepares both on first use.
func Open(ctx context.Context, options Options) (*Deployment, error) {
	d := &Deployment{Log: options.Log, Now: options.Now, Metrics: prometheus.NewRegistry()}
	if d.Now == nil {
		d.Now = time.Now
	}
	if err := d.connect(ctx, options); err != nil {
		return nil, err
	}
	d.assemble()
	running, cancel := context.WithCancel(context.WithoutCancel(ctx))
	d.cancel = cancel
	if _, err := d.Terms.Refresh(ctx); err != nil {
		d.Close()
		return nil, err
	}
	d.background.Go(func() { d.Submitter.Run(running) })
	d.background.Go(func() { bus.KeepRunning(running, d.Log, "terms", d.Terms.Watch) })
	return d, nil
}

var errRestoring = errors.New(
	"a restore into this deployment has not finished: wait for it, or empty the deployment and restore again")

func (d *Deployment) connect(ctx context.Context, options Options) (err error) {
	options.Bus.Log = options.Log
	d.Bus, err = bus.Connect(ctx, options.Bus)
	if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			d.Bus.Close()
		}
	}()
	restoring, err := bus.Last[bool](ctx, d.Bus, bus.RestoringKey.Subject())
	if err != nil {
		return fmt.Errorf("check for an unfinished restore: %w", err)
	}
	if restoring.Data {
		return errRestoring
	}
	options.Store.Deployment = d.Bus.Deployment
	d.Store, err = store.Open(ctx, options.Store)
	return err
}

func (d *Deployment) assemble() {
	d.Terms = terms.NewRegistry(d.Bus, d.Now)
	d.Submitter = submit.New(d.Bus, d.Terms, d.Now)
	d.Usage = query.NewReader(d.Bus, d.Store, d.Terms)
	d.Status = &status.Reporter{Bus: d.Bus, Store: d.Store, Terms: d.Terms, Usage: d.Usage}
	d.Corrections = &corrections.Service{
		Bus: d.Bus, Store: d.Store, Terms: d.Terms, Submitter: d.Submitter, Usage: d.Usage, Now: d.Now,
	}
	d.Invoicing = &invoicing.Service{
		Bus: d.Bus, Store: d.Store, Terms: d.Terms, Submitter: d.Submitter, Usage: d.Usage, Now: d.Now,
	}
	d.Images = &images.Service{Bus: d.Bus, Store: d.Store, Terms: d.Terms, Usage: d.Usage, Now: d.Now}
	d.Market = &bookstore.Store{Bus: d.Bus, Terms: d.Terms, Submitter: d.Submitter, Log: d.Log, Now: d.Now}
	d.Backups = &backup.Service{
		Bus: d.Bus, Store: d.Store, Terms: d.Terms, Submitter: d.Submitter, Usage: d.Usage, Now: d.Now,
	}
}

// Close stops the background tasks and drops the connections.
func (d *Deployment) Close() {
	d.cancel()
	d.background.Wait()
	d.Store.Close()
	d.Bus.Close()
}
