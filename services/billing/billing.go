// Package billing closes cycles when they are due, evaluates the billing alerts, and runs the image
// maintenance contracts. Replicas divide the accounts between them; since every
// write is a compare-and-set, it does no harm when two hold the same one.
package billing

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/billing/alerting"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const tick = 250 * time.Millisecond

type metrics struct {
	issued  prometheus.Counter
	failing prometheus.Gauge
}

// Run bills until ctx ends.
func Run(ctx context.Context, b *deployment.Deployment) error {
	factory := promauto.With(b.Metrics)
	m := &metrics{
		issued: factory.NewCounter(prometheus.CounterOpts{
			Name: "headroom_billing_invoices_total",
			Help: "Invoices that this replica has issued.",
		}),
		failing: factory.NewGauge(prometheus.GaugeOpts{
			Name: "headroom_billing_failing_accounts",
			Help: "Accounts of this replica that could not be billed.",
		}),
	}
	var services errgroup.Group
	services.Go(func() error { return keepHouse(ctx, b) })
	services.Go(func() error { return bill(ctx, b, m) })
	return services.Wait()
}

func bill(ctx context.Context, b *deployment.Deployment, m *metrics) error {
	return b.Bus.RunShare(ctx, "billing", func(ctx context.Context, share bus.Share) error {
		var group errgroup.Group
		repeat := func(name string, step func(context.Context) error) {
			group.Go(func() error {
				bus.KeepRunning(ctx, b.Log, name, func(ctx context.Context) (err error) {
					for err == nil {
						err = step(ctx)
						if err == nil {
							err = bus.Sleep(ctx, tick)
						}
					}
					return err
				})
				return nil
			})
		}
		closer := newCloser(b, share, m)
		upgraded := false
		repeat("closing", func(ctx context.Context) error {
			if !upgraded {
				// This comes first, so that no cycle closes with a record counted twice.
				if err := b.Corrections.WithdrawDuplicates(ctx); err != nil {
					return err
				}
				upgraded = true
			}
			return closer.step(ctx)
		})
		repeat("billing alerts", alerting.NewWatcher(b.Invoicing, share).Step)
		repeat("contracts", newContractRunner(b, share).step)
		return group.Wait()
	})
}
