package meter_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/services/meter"
)

// watch is a deployment with one alert, and the events expected of it so far.
type watch struct {
	*deploymenttest.Fixture
	t    *testing.T
	want []string
	sent int
}

func alertCatalog(rule string) string {
	return `
resources: {vcpu: {kind: level, unit: vCPU}, calls: {kind: amount, unit: call}}
plans:
  p:
    currency: USD
    limits: {vcpu: {total: 100, clouds: {aws: 50, azure: 30, gcp: 20}}, calls: {total: 60, per: 1m}}
    alerts: [` + rule + `]
accounts: {acme: {plan: p, start: 2024-03-01}}`
}

func newWatch(t *testing.T, rule string) *watch {
	t.Helper()
	t.Parallel()
	w := &watch{Fixture: deploymenttest.New(t, alertCatalog(rule)), t: t}
	w.SetClock(timeline.Time(at("2024-03-02T09:00")))
	return w
}

func (w *watch) pass(duration time.Duration) { w.SetClock(w.Now().Add(duration)) }

func (w *watch) record(resource, cloud, quantity string) usage.Record {
	w.sent++
	return usage.Record{
		TimeMs:   w.Now().UnixMilli(),
		Account:  "acme",
		Resource: resource,
		Cloud:    cloud,
		Quantity: quantity,
		ID:       fmt.Sprint(w.sent),
	}
}

// report sends a record, and waits until the meter has it.
func (w *watch) report(resource, cloud, quantity string) {
	w.Send(w.record(resource, cloud, quantity))
	waitFor(w.t, w.Fixture, "acme")
}

// expect waits until the events are those expected before, and these.
func (w *watch) expect(more ...string) {
	w.t.Helper()
	w.want = append(w.want, more...)
	deploymenttest.Eventually(w.t, func() error {
		var got []string
		err := bus.Replay(w.t.Context(), w.Bus, bus.Alerts.Under(), 0, func(stored bus.Stored[alert.Event]) error {
			got = append(
				got,
				strings.Join(
					strings.Fields(
						fmt.Sprint(stored.Data.State, " ", stored.Data.Scope, " ", brief(stored.Data.Value), " ",
							stored.Data.TargetCloud),
					),
					" ",
				),
			)
			return nil
		})
		if len(got) > len(w.want) || err != nil {
			w.t.Fatalf("events are %q, want %q; error %v", got, w.want, err)
		}
		if !slices.Equal(got, w.want) {
			return fmt.Errorf("events are %q, want %q", got, w.want)
		}
		return nil
	})
}

func brief(decimal string) string {
	whole, _, _ := strings.Cut(decimal, ".")
	return whole
}

func TestAlertClearsBelowItsThresholdAndSurvivesRestarts(t *testing.T) {
	w := newWatch(t, "{name: burst, resource: vcpu, above: 110, clear: 100}")
	stop := w.Start(meter.Run)
	w.report("vcpu", "aws", "60")
	w.report("vcpu", "gcp", "50")
	w.report("vcpu", "azure", "1")
	w.expect("firing 111")
	stop()
	stop = w.Start(meter.Run)
	w.report("vcpu", "gcp", "40")
	w.report("vcpu", "azure", "0")
	w.expect("resolved 100")
	stop()
	w.Send(w.record("vcpu", "azure", "50"))
	w.Start(meter.Run)
	w.Start(meter.Run)
	w.expect("firing 150")
	w.pass(15 * time.Minute)
	w.expect("resolved 0")
}

func TestAlertWaitsAcrossARestart(t *testing.T) {
	w := newWatch(t, "{name: long, resource: vcpu, above: 80, for: 10m}")
	stop := w.Start(meter.Run)
	w.report("vcpu", "aws", "81")
	deploymenttest.Eventually(t, func() error {
		if waiting, err := bus.Last[struct{}](t.Context(), w.Bus, bus.PendingAlertKey.Under()); waiting.Sequence == 0 {
			return errors.Join(errors.New("no wait is stored"), err)
		}
		return nil
	})
	stop()
	w.pass(9 * time.Minute)
	w.Start(meter.Run)
	w.report("vcpu", "aws", "82")
	w.report("vcpu", "aws", "83")
	w.pass(time.Minute)
	w.expect("firing 83")
	w.ApplyCatalog(alertCatalog(""))
	w.expect("resolved 83")
}

func TestAlertByCloudNamesWhereToRollOver(t *testing.T) {
	w := newWatch(t, "{name: spill, resource: vcpu, above: 100, by: cloud, action: rollover}")
	w.Start(meter.Run)
	w.Send(w.record("vcpu", "azure", "25"), w.record("vcpu", "aws", "51"))
	w.expect("firing aws 51 gcp")
	w.report("vcpu", "aws", "0")
	w.expect("resolved aws 0")
}

func TestTrailingWindowSlides(t *testing.T) {
	w := newWatch(t, "{name: rate, resource: calls, above: 100, window: 30m}")
	w.Start(meter.Run)
	w.report("calls", "aws", "1000")
	w.pass(20 * time.Minute)
	w.report("calls", "gcp", "800")
	w.report("calls", "gcp", "1")
	w.expect("firing 1801")
	w.pass(11 * time.Minute)
	w.expect("resolved 801")
}

func TestCycleWindowResolvesWithTheCycle(t *testing.T) {
	w := newWatch(t, "{name: approaching, resource: calls, above: 50, window: cycle}")
	w.Start(meter.Run)
	w.report("calls", "aws", "1339200") // half of March's minutes, at 60 each
	w.report("calls", "aws", "1")
	w.expect("firing 1339201")
	w.pass(30 * 24 * time.Hour)
	w.expect("resolved 0")
}

func TestBackfillRaisesNoAlert(t *testing.T) {
	w := newWatch(t, "{name: burst, resource: vcpu, above: 100}, {name: rate, resource: calls, above: 100, window: 1h}")
	history := w.Submitter.NewSubmission()
	history.Backfill = true
	for _, r := range []usage.Record{w.record("vcpu", "aws", "500"), w.record("calls", "aws", "9000")} {
		if err := errors.Join(history.Add(t.Context(), &r), history.Commit(t.Context())); err != nil {
			t.Fatal(err)
		}
	}
	w.Start(meter.Run)
	// Margins are published after the alerts of the same round are judged.
	deploymenttest.Eventually(t, func() error {
		if last, err := bus.Last[query.Margins](t.Context(), w.Bus,
			bus.Margins.Subject("acme", "calls")); last.Data.Usage != "9000" {
			return errors.Join(errors.New("no margins yet"), err)
		}
		return nil
	})
	w.report("vcpu", "gcp", "101")
	w.expect("firing 101")
}

func TestWindowsArePublishedAsTheyClose(t *testing.T) {
	w := newWatch(t, "")
	w.Start(meter.Run)
	deploymenttest.Eventually(t, func() error {
		if mark, err := bus.Last[int64](t.Context(), w.Bus, bus.PublishedWindowsKey.Subject("16")); mark.Sequence == 0 {
			return errors.Join(errors.New("the meter has not reported yet"), err)
		}
		return nil
	})
	w.Send(with(record("vcpu", "2024-03-02T09:00", "160"), func(r *usage.Record) { r.EndMs = at("2024-03-02T09:02") }))
	waitFor(t, w.Fixture, "acme")
	w.pass(3 * time.Minute)
	deploymenttest.Eventually(t, func() error {
		var got []string
		err := bus.Replay(
			t.Context(),
			w.Bus,
			bus.Margins.Subject("acme", "vcpu", "window"),
			0,
			func(stored bus.Stored[query.Window]) error {
				got = append(got, stored.Data.Margin)
				return nil
			},
		)
		if !slices.Equal(got, []string{"-900", "2"}) {
			return errors.Join(fmt.Errorf("the windows' margins are %v", got), err)
		}
		return nil
	})
}

// An alert is published before its record is inserted, so after a crash ClickHouse can be behind it.
func TestRestartedMeterDoesNotRepeatAChange(t *testing.T) {
	w := newWatch(t, "{name: burst, resource: vcpu, above: 100}")
	stop := w.Start(meter.Run)
	w.report("vcpu", "aws", "101")
	w.expect("firing 101")
	stop()
	for range 200 {
		idle := make([]usage.Record, 500)
		for i := range idle {
			idle[i] = w.record("calls", "aws", "0")
		}
		w.Send(idle...)
	}
	w.Send(w.record("vcpu", "aws", "0"))
	last, err := bus.Last[alert.Event](t.Context(), w.Bus, bus.Alerts.Under())
	last.Data.State, last.Data.Value = alert.Resolved, "0"
	last.Data.Sequence, _ = w.Bus.LastSequence(t.Context(), bus.Usage)
	if _, failure := bus.Append(t.Context(), w.Bus, bus.Event[alert.Event]{Subject: last.Subject, Data: last.Data},
		last.Sequence); err != nil ||
		failure != nil {
		t.Fatal(err, failure)
	}
	w.Start(meter.Run)
	w.report("vcpu", "gcp", "102")
	w.expect("resolved 0", "firing 102")
}
