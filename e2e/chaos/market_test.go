//go:build chaos

package chaos

import (
	"fmt"
	"math/big"
	"time"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/market/book"
)

const leases = 3

var parties = []string{"lender", "buyer", "broker"}

// lease agrees leases that start, end and settle while the faults last.
func (r *run) lease(length time.Duration) {
	start := time.Now().UTC().Truncate(time.Second).Add(6 * time.Second)
	at := func(part int) string {
		return start.Add((length * time.Duration(part) / (leases + 2)).Truncate(time.Second)).Format(time.RFC3339)
	}
	for i := range leases {
		interval := []string{"--from", at(i), "--to", at(i + 1)}
		r.Run(append([]string{"market", "pledge", "lender", "seats=4", "--floor", "360"}, interval...)...)
		offer := harness.Decode[book.Outcome](r.t, r.Run(append([]string{
			"market",
			"request",
			"seats=3",
			"--account",
			"buyer",
			"--json",
		}, interval...)...)).Offer
		r.Run("market", "accept", offer.ID, "--account", "buyer")
	}
}

// checkLeases checks that each step of each lease happens once, and that its invoice lines sum to zero.
func (r *run) checkLeases() {
	r.t.Helper()
	harness.Eventually(r.t, func() error {
		sum := new(big.Rat)
		lines := 0
		for _, account := range parties {
			for _, invoice := range r.ledger(account).Invoices {
				for _, line := range invoice.Lines {
					sum.Add(sum, line.Amount.Rat())
					if line.Posting != "" {
						lines++
					}
				}
			}
		}
		if sum.Sign() != 0 || lines != leases*len(parties) {
			return fmt.Errorf("the invoices have %d lines of leases, and sum to %s", lines, sum.FloatString(2))
		}
		return nil
	})
	steps := map[string]int{}
	for _, event := range read[httpapi.Page[book.Event]](r, "/v1/market/events?limit=10000&account=buyer").Items {
		if event.Lease != nil {
			steps[string(event.Type)]++
		}
	}
	for _, step := range []string{"agreed", "started", "returned", "settled"} {
		if steps["headroom.market.lease."+step] != leases {
			r.t.Errorf("%d leases had the events %v", leases, steps)
		}
	}
}
