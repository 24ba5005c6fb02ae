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

	"github.com/headroom-metering/headroom/internal/billing/export"
	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/market/bookstore"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/review"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/platform/backup"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/doctor"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// Options say where a deployment is.
type Options struct {
	Bus   bus.Options
	Store store.Options
	Log   *slog.Logger
	// Now is the services' clock. The default is time.Now, which must then agree with the clock of NATS.
	Now func() time.Time
	// Unguarded opens stores that may disagree, for a command that fills or examines them.
	Unguarded bool
	// Stationery is the logo and the fonts of PDF invoices.
	Stationery export.Stationery
}

// Deployment is one process's connection to a deployment. Every part is safe for concurrent use.
type Deployment struct {
	Bus   *bus.Bus
	Store *store.Store
	Log   *slog.Logger
	Now   func() time.Time
	// Metrics is where the process's services register theirs.
	Metrics *prometheus.Registry

	Guard       *consistency.Guard
	Terms       *terms.Registry
	Submitter   *submit.Submitter
	Usage       *query.Reader
	Status      *status.Reporter
	Reviewer    *review.Reviewer
	Corrections *corrections.Service
	Invoicing   *invoicing.Service
	Images      *images.Service
	Market      *bookstore.Store
	Backups     *backup.Service
	Doctor      *doctor.Doctor

	cancel     context.CancelFunc
	background sync.WaitGroup
}

// Inspecting returns the options with which nothing is created, migrated or refused.
func (o Options) Inspecting() Options {
	o.Unguarded = true
	o.Bus.Inspect = true
	o.Store.Inspect = true
	return o
}

// Open connects to NATS and ClickHouse, and prepares both on first use. ClickHouse may be away for now.
func Open(ctx context.Context, options Options) (*Deployment, error) {
	d := &Deployment{Log: options.Log, Now: options.Now, Metrics: prometheus.NewRegistry()}
	if d.Now == nil {
		d.Now = time.Now
	}
	if err := d.connect(ctx, options); err != nil {
		return nil, err
	}
	d.assemble()
	d.Invoicing.Stationery = options.Stationery
	running, cancel := context.WithCancel(context.WithoutCancel(ctx))
	d.cancel = cancel
	if options.Bus.Inspect {
		return d, nil
	}
	if err := d.start(ctx, options); err != nil {
		d.Close()
		return nil, err
	}
	d.background.Go(func() { d.Submitter.Run(running) })
	d.background.Go(func() { bus.KeepRunning(running, d.Log, "terms", d.Terms.Watch) })
	if !options.Unguarded {
		d.background.Go(func() { d.Guard.Watch(running) })
	}
	return d, nil
}

func (d *Deployment) connect(ctx context.Context, options Options) (err error) {
	options.Bus.Log = options.Log
	d.Bus, err = bus.Connect(ctx, options.Bus)
	if err != nil {
		return err
	}
	options.Store.Deployment = d.Bus.Deployment
	options.Store.MayCreate = func(ctx context.Context) (bool, error) { return consistency.Unused(ctx, d.Bus) }
	d.Store, err = store.New(options.Store)
	if err != nil {
		d.Bus.Close()
		return err
	}
	d.Guard = consistency.NewGuard(d.Bus, d.Store, d.Log, d.Now, options.Now == nil)
	if !options.Unguarded {
		d.Bus.Gate = d.Guard.AllowWrite
		d.Store = d.Store.Gated(d.Guard)
	}
	return nil
}

var errRestoring = errors.New(
	"a restore into this deployment has not finished: wait for it, or empty the deployment and restore again")

// start checks that the stores can be worked on.
func (d *Deployment) start(ctx context.Context, options Options) error {
	restoring, err := bus.Last[bool](ctx, d.Bus, bus.RestoringKey.Subject())
	switch {
	case restoring.Data:
		return errRestoring
	case err != nil && !errors.Is(err, bus.ErrMissing):
		return fmt.Errorf("check for an unfinished restore: %w", err)
	case options.Unguarded:
		err = d.Store.Connect(ctx)
	default:
		err = d.Guard.Start(ctx)
	}
	if err == nil {
		_, err = d.Terms.Refresh(ctx)
	}
	return err
}

func (d *Deployment) assemble() {
	d.Terms = terms.NewRegistry(d.Bus, d.Now)
	d.Submitter = submit.New(d.Bus, d.Terms, d.Now)
	d.Usage = query.NewReader(d.Bus, d.Store, d.Terms)
	d.Status = &status.Reporter{Bus: d.Bus, Store: d.Store, Terms: d.Terms, Usage: d.Usage}
	d.Reviewer = review.New(d.Store, d.Terms, d.Usage, d.Now)
	d.Corrections = &corrections.Service{
		Bus: d.Bus, Store: d.Store, Terms: d.Terms, Submitter: d.Submitter, Usage: d.Usage, Now: d.Now,
	}
	d.Invoicing = &invoicing.Service{
		Bus: d.Bus, Store: d.Store, Terms: d.Terms, Submitter: d.Submitter, Usage: d.Usage, Now: d.Now,
		Guard: d.Guard, Log: d.Log,
		Index: &ledger.Index{Bus: d.Bus, Store: d.Store}, Posters: &ledger.Posters{Bus: d.Bus},
		Series: &ledger.Series{Bus: d.Bus},
		Copy:   &ledger.Copy{Bus: d.Bus, Store: d.Store},
	}
	d.Doctor = &doctor.Doctor{Bus: d.Bus, Store: d.Store, Guard: d.Guard, Terms: d.Terms}
	d.Images = &images.Service{Bus: d.Bus, Store: d.Store, Terms: d.Terms, Usage: d.Usage, Now: d.Now}
	d.Market = &bookstore.Store{Bus: d.Bus, Terms: d.Terms, Submitter: d.Submitter, Log: d.Log, Now: d.Now}
	d.Backups = &backup.Service{
		Bus: d.Bus, Store: d.Store, Terms: d.Terms, Submitter: d.Submitter, Usage: d.Usage, Guard: d.Guard, Now: d.Now,
	}
}

// Close stops the background tasks and drops the connections.
func (d *Deployment) Close() {
	d.cancel()
	d.background.Wait()
	d.Store.Close()
	d.Bus.Close()
}
