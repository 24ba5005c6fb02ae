package review_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/embedded/chtest"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/review"
	"github.com/headroom-metering/headroom/internal/metering/warning"
	"github.com/headroom-metering/headroom/services/meter"
)

func TestMain(m *testing.M) { chtest.Main(m) }

const (
	startMs = 1772442000000 // 2026-03-02 09:00
	catalog = `
resources: {calls: {kind: amount, unit: call}, cpu: {kind: level, unit: core}}
plans: {p: {currency: USD}}
accounts: {"*": {plan: p, start: 2026-03-01}}`
)

func reviewOf(t *testing.T, d *deploymenttest.Fixture, account string) (review.Review, map[string]uint64) {
	t.Helper()
	if _, err := d.Usage.WaitAll(t.Context()); err != nil {
		t.Fatal(err)
	}
	found, err := d.Reviewer.Review(t.Context(), account, timeline.Always)
	if err != nil {
		t.Fatal(err)
	}
	counts := map[string]uint64{}
	for _, w := range found.Warnings {
		counts[w.Kind] += w.Count
	}
	return found, counts
}

// However the records are batched, and whenever the meter restarts, each repeat with a new quantity is counted once,
// until the record that it lost to is amended.
func TestRepeatedIDsMatchANaiveModel(t *testing.T) {
	t.Parallel()
	d := deploymenttest.New(t, catalog)
	stop := d.Start(meter.Run)
	random := rand.New(rand.NewPCG(1, 0))
	quantities := []string{"1", "-1", "0", "0.000000000001", "1048576", "999999999999999999"}
	// had holds each id's quantities, and conflicts how many records were dropped with another.
	had := map[string]map[string]bool{}
	conflicts := map[string]uint64{}
	for step := range 24 {
		var batch []usage.Record
		for range 1 + random.IntN(8) {
			r := usage.Record{
				TimeMs: startMs + random.Int64N(3), Account: "acme", Resource: "calls",
				ID: strconv.Itoa(random.IntN(20)), Quantity: quantities[random.IntN(len(quantities))],
			}
			batch = append(batch, r)
			if had[r.ID] == nil {
				had[r.ID] = map[string]bool{r.Quantity: true}
			} else if !had[r.ID][r.Quantity] {
				conflicts[r.ID]++
			}
		}
		d.Send(batch...)
		switch step % 8 {
		case 3:
			stop()
			stop = d.Start(meter.Run)
		case 6:
			id := batch[0].ID
			amendment := corrections.Correction{
				Kind: corrections.Amend, Reason: "wrong", Target: corrections.Target{Account: "acme",
					IDs: []string{id}},
			}
			_, err := d.Corrections.Correct(t.Context(), amendment, func(r *usage.Document) { r.Quantity = "-1" })
			if err != nil {
				t.Fatal(err)
			}
			had[id]["-1"] = true
			delete(conflicts, id)
		case 7:
			var want uint64
			for _, count := range conflicts {
				want += count
			}
			if _, got := reviewOf(t, d, ""); got[warning.RepeatedID] != want || want == 0 {
				t.Fatalf("after step %d: %v, want %d repeated ids", step, got, want)
			}
		}
	}
}

func TestALargeAccountIsSampledOverItsWholeSpan(t *testing.T) {
	t.Parallel()
	d := deploymenttest.New(t, catalog)
	d.Start(meter.Run)
	var records []usage.Record
	for machine := range 40 {
		for minute := range int64(100) {
			if minute < 10 || minute >= 40 { // every agent was away for half an hour, early on
				records = append(records, usage.Record{
					TimeMs: startMs + minute*timeline.Minute, Account: "acme", Resource: "cpu", Quantity: "2",
					Instance: fmt.Sprint("vm-", machine),
				})
			}
		}
	}
	d.Send(records...)
	if found, got := reviewOf(t, d, "acme"); found.Sampled || len(got) != 1 || got[warning.Silent] != 40 {
		t.Errorf("within the budget: %+v", found)
	}
	d.Reviewer.Budget = 800
	if found, got := reviewOf(t, d, "acme"); !found.Sampled || found.Examined > 800 || got[warning.Silent] == 0 {
		t.Errorf("over the budget: %+v", found)
	}
	if found, got := reviewOf(t, d, ""); !found.Sampled || found.Examined != 800 || len(got) > 0 {
		t.Errorf("the deployment's latest records: %+v", found)
	}
}
