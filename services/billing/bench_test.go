package billing_test

import (
	"fmt"
	"testing"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/services/meter"
)

// BenchmarkCloseAMonth closes 1,000 accounts whose level changes every hour of the month.
func BenchmarkCloseAMonth(b *testing.B) {
	const accounts = 1000
	for range b.N {
		b.StopTimer()
		d := deploymenttest.New(b, `
resources: {vcpu: {kind: level, unit: vCPU, hold: 1h}}
plans:
  p:
    currency: USD
    limits: {vcpu: {total: 50}}
    charges:
      - {name: hourly, resource: vcpu, bill: overage, period: 1h, price: 0.5}
      - {name: bursts, resource: vcpu, bill: overage, period: adaptive, price: 0.1}
accounts: {"*": {plan: p, start: 2025-01-01, end: 2025-02-01}}`)
		d.Start(meter.Run)
		for account := range accounts {
			records := make([]usage.Record, 31*24)
			for hour := range records {
				timeMs := at("2025-01-01").UnixMilli() + int64(hour)*timeline.Hour
				records[hour] = usage.Record{
					TimeMs:   timeMs,
					Account:  fmt.Sprint("a", account),
					Resource: "vcpu",
					Quantity: fmt.Sprint((hour*37 + account) % 100),
				}
			}
			d.Send(records...)
		}
		must(d.Usage.WaitAll(b.Context()))
		b.StartTimer()
		closed := must(
			d.Invoicing.NewSession(b.Context()).CloseAll(b.Context(), "", invoicing.CloseOptions{By: "benchmark"}),
		)
		b.StopTimer()
		if len(closed.Invoices) != accounts {
			b.Fatalf("%d invoices, and the failures %v", len(closed.Invoices), closed.Failures)
		}
	}
}
