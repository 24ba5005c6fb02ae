package meter_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/embedded/chtest"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/services/meter"
)

func TestMain(m *testing.M) { chtest.Main(m) }

const plainCatalog = `
resources:
  vcpu: {kind: level, unit: vCPU}
  calls: {kind: amount, unit: call}
  sent: {kind: counter, unit: GB}
plans: {p: {currency: USD, limits: {vcpu: {total: 10}}}}
accounts: {acme: {plan: p, start: 2024-03-01}}
`

func at(text string) int64 {
	parsed, err := time.Parse("2006-01-02T15:04", text)
	if err != nil {
		panic(err)
	}
	return parsed.UnixMilli()
}

func record(resource, when, quantity string) usage.Record {
	return usage.Record{TimeMs: at(when), Account: "acme", Resource: resource, Quantity: quantity}
}

func with(r usage.Record, change func(*usage.Record)) usage.Record {
	change(&r)
	return r
}

func withID(r usage.Record, id string) usage.Record {
	return with(r, func(r *usage.Record) { r.ID = id })
}

func waitFor(t *testing.T, d *deploymenttest.Fixture, account string) query.View {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), deploymenttest.Timeout)
	defer cancel()
	view, err := d.Usage.Wait(ctx, d.Bus.Partition(account))
	if err != nil {
		t.Fatal(err)
	}
	return view
}

// expectUsage checks acme's usage of all time, from the sums and from the records.
func expectUsage(t *testing.T, d *deploymenttest.Fixture, resource, want string) {
	t.Helper()
	view := waitFor(t, d, "acme")
	sources := map[string]timeline.Source{
		"sums":    view.Source(t.Context(), "acme"),
		"records": view.Records.Source(t.Context(), "acme"),
	}
	for name, source := range sources {
		groups, err := source(timeline.Query{Resource: resource, Span: timeline.Always})
		if err != nil {
			t.Fatal(err)
		}
		if got := exact.Shown(
			timeline.Total(groups).
				Sum(timeline.Always, view.Catalog.StepMs).
				Over(view.Catalog.Resources[resource].Scale()),
		); got != want {
			t.Fatalf("%s from the %s is %s, want %s", resource, name, got, want)
		}
	}
}

func readStatus(t *testing.T, d *deploymenttest.Fixture) status.Status {
	t.Helper()
	if _, err := d.Usage.WaitAll(t.Context()); err != nil {
		t.Fatal(err)
	}
	s, err := d.Status.Read(t.Context())
	if err != nil || !s.Balanced || s.Received != s.Counted+s.Duplicate+s.Rejected+s.Unbilled+s.Pending {
		t.Fatalf("status %+v, error %v", s, err)
	}
	return s
}

func TestLateRecordEndsALongLevel(t *testing.T) {
	d := deploymenttest.New(t, plainCatalog)
	d.Start(meter.Run)
	d.Send(with(record("vcpu", "2024-03-01T00:00", "1"), func(r *usage.Record) { r.EndMs = at("2024-06-09T00:00") }))
	expectUsage(t, d, "vcpu", "2400")
	d.Send(withID(record("vcpu", "2024-03-02T00:00", "4"), "stop"))
	expectUsage(t, d, "vcpu", "25")
	void := corrections.Correction{
		Kind:   corrections.Void,
		Reason: "a test",
		Target: corrections.Target{Account: "acme", IDs: []string{"stop"}},
	}
	if _, err := d.Corrections.Correct(t.Context(), void, nil); err != nil {
		t.Fatal(err)
	}
	expectUsage(t, d, "vcpu", "2400")
	if s := readStatus(t, d); s.Counted != 1 || s.Duplicate != 1 {
		t.Errorf("status %+v", s)
	}
}

func TestLateReadingChangesTheNextRise(t *testing.T) {
	d := deploymenttest.New(t, plainCatalog)
	d.Start(meter.Run)
	d.Send(record("sent", "2024-03-01T00:00", "100"), record("sent", "2024-05-01T00:00", "500"))
	expectUsage(t, d, "sent", "400")
	d.Send(withID(record("sent", "2024-04-01T00:00", "900"), "spike"))
	expectUsage(t, d, "sent", "1300")
	amend := corrections.Correction{
		Kind:   corrections.Amend,
		Reason: "a test",
		Target: corrections.Target{Account: "acme", IDs: []string{"spike"}},
	}
	if _, err := d.Corrections.Correct(t.Context(), amend, func(r *usage.Document) { r.Quantity = "600" }); err != nil {
		t.Fatal(err)
	}
	d.Send(withID(record("sent", "2024-04-01T00:00", "900"), "spike"))
	expectUsage(t, d, "sent", "1000")
}

func TestRetryDoesNotUndoARestatedLevel(t *testing.T) {
	d := deploymenttest.New(t, plainCatalog)
	first := withID(record("vcpu", "2024-03-01T00:00", "4"), "a")
	stop := d.Start(meter.Run)
	d.Send(first, withID(record("vcpu", "2024-03-01T00:00", "8"), "b"))
	expectUsage(t, d, "vcpu", "2")
	stop()
	d.Start(meter.Run)
	d.Send(first)
	expectUsage(t, d, "vcpu", "2")
}

func TestEndlessLevelIsSummedAsTimePasses(t *testing.T) {
	d := deploymenttest.New(t, plainCatalog)
	d.SetClock(timeline.Time(at("2024-03-01T12:00")))
	d.Start(meter.Run)
	d.Send(with(record("vcpu", "2024-03-01T00:00", "1"), func(r *usage.Record) { r.EndMs = 253402300799000 }))
	march := timeline.Span{Start: at("2024-03-01T00:00"), End: at("2024-04-01T00:00")}
	for _, now := range []string{"2024-03-01T12:00", "2024-04-02T00:00"} {
		d.SetClock(timeline.Time(at(now)))
		deploymenttest.Eventually(t, func() error {
			view := waitFor(t, d, "acme")
			totals, err := view.Totals(t.Context(), "vcpu", []string{"acme"}, march)
			got := exact.Shown(
				aggregate.ByScope(totals["acme"], catalog.Total)[""].Over(view.Catalog.Resources["vcpu"].Scale()),
			)
			if err != nil || got != "744" {
				t.Fatalf("March is %s hours, error %v", got, err)
			}
			if view.HorizonMs < at(now) {
				return fmt.Errorf("the horizon is still %v", timeline.Time(view.HorizonMs))
			}
			return nil
		})
	}
}

func storedWindows(t *testing.T, d *deploymenttest.Fixture, key store.Key, span timeline.Span) (shown []string) {
	t.Helper()
	err := d.Store.ScanWindows(t.Context(), key, span, func(day *store.WindowDay) error {
		for _, w := range day.Windows {
			shown = append(shown, query.NewWindow(key, w).Margin)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return shown
}

func TestCatalogChangeRecomputesSumsAndWindows(t *testing.T) {
	d := deploymenttest.New(t, plainCatalog)
	stop := d.Start(meter.Run)
	d.Send(record("vcpu", "2024-03-01T00:00", "12"))
	expectUsage(t, d, "vcpu", "3")
	expectWindows := func(want ...string) {
		t.Helper()
		deploymenttest.Eventually(t, func() error {
			if got := storedWindows(t, d, store.Key{Account: "acme", Resource: "vcpu"}, timeline.Always); !slices.Equal(
				got, want) {
				return fmt.Errorf("stored margins are %v, want %v", got, want)
			}
			return nil
		})
	}
	expectWindows("0.5", "-237.5")
	d.ApplyCatalog(strings.Replace(plainCatalog, "total: 10", "total: 4", 1))
	expectWindows("2", "-95")

	// A change made while no meter runs is answered from the records, and summed later.
	stop()
	d.ApplyCatalog(strings.Replace(plainCatalog, "unit: vCPU", "unit: vCPU, hold: 1h", 1))
	expectUsage(t, d, "vcpu", "12")
	d.Start(meter.Run)
	expectWindows("2", "-230")
	expectUsage(t, d, "vcpu", "12")

	if _, _, err := d.Terms.Apply(t.Context(), "c.yaml",
		[]byte(strings.Replace(plainCatalog, "kind: counter", "kind: amount", 1)), "test"); err == nil {
		t.Error("a resource changed its kind")
	}
}

func TestUnbilledUsageIsCountedOnceCovered(t *testing.T) {
	d := deploymenttest.New(t, strings.Replace(plainCatalog, "start: 2024-03-01", "start: 2024-03-01T00:07", 1))
	d.Send(
		withID(record("calls", "2024-03-01T00:06", "1"), "early"),
		withID(record("calls", "2024-03-01T00:07", "1"), "in"),
		with(record("vcpu", "2024-03-02T00:00", "1"),
			func(r *usage.Record) { r.Account = "o'brien\\ ?$1 @x {y:String}" }),
	)
	if s, err := d.Status.Read(t.Context()); err != nil || s.Pending != 3 || s.Received != 3 {
		t.Fatalf("with no meter: status %+v, error %v", s, err)
	}
	d.Start(meter.Run)
	if s := readStatus(t, d); s.Counted != 1 || s.Unbilled != 2 {
		t.Fatalf("status %+v", s)
	}
	d.ApplyCatalog(strings.Replace(plainCatalog, "acme:", `"*":`, 1))
	if s := readStatus(t, d); s.Counted != 3 {
		t.Fatalf("status %+v", s)
	}
}

func TestUnitsOfWork(t *testing.T) {
	d := deploymenttest.New(
		t,
		strings.Replace(plainCatalog, "resources:", "resources:\n  jobs: {kind: work, unit: CU, formula: vcpu / calls}",
			1),
	)
	d.Start(meter.Run)
	of := func(work string, closes bool, r usage.Record) usage.Record {
		r.Work = work
		r.WorkClosed = closes
		r.Instance = work
		return r
	}
	expect := func(want map[string]string) {
		t.Helper()
		waitFor(t, d, "acme")
		got := map[string]string{}
		for _, state := range []string{"", store.WorkOpen} {
			units, err := d.Store.ListWork(t.Context(), store.WorkFilter{State: state, Costliest: "jobs", Limit: 10})
			if err != nil {
				t.Fatal(err)
			}
			for _, unit := range units {
				got[unit.Work] += fmt.Sprintf("%s %d %s%s", unit.State, unit.Revision, unit.Metrics["jobs"],
					unit.Reason)
			}
		}
		if !maps.Equal(got, want) {
			t.Fatalf("units are %v, want %v", got, want)
		}
	}
	d.Send(of("a", false, record("vcpu", "2024-03-01T00:00", "60")),
		of("a", true, withID(record("calls", "2024-03-01T00:10", "2"), "a")),
		of("b", true, record("vcpu", "2024-03-01T00:00", "1")), of("c", false, record("vcpu", "2024-03-01T00:00", "1")))
	expect(map[string]string{"a": "closed 1 5", "b": "failed 1 jobs: division by zero", "c": "open 0 "})
	expectUsage(t, d, "jobs", "5")

	// A record of no unit ends a's level early, and a restatement takes back b's close.
	d.Send(with(record("vcpu", "2024-03-01T00:04", "0"), func(r *usage.Record) { r.Instance = "a" }),
		of("b", false, record("vcpu", "2024-03-01T00:00", "1")))
	expect(map[string]string{"a": "closed 2 2", "b": "open 0 ", "c": "open 0 "})
	expectUsage(t, d, "jobs", "2")
	var types []string
	err := bus.Replay(t.Context(), d.Bus, bus.Work.Under(), 0, func(event bus.Stored[query.WorkUnit]) error {
		types = append(types, strings.TrimPrefix(event.Type, "headroom.work."))
		return nil
	})
	if !slices.Equal(types, []string{"closed", "failed", "revised", "revised"}) || err != nil {
		t.Errorf("events %v, error %v", types, err)
	}
}
