package meter_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/sim/naive"
	"github.com/headroom-metering/headroom/services/meter"
)

var (
	seeds     = flag.Uint64("seeds", 5, "how many scenarios the property test runs")
	firstSeed = flag.Uint64("first-seed", 1, "the first of them")
)

// However records are shuffled, repeated and batched, with meters coming and
// going, the invoices and the stored windows are those of the naive model.
func TestPipelineMatchesTheNaiveBiller(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			scenario := naive.Generate(seed)
			random := rand.New(rand.NewPCG(seed, 0))
			d := deploymenttest.New(t, string(scenario.Terms.YAML()))
			d.SetClock(timeline.Time(scenario.ToMs))
			delivered := slices.Clone(scenario.Records)
			for range len(delivered) / 3 {
				delivered = append(delivered, delivered[random.IntN(len(delivered))])
			}
			random.Shuffle(len(delivered), func(i, j int) { delivered[i], delivered[j] = delivered[j], delivered[i] })

			stops := []func(){d.Start(meter.Run)}
			for rest := delivered; len(rest) > 0; {
				size := 1 + random.IntN(min(len(rest), 1+len(delivered)/3))
				d.Send(deploymenttest.Records(rest[:size])...)
				switch rest = rest[size:]; random.IntN(6) {
				case 0:
					stops[0]()
					stops = append(stops[1:], d.Start(meter.Run))
				case 1:
					stops = append(stops, d.Start(meter.Run))
				case 2:
				default:
					waitFor(t, d, scenario.Records[0].Account)
				}
			}
			if s := readStatus(t, d); s.Received != uint64(len(delivered)) ||
				s.Counted+s.Unbilled != uint64(len(scenario.Terms.Counted(delivered))) {
				t.Errorf("%d delivered and %d in effect, but the status is %+v", len(delivered),
					len(scenario.Terms.Counted(delivered)), s)
			}
			uses := scenario.Terms.Meter(delivered)
			for _, account := range scenario.Accounts() {
				compareInvoices(t, d, scenario, uses, account)
				compareWindows(t, d, scenario, uses, account)
			}
		})
	}
}

func compareInvoices(
	t *testing.T,
	d *deploymenttest.Fixture,
	scenario naive.Scenario,
	uses []naive.Use,
	account string,
) {
	t.Helper()
	view := waitFor(t, d, account)
	terms := d.Terms.Current().Of(account)
	want := scenario.Terms.Invoices(uses, account, scenario.FromMs, scenario.ToMs)
	sources := map[string]timeline.Source{
		"sums":    view.Source(t.Context(), account),
		"records": view.Records.Source(t.Context(), account),
	}
	for name, source := range sources {
		var got []naive.Invoice
		for _, cycle := range terms.Account.Overlapping(timeline.Span{Start: scenario.FromMs, End: scenario.ToMs}) {
			invoice, err := rating.Rate(terms, cycle, source, rating.Options{})
			if err != nil {
				t.Fatal(err)
			}
			got = append(got, deploymenttest.Invoice(invoice))
		}
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("from the %s:\n got %v\nwant %v", name, got, want)
		}
	}
}

func compareWindows(
	t *testing.T,
	d *deploymenttest.Fixture,
	scenario naive.Scenario,
	uses []naive.Use,
	account string,
) {
	t.Helper()
	for resource := range scenario.Terms.Resources {
		key := store.Key{Account: account, Resource: resource}
		stored := map[int64]naive.Window{}
		err := d.Store.ScanWindows(t.Context(), key, timeline.Always, func(day *store.WindowDay) error {
			for _, w := range day.Windows {
				shown := query.NewWindow(key, w)
				stored[w.Start] = naive.Window{StartMs: w.Start, EndMs: w.End, Usage: shown.Usage, Margin: shown.Margin}
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
		for _, want := range scenario.Terms.Windows(uses, account, resource, scenario.FromMs, scenario.ToMs) {
			// A day with no usage need not be stored.
			if got, found := stored[want.StartMs]; got != want && (found || want.Usage != "0") {
				t.Fatalf("%v: stored window %v, want %v", key, got, want)
			}
		}
	}
}
