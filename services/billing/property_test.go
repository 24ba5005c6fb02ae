package billing_test

import (
	"flag"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/sim/naive"
	"github.com/headroom-metering/headroom/services/meter"
)

var (
	seeds     = flag.Uint64("seeds", 3, "how many scenarios the property test runs")
	firstSeed = flag.Uint64("first-seed", 1, "the first of them")
)

// However records are split between on time and late, with replicas racing and
// supplements voided, each cycle's invoice plus its adjustments is the naive biller's invoice.
func TestInvoicesPlusAdjustmentsEqualTheInvoiceOnTime(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			scenario := naive.Generate(seed)
			random := rand.New(rand.NewPCG(seed, 1))
			w := &world{Fixture: deploymenttest.New(t, ""), t: t}
			w.SetClock(timeline.Time(scenario.FromMs))
			w.ApplyCatalog(string(scenario.Terms.YAML()))
			w.Start(meter.Run)
			// Each account is closed as far as the cycle of the last record, and no further.
			race := func(adjust bool) {
				var group errgroup.Group
				for _, account := range slices.Concat(scenario.Accounts(), scenario.Accounts()) {
					order := invoicing.CloseOptions{}
					order.Through = func(calendar.Clock) (int64, error) {
						return w.Terms.Current().Of(account).Account.Around(scenario.ToMs).NextMs, nil
					}
					if adjust {
						order.By = "test"
						order.Adjust = true
					}
					group.Go(func() error { _, err := w.session().Close(t.Context(), account, order); return err })
				}
				if err := group.Wait(); err != nil {
					t.Fatal(err)
				}
			}
			w.SetClock(timeline.Time(scenario.ToMs + 400*timeline.Day))
			for rest, first := scenario.Records, true; len(rest) > 0; first = false {
				size := 1 + random.IntN(min(len(rest), 1+len(scenario.Records)/2))
				w.Send(deploymenttest.Records(rest[:size])...)
				rest = rest[size:]
				race(!first && random.IntN(2) == 0)
				book := w.book(scenario.Accounts()[0])
				if last := book.Invoice(book.Next() - 1); last != nil && last.OnlyCarries() &&
					random.IntN(3) == 0 {
					must(w.Invoicing.Void(t.Context(), book.Account, last.Number, "at random", "test"))
				}
			}
			// What billing has coming, by its own search for stale cycles, must be all that the records say is owed.
			if audit := must(w.session().Audit(t.Context(), "")); audit.Differences > 0 {
				t.Fatalf("%+v", audit.Findings)
			}
			race(true)
			w.expectAudit()
			for _, account := range scenario.Accounts() {
				compareWithNaive(w, scenario, account)
				checkExplanations(w, account)
			}
		})
	}
}

func compareWithNaive(w *world, scenario naive.Scenario, account string) {
	book := w.book(account)
	uses := scenario.Terms.Meter(scenario.Records)
	billed := new(big.Rat)
	owed := new(big.Rat)
	for _, invoice := range book.Invoices {
		billed.Add(billed, invoice.Total.Rat())
	}
	for _, advance := range book.OpenAdvances() {
		span := advance.Span()
		stretch := naive.Stretch{StartMs: span.Start, EndMs: span.End, Advance: true}
		owed.Add(owed, exact.ReadShown(scenario.Terms.Invoice(nil, account, stretch).Total))
	}
	for _, invoice := range book.InEffect() {
		want := scenario.Terms.Invoices(uses, account, invoice.Span().Start, invoice.Span().End)
		if len(want) != 1 || want[0].StartMs != invoice.Span().Start || want[0].EndMs != invoice.Span().End {
			w.t.Fatalf("%s is not one of the naive cycles %v", describe(invoice), want)
		}
		owed.Add(owed, exact.ReadShown(want[0].Total))
		var got, wanted []rating.Line
		for _, line := range book.Billed(invoice) {
			got = append(
				got,
				rating.Line{
					Name:     line.Name,
					Kind:     line.Kind,
					Scope:    line.Scope,
					Quantity: line.Quantity,
					Amount:   line.Amount,
				},
			)
		}
		for _, line := range want[0].Lines {
			wanted = append(
				wanted,
				rating.Line{
					Name:     line.Name,
					Kind:     rating.Kind(line.Kind),
					Scope:    line.Scope,
					Quantity: line.Quantity,
					Amount:   money(line.Amount),
				},
			)
		}
		if off := ledger.Difference(got, wanted, invoice.Places()); len(off) > 0 {
			w.t.Errorf("%s with its adjustments is off by %+v", invoice.Name(), off)
		}
	}
	for _, want := range scenario.Terms.Invoices(uses, account, scenario.FromMs, scenario.ToMs) {
		covered := book.Covered(0)
		if !covered.Contains(want.StartMs) || !covered.Contains(want.EndMs-1) {
			w.t.Errorf("the cycle %v was never invoiced", want)
		}
	}
	if billed.Cmp(owed) != 0 {
		w.t.Errorf("%s was billed %s in all, and owes %s", account, billed.FloatString(3), owed.FloatString(3))
	}
}

// checkExplanations takes the lines of the last documents, which carry adjustments.
func checkExplanations(w *world, account string) {
	invoices := w.book(account).Invoices
	session := w.session()
	for _, invoice := range invoices[max(0, len(invoices)-2):] {
		for i, line := range invoice.Lines[:min(len(invoice.Lines), 4)] {
			e := must(
				session.Explain(
					w.t.Context(),
					invoicing.Question{
						Account: account,
						Invoice: invoice.Reference(),
						Line:    strconv.Itoa(i + 1),
						Limit:   1,
					},
				),
			)
			sums := map[string]exact.Money{}
			for _, period := range e.Periods {
				sums["periods"] = sums["periods"].Add(period.Amount)
			}
			for name, portions := range map[string][]rating.Portion{"clouds": e.Clouds, "users": e.Users} {
				for _, portion := range portions {
					sums[name] = sums[name].Add(portion.Amount)
				}
			}
			for name, sum := range sums {
				if sum != line.Amount {
					w.t.Errorf("the %s of line %d of %s sum to %s, not %s", name, i+1, invoice.Name(), sum, line.Amount)
				}
			}
		}
	}
}
