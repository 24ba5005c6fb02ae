package billing_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/services/billing"
)

// footprint is what a deployment holds, in the units that it should be bounded in.
type footprint struct {
	Records     uint64 `ch:"records"`
	RecordBytes uint64 `ch:"record_bytes"`
	IDs         uint64 `ch:"ids"`
	// Shapes counts the config hashes that the last month's sums are stored under.
	Shapes    uint64 `ch:"shapes"`
	Mutations uint64 `ch:"mutations"`
	leases    int
}

func (w *world) footprint(month time.Time) (f footprint) {
	conn := must(clickhouse.Open(must(clickhouse.ParseDSN(w.DSN()))))
	defer conn.Close()
	const own = "database = currentDatabase() AND table = 'records'"
	must(0, conn.QueryRow(w.t.Context(), `SELECT
		assumeNotNull((SELECT sum(rows) FROM system.parts WHERE active AND `+own+`)) AS records,
		assumeNotNull((SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND `+own+`)) AS record_bytes,
		assumeNotNull((SELECT count() FROM ids)) AS ids,
		assumeNotNull((SELECT uniqExact(shape) FROM sums WHERE resource = 'vcpu' AND start >= ?)) AS shapes,
		assumeNotNull((SELECT count() FROM system.mutations WHERE `+own+`)) AS mutations`, month).ScanStruct(&f))
	f.leases = len(stored[struct{}](w, bus.ShiftsKey.Under()))
	return f
}

// The year starts next January, because a stream dates each arrival by the real clock.
func TestAYearIsBoundedByItsLiveData(t *testing.T) {
	const callsEach = 1000
	accounts := []string{"acme", "globex", "initech"}
	start := time.Date(time.Now().Year()+1, time.January, 1, 0, 0, 0, 0, time.UTC)
	catalogOf := func(hold int) string {
		text := contract("1", `"*": {plan: p, start: `+start.Format(time.DateOnly)+`}`)
		return strings.Replace(text, "unit: vCPU", fmt.Sprintf("unit: vCPU, hold: %dm", hold), 1)
	}
	usageOf := func(month time.Time) (records []usage.Record) {
		for _, account := range accounts {
			for i := range callsEach {
				records = append(records, usage.Record{
					TimeMs:   month.AddDate(0, 0, 9).UnixMilli() + int64(i),
					Account:  account,
					Resource: "calls",
					Quantity: "1",
					ID:       fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, month, i))),
				})
			}
		}
		at := month.AddDate(0, 0, 9)
		return append(records, usage.Record{
			TimeMs:   at.UnixMilli(),
			EndMs:    at.Add(time.Hour).UnixMilli(),
			Account:  "acme",
			Resource: "vcpu",
			Quantity: "15",
		})
	}
	w := newWorld(t, start.Format(time.DateOnly), catalogOf(15))
	ctx := t.Context()
	var sizes []footprint
	for n := range 12 {
		month := start.AddDate(0, n, 0)
		w.SetClock(month.AddDate(0, 0, 10))
		w.Send(usageOf(month)...)
		leased := timeline.Span{Start: month.AddDate(0, 0, 9).UnixMilli(), End: month.AddDate(0, 0, 10).UnixMilli()}
		shift := margin.Shift{Resource: "vcpu", Span: leased, Delta: must(exact.ParseQuantity("2"))}
		must(w.Terms.SetShifts(ctx, "acme", fmt.Sprint("lease-", n), 1, []margin.Shift{shift}))
		if n%4 == 3 {
			must(w.Usage.WaitAll(ctx))
			w.ApplyCatalog(catalogOf(16 + n))
		}
		w.SetClock(month.AddDate(0, 1, 0).Add(time.Hour))
		w.close(invoicing.CloseOptions{})
		must(w.Invoicing.PruneAll(ctx, accounts, 35*timeline.Day))
		must(0, billing.Housekeep(ctx, w.Deployment))
		sizes = append(sizes, w.footprint(month))
	}

	settled := sizes[3]
	last := sizes[11]
	t.Logf("after 4 months %+v, and after 12 %+v", settled, last)
	// One level a month is kept for good, as the last of its series at the time.
	if last.Records > settled.Records+8 || last.RecordBytes > settled.RecordBytes*5/4 || last.IDs > settled.IDs ||
		last.leases > settled.leases || last.Shapes != 1 {
		t.Error("the deployment grows with its history")
	}
	if last.Mutations > 2*12 {
		t.Errorf("%d mutations, for 3 accounts and 10 final months", last.Mutations)
	}
	if live := len(w.Terms.Current().Of("acme").Shifts); live != last.leases {
		t.Errorf("%d leases are in memory, and %d are live", live, last.leases)
	}
	if all := must(w.Terms.WithHistory(ctx, w.Terms.Current(), "acme")).Of("acme").Shifts; len(all) != 12 {
		t.Errorf("%d leases can still be asked about", len(all))
	}

	// November's ids are pruned, and its records are not. Sent again, they still count once.
	w.Send(usageOf(start.AddDate(0, 10, 0))...)
	w.close(invoicing.CloseOptions{Adjust: true})
	invoices := w.book("acme").Invoices
	for _, invoice := range invoices {
		if invoice.Total.String() != "1034.00" || len(invoices) != 12 {
			t.Errorf("of %d invoices, one is %s", len(invoices), describe(invoice))
		}
	}
	if s := must(w.Status.Read(ctx)); !s.Balanced || s.Counted != 12*(3*callsEach+1) {
		t.Errorf("status %+v", s)
	}
}

func TestBillingResumesItsSearchForAccounts(t *testing.T) {
	w := newWorld(t, "2026-01-20", contract("1", `"*": {plan: p, start: 2026-01-01}`))
	w.call("first", "2026-01-10", "1")
	must(w.Usage.WaitAll(t.Context()))
	stop := w.Start(billing.Run)
	deploymenttest.Eventually(t, func() error {
		remembered := false
		must(0,
			w.Store.ScanHints(t.Context(), []int{w.Bus.Partition("first")}, func(_ int, name string, _ []byte) error {
				remembered = remembered || name == "first"
				return nil
			}))
		if !remembered {
			return errors.New("billing has not noted how far it has looked")
		}
		return nil
	})
	stop()
	w.call("second", "2026-01-11", "2")
	w.Start(billing.Run)
	deploymenttest.Eventually(t, func() error {
		if !known(w, "first") || !known(w, "second") {
			return errors.New("an account has not been found")
		}
		return nil
	})
}
