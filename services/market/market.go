// Package market resells unused capacity: it estimates, makes offers, runs leases, fails them
// over and settles them. The replicas share the estimates among them, and one, the leader, runs
// the book. Every write is a compare-and-set, so it does no harm if two are leader for a moment.
package market

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/market/bookstore"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
)

const (
	tick = 500 * time.Millisecond
	// After each round a job pauses for pauseFactor times as long as the round took, so that
	// it uses a bounded share of the CPU.
	pauseFactor  = 10
	longestPause = 5 * time.Minute
)

type replica struct {
	*bookstore.Store
	usage  *query.Reader
	guard  *consistency.Guard
	share  bus.Share
	gauges *gauges
	// estimatedAt and estimatedUnder are the time and the catalog's version of the last estimates.
	estimatedAt    book.Time
	estimatedUnder int
	optedIn        catalog.Selection
}

type gauges struct{ offers, leases, outbox prometheus.Gauge }

// Run runs the market until ctx ends.
func Run(ctx context.Context, b *deployment.Deployment) error {
	gauge := func(name, help string) prometheus.Gauge {
		return promauto.With(b.Metrics).
			NewGauge(prometheus.GaugeOpts{
				Name: "headroom_market_" + name, Help: help + " Only the leader counts them.",
			})
	}
	g := &gauges{
		gauge("offers", "Open offers."),
		gauge("leases", "Leases not yet settled."),
		gauge("waiting_events", "Events whose effects are not yet carried out."),
	}
	return b.Bus.RunShare(ctx, "market", func(ctx context.Context, share bus.Share) error {
		r := &replica{Store: b.Market, usage: b.Usage, guard: b.Guard, share: share, gauges: g}
		r.optedIn.Key = "market"
		g.set(&book.Book{})
		// Each job has a loop of its own, so that leases start and end on time while ClickHouse is away.
		var jobs sync.WaitGroup
		jobs.Go(func() { r.repeat(ctx, "market estimates", r.estimate) })
		if share.Owns(0) {
			jobs.Go(func() { r.repeat(ctx, "market clock", r.advance) })
			jobs.Go(func() { r.repeat(ctx, "market offers", r.restock) })
			jobs.Go(func() { r.repeat(ctx, "market failover", r.watch) })
			jobs.Go(func() { r.repeat(ctx, "market settlement", r.settle) })
		}
		jobs.Wait()
		return nil
	})
}

func (g *gauges) set(book *book.Book) {
	g.offers.Set(float64(len(book.Offers)))
	g.leases.Set(float64(len(book.Leases)))
	g.outbox.Set(float64(len(book.Outbox)))
}

// job does one round, and returns the longest that it may pause afterwards.
type job func(context.Context) (time.Duration, error)

func (r *replica) repeat(ctx context.Context, name string, round job) {
	bus.KeepRunning(ctx, r.Log, name, func(ctx context.Context) error {
		for {
			started := time.Now()
			longest, err := round(ctx)
			if err == nil {
				err = bus.Sleep(ctx, max(tick, min(pauseFactor*time.Since(started), longest)))
			}
			if err != nil {
				return err
			}
		}
	})
}

func (r *replica) advance(ctx context.Context) (time.Duration, error) {
	book, err := r.Book(ctx)
	if err != nil {
		return 0, err
	}
	r.gauges.set(book)
	if len(book.Offers)+len(book.Leases)+len(book.Pledges)+len(book.Cooldowns)+len(book.Outbox) == 0 {
		return 0, nil
	}
	return 0, r.Advance(ctx)
}

func (r *replica) restock(ctx context.Context) (time.Duration, error) {
	return 30 * time.Second, r.Change(ctx, func(book *book.Book, w book.World) {
		if len(book.Outbox) == 0 {
			book.Restock(w)
		}
	})
}
