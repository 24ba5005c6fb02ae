package billing_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/billing/alerting"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/services/billing"
)

// expectAlerts waits until an account's alerts have had just these changes, calling step before each look.
func (w *world) expectAlerts(account string, step func() error, want ...string) {
	w.t.Helper()
	deploymenttest.Eventually(w.t, func() error {
		if err := step(); err != nil {
			return err
		}
		var got []string
		err := bus.Replay(w.t.Context(), w.Bus, bus.Alerts.Under(account), 0, func(s bus.Stored[alert.Event]) error {
			got = append(got, strings.Join([]string{s.Data.Name, s.Data.State, s.Data.Value, s.Data.Unit}, " "))
			return nil
		})
		if err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("%s has had the changes %q, want %q", account, got, want)
		}
		return err
	})
}

func TestLowCreditFiresAndATopUpResolvesItOnceAmongRacingReplicas(t *testing.T) {
	entry := func(credits string) string {
		return subscription("plan: metered, start: 2026-01-01, billing_alerts: [{name: low, credit_below: 20}], " +
			"credits: [{name: first, amount: 100}" + credits + "]")
	}
	w := newWorld(t, "2026-01-10", entry(""))
	// Each of them holds every account, as replicas may for a moment.
	var watchers []*alerting.Watcher
	restart := func() {
		watchers = nil
		for range 3 {
			watchers = append(watchers, alerting.NewWatcher(w.Invoicing, bus.Share{Of: 1}))
		}
	}
	race := func() error {
		var group errgroup.Group
		for _, watcher := range watchers {
			group.Go(func() error { return watcher.Step(t.Context()) })
		}
		return group.Wait()
	}
	restart()
	w.expectAlerts("acme", race)
	w.call("acme", "2026-01-05", "50")
	want := []string{"low firing 19.00 USD"}
	w.expectAlerts("acme", race, want...)

	w.ApplyCatalog(entry(", {name: top-up, amount: 30, from: 2026-01-10, expires: 2026-01-20}"))
	restart()
	want = append(want, "low resolved 49.00 USD")
	w.expectAlerts("acme", race, want...)

	w.SetClock(at("2026-01-20"))
	restart()
	want = append(want, "low firing 19.00 USD")
	w.expectAlerts("acme", race, want...)

	w.ApplyCatalog(subscription("plan: metered, start: 2026-01-01"))
	restart()
	w.expectAlerts("acme", race, append(want, "low resolved 19.00 USD")...)
}

func TestASpendingLimitFiresAsTheDraftPassesItAndResolvesWithTheNextCycle(t *testing.T) {
	w := newWorld(t, "2026-01-10", strings.Replace(contract("1", `"*": {plan: p, start: 2026-01-01, tax: 10}`),
		"fee: 31", "fee: 31\n    fee_timing: advance\n    billing_alerts: [{name: budget, spend_above: 55}]", 1))
	w.Start(billing.Run)
	idle := func() error { return nil }
	w.call("globex", "2026-01-05", "19")
	w.call("acme", "2026-01-05", "20")
	w.expectAlerts("acme", idle, "budget firing 56.10 USD")

	// A level that holds raises the draft with no further record.
	w.Send(usage.Record{
		TimeMs: at("2026-01-10").UnixMilli(), EndMs: at("2026-01-10T05:00").UnixMilli(),
		Account: "globex", Resource: "vcpu", Quantity: "12",
	})
	w.expectAlerts("globex", idle)
	w.SetClock(at("2026-01-10T02:00"))
	w.expectAlerts("globex", idle, "budget firing 59.40 USD")

	w.SetClock(at("2026-02-01"))
	w.expectAlerts("acme", idle, "budget firing 56.10 USD", "budget resolved 34.10 USD")
}
