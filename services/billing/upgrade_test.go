package billing_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backup"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/services/billing"
	"github.com/headroom-metering/headroom/services/meter"
)

// testdata/mistakes.sh says how each of these invoices came to be wrong.
func TestInvoicesThatFormat1GotWrongAreAdjusted(t *testing.T) {
	t.Parallel()
	file := must(os.ReadFile("testdata/mistakes.tar.gz"))
	w := &world{Fixture: deploymenttest.Restore(t, file), t: t}
	w.SetClock(must(backup.Verify(bytes.NewReader(file))).Time.Add(24 * time.Hour))
	cases := []struct{ account, wrong, right string }{
		{"split", "USD 80.00, due 80.00", "USD 40.00, due 40.00"},
		{"expired", "USD 40.00, due 0.00", "USD 40.00, due 40.00"},
		{"moved", "JPY 4500, due 0; USD 30.00, due 0.00", "JPY 4500, due 0; USD 30.00, due 30.00"},
		{"counter", "USD 40.00, due 40.00", "USD 100.00, due 100.00"},
		{"twice", "USD 20.00, due 20.00", "USD 10.00, due 10.00"},
		{"misdated", "USD 120.00, due 120.00", "USD 30.00, due 30.00"},
	}
	for _, c := range cases {
		if got := w.sums(c.account); got != c.wrong {
			t.Errorf("before the upgrade %s has %s, want %s", c.account, got, c.wrong)
		}
	}
	w.Start(meter.Run)
	// An invoice that is wrong can still be explained, by the rules that it was rated by.
	question := invoicing.Question{Account: "split", Invoice: "1", Line: "1"}
	if periods := must(w.session().Explain(t.Context(), question)).Periods; periods[0].Amount != money("40.00") {
		t.Errorf("the explanation has %+v", periods)
	}
	if audit := must(w.session().Audit(t.Context(), "")); audit.Differences > 0 || len(audit.Findings) == 0 {
		t.Errorf("the audit should find only coming adjustments, and finds %+v", audit.Findings)
	}

	w.Start(billing.Run)
	for _, c := range cases {
		deploymenttest.Eventually(t, func() error {
			if got := w.sums(c.account); got != c.right {
				return fmt.Errorf("%s has %s, want %s", c.account, got, c.right)
			}
			return nil
		})
	}
	w.expectAudit()
	w.expectCredit("moved", "JPY 5500")
}

// A meter of format 1 could leave a level summed for too short a hold.
func TestSumsOfFormat1AreRecomputedIfAHoldHasEverChanged(t *testing.T) {
	t.Parallel()
	w := &world{Fixture: deploymenttest.New(t, holding("5m")), t: t}
	w.ApplyCatalog(holding("10h"))
	stop := w.Start(meter.Run)
	w.Send(level("acme", "2026-03-02", "1"))
	view := must(w.Usage.Read(t.Context(), "acme"))
	stop()
	var emptied store.BlockBatch
	emptied.Add(&store.Block{
		Account: "acme", Resource: "vcpu", ConfigHash: query.ConfigHash(view.Catalog, "vcpu"), Version: view.Through,
		StartMs: at("2026-03-02T05:00").UnixMilli(), Total: []byte{0},
	})
	must(0, w.Store.InsertBlocks(t.Context(), &emptied))
	must(bus.Update(t.Context(), w.Bus, query.CheckpointSubject(w.Bus.Partition("acme")),
		func(checkpoint *query.Checkpoint) error {
			checkpoint.SumsVersion = 0
			return nil
		}))

	w.close(invoicing.CloseOptions{})
	w.expectSums("acme", "USD 10.00, due 10.00")
	w.Start(meter.Run)
	deploymenttest.Eventually(t, func() error {
		if must(w.Usage.Read(t.Context(), "acme")).Summed == nil {
			return errors.New("the sums are not in use")
		}
		return nil
	})
	w.close(invoicing.CloseOptions{Adjust: true})
	w.expectSums("acme", "USD 10.00, due 10.00")
}
