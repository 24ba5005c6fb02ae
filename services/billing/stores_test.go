package billing_test

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/pkg/subject"
	"github.com/headroom-metering/headroom/services/meter"
)

// These tests damage a store under running services. e2e/stores does so between starts, and repairs it.

func (w *world) sql(statement string) {
	conn := must(clickhouse.Open(must(clickhouse.ParseDSN(w.DSN()))))
	defer conn.Close()
	must(0, conn.Exec(w.t.Context(), statement))
}

// recreate replaces a stream with an empty one that is otherwise the same.
func (w *world) recreate(family bus.Family, change func(metadata map[string]string)) {
	config := must(w.Bus.Info(w.t.Context(), family)).Config
	change(config.Metadata)
	must(0, w.Bus.JS.DeleteStream(w.t.Context(), config.Name))
	must(w.Bus.JS.CreateStream(w.t.Context(), config))
}

func TestNothingIsBilledOnceAStoreIsDamaged(t *testing.T) {
	same := func(map[string]string) {}
	for _, c := range []struct {
		cause string
		// takesUsage is whether usage can still be counted one day.
		takesUsage bool
		damage     func(*world)
	}{
		{"short of a table", true, func(w *world) { w.sql("DROP TABLE records SYNC") }},
		{"has no records", true, func(w *world) { w.sql("TRUNCATE TABLE records") }},
		{"is older than the streams", true, func(w *world) { w.sql("TRUNCATE TABLE marks") }},
		{"HEADROOM_INVOICES is older", false, func(w *world) { w.recreate(bus.Invoices, same) }},
		{"HEADROOM_STATE is older", false, func(w *world) { w.recreate(bus.State, same) }},
		{"HEADROOM_ALERTS is missing", false, func(w *world) {
			must(0, w.Bus.JS.DeleteStream(w.t.Context(), bus.Alerts.Stream()))
		}},
		{"HEADROOM_MARKET belongs to another", false, func(w *world) {
			w.recreate(bus.Market, func(metadata map[string]string) { metadata["headroom.deployment"] = "other" })
		}},
		{"HEADROOM_USAGE has been put back", false, func(w *world) {
			last := must(w.Bus.LastSequence(w.t.Context(), bus.Usage))
			w.recreate(bus.Usage, same)
			for range last + 1 {
				must(w.Bus.JS.Publish(w.t.Context(), subject.Usage("aws", "acme"), []byte("[]")))
			}
		}},
	} {
		t.Run(c.cause, func(t *testing.T) {
			t.Parallel()
			w := &world{Fixture: deploymenttest.NewWith(t, bus.Options{Partitions: 1}), t: t}
			w.SetClock(at("2026-02-02"))
			w.ApplyCatalog(contract("1", "acme: {plan: p, start: 2026-01-01}"))
			stop := w.Start(meter.Run)
			w.call("acme", "2026-01-10", "1000")
			w.close(invoicing.CloseOptions{})
			stop()
			issued := must(w.Bus.LastSequence(t.Context(), bus.Invoices))

			c.damage(w)
			w.SetClock(at("2026-04-02"))
			// The meter's first act is a check, and so is that of retention.
			_, pruneErr := w.Invoicing.Prune(t.Context(), "acme", 35*timeline.Day)
			_, closeErr := w.session().CloseAll(t.Context(), "acme", invoicing.CloseOptions{By: "test", Adjust: true})
			_, statusErr := w.Status.Read(t.Context())
			for _, err := range []error{meter.Once(t.Context(), w.Deployment), pruneErr, closeErr, statusErr} {
				if !errors.Is(err, consistency.ErrRefused) || !strings.Contains(err.Error(), c.cause) {
					t.Errorf("the refusal is: %v", err)
				}
			}
			if last := must(w.Bus.LastSequence(t.Context(), bus.Invoices)); last > issued {
				t.Error("an invoice was issued")
			}
			_, err := w.Bus.JS.Publish(t.Context(), subject.Usage("aws", "acme"), []byte("[]"))
			if (err == nil) != c.takesUsage {
				t.Errorf("publishing usage gave %v", err)
			}
		})
	}
}

func TestAWrongClockWritesNothingUntilItIsRight(t *testing.T) {
	w := newWorld(t, "2026-02-02", contract("1", "acme: {plan: p, start: 2026-01-01}"))
	var offset atomic.Int64
	now := func() time.Time { return time.Now().Add(time.Duration(offset.Load())) }
	options := w.Options()
	options.Unguarded = true
	d := w.ConnectWith(options)
	guard := consistency.NewGuard(d.Bus, d.Store, d.Log, now, true)
	for _, step := range []time.Duration{0, 31 * 24 * time.Hour, time.Minute, -time.Hour, 0} {
		offset.Store(int64(step))
		err := guard.AllowWrite(t.Context())
		if wrong := step.Abs() > time.Minute; wrong != strings.Contains(fmt.Sprint(err), "clock") {
			t.Errorf("with the clock off by %v: %v", step, err)
		}
	}
	must(0, w.Bus.Ping(t.Context()))
}
