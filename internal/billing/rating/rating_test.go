package rating_test

import (
	"encoding/json"
	"errors"
	"math/big"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/sim/naive"
)

const pooled = `
resources: {vcpu: {kind: level, unit: vCPU}}
plans:
  p:
    currency: USD
    fee: 30
    limits: {vcpu: {total: 10, clouds: {"*": 4}}}
    charges: [{name: over, resource: vcpu, bill: overage, period: 1h, price: 1}]
    rules: [{name: steep, period: 1h, when: {vcpu: {above: 3}}, percent: 50, of: [over]}]
accounts: {acme: {plan: p, start: 2026-04-01, tax: 10}}`

// twoHours is 2 over the limit from 09:00, and 4 over from 10:00.
func twoHours(t *testing.T) fixture {
	t.Helper()
	return newFixture(t, pooled, level("aws", "8", "2026-04-01T09:00", "2026-04-01T10:00"),
		level("aws", "7", "2026-04-01T10:00", "2026-04-01T11:00"),
		level("gcp", "4", "2026-04-01T09:00", "2026-04-01T10:00"),
		level("gcp", "5", "2026-04-01T10:00", "2026-04-01T11:00"),
		level("oci", "2", "2026-04-01T10:00", "2026-04-01T11:00"))
}

func TestADraftRatesOnlyFinishedSteps(t *testing.T) {
	f := twoHours(t)
	draft := must(rating.Rate(f.terms, f.cycle, f.source, rating.Options{ThroughMs: at("2026-04-01T10:15:59")}))
	wantLines(t, draft, "fee fee 1 30.00", "over overage 3 3.00", "steep rule 1 0.50", "tax tax 1 3.35", "total 36.85")
	early := must(rating.Rate(f.terms, f.cycle, f.source, rating.Options{ThroughMs: at("2026-03-20")}))
	wantLines(t, early, "fee fee 1 30.00", "tax tax 1 3.00", "total 33.00")
}

func TestExtraLinesAreTaxed(t *testing.T) {
	f := twoHours(t)
	extra := []rating.Line{{Name: "lent", Kind: "market", Quantity: "2", Amount: money("-8")}}
	wantLines(t, must(rating.Rate(f.terms, f.cycle, f.source, rating.Options{Extra: extra})), "fee fee 1 30.00",
		"over overage 6 6.00", "steep rule 1 2.00", "lent market 2 -8.00", "tax tax 1 3.00", "total 33.00")
}

func TestALeaseRaisesTheLimit(t *testing.T) {
	f := twoHours(t)
	f.terms.Shifts = []margin.Shift{
		{
			Resource: "vcpu",
			Span:     timeline.Span{Start: at("2026-04-01T10:00"), End: at("2026-04-01T10:30")},
			Delta:    must(exact.ParseQuantity("6")),
		},
	}
	wantLines(t, must(rating.Rate(f.terms, f.cycle, f.source, rating.Options{})),
		"fee fee 1 30.00", "over overage 3 3.00", "tax tax 1 3.30", "total 36.30")
}

func TestAFailedReadGivesNoInvoice(t *testing.T) {
	f := twoHours(t)
	down := errors.New("store is down")
	_, err := rating.Rate(f.terms, f.cycle, func(timeline.Query) ([]timeline.Group, error) { return nil, down },
		rating.Options{})
	if !errors.Is(err, down) {
		t.Errorf("got %v", err)
	}
}

func TestEachQueryIsAskedOnceAndListed(t *testing.T) {
	f := twoHours(t)
	var asked []string
	must(rating.Rate(f.terms, f.cycle, func(q timeline.Query) ([]timeline.Group, error) {
		asked = append(asked, q.Resource)
		return f.source(q)
	}, rating.Options{}))
	if listed := rating.Resources(f.terms, f.cycle); !slices.Equal(asked, listed) {
		t.Errorf("asked %v, listed %v", asked, listed)
	}
}

func TestAnEmptyInvoiceHasAListOfLines(t *testing.T) {
	f := newFixture(t, "resources: {}\nplans: {p: {currency: JPY}}\naccounts: {acme: {plan: p, start: 2026-04-01}}")
	got := string(must(json.Marshal(must(rating.Rate(f.terms, f.cycle, f.source, rating.Options{})))))
	want := `{"account":"acme","start":"2026-04-01T00:00:00Z","end":"2026-05-01T00:00:00Z",` +
		`"currency":"JPY","total":"0","lines":[]}`
	if got != want {
		t.Errorf("got %s", got)
	}
}

func TestPlanChangesTellTheirLinesApart(t *testing.T) {
	f := newFixture(t, `
resources: {}
plans: {a: {currency: USD, fee: 30}, b: {currency: USD, fee: 60}}
accounts: {acme: {plan: a, start: 2026-04-01, changes: [{from: 2026-04-06, plan: b}, {from: 2026-04-21, plan: a}]}}`)
	invoice := must(rating.Rate(f.terms, f.cycle, f.source, rating.Options{}))
	wantLines(t, invoice, "a fee fee 1 5.00", "b fee fee 1 30.00", "a fee fee 1 10.00", "total 45.00")
	if invoice.Lines[0].Key() == invoice.Lines[2].Key() {
		t.Error("two stretches on one plan share a key")
	}
}

func TestImagesArePricedByUTCDateAndUnknownVersionsReported(t *testing.T) {
	running := func(version string) naive.Record {
		r := level(version, "1", "2026-04-02T22:00", "2026-04-03T03:00")
		r.Attributes = map[string]string{"image": "os", "image_version": version}
		return r
	}
	f := newFixture(t, `
images: {os: {versions: {1.10: {released: 2026-04-01}}, points: [[0d, 1], [10d, 11]]}}
resources: {vcpu: {kind: level}}
plans: {p: {currency: USD, charges: [{name: vm, resource: vcpu, price: image}]}}
accounts: {acme: {plan: p, start: 2026-04-01, timezone: Asia/Tokyo}}`, running("1.10"), running("2"))
	invoice := must(rating.Rate(f.terms, f.cycle, f.source, rating.Options{}))
	wantLines(t, invoice, "vm usage os:1.10 5 13.00", "total 13.00")
	if want := []rating.Unpriced{
		{Charge: "vm", Resource: "vcpu", Image: "os", Version: "2", Quantity: "5"},
	}; !slices.Equal(invoice.Unpriced, want) {
		t.Errorf("unpriced: %v", invoice.Unpriced)
	}
	if e := must(
		rating.Explain(f.terms, f.cycle, f.source, rating.Options{}, invoice.Lines[0].Key()),
	); len(e.Clouds) != 1 ||
		e.Clouds[0].Amount.String() != "13.00" {
		t.Errorf("clouds: %v", e.Clouds)
	}
	f.terms.Catalog = f.terms.Catalog.WithVersions(
		catalog.Version{Image: "os", Name: "2", ReleasedMs: at("2026-04-03")},
	)
	wantLines(t, must(rating.Rate(f.terms, f.cycle, f.source, rating.Options{})), "vm usage os:1.10 5 13.00",
		"vm usage os:2 5 5.00", "total 18.00")
}

func TestExplainGivesOverageToTheCloudsOverTheirOwnLimit(t *testing.T) {
	f := twoHours(t)
	e := must(
		rating.Explain(f.terms, f.cycle, f.source, rating.Options{},
			rating.Key{Name: "over", Kind: rating.OverageLine}),
	)
	second := rating.ExplainedPeriod{
		Start:    timeline.Time(at("2026-04-01T10:00")),
		End:      timeline.Time(at("2026-04-01T11:00")),
		Usage:    "14",
		Limit:    "10",
		Margin:   "4",
		Quantity: "4",
		Price:    "1",
		Cost:     "4",
		Amount:   money("4.00"),
		Rules:    []string{"steep"},
	}
	if len(e.Periods) != 2 || e.Periods[0].Rules != nil || !reflect.DeepEqual(e.Periods[1], second) {
		t.Errorf("periods: %+v", e.Periods)
	}
	clouds := []rating.Portion{
		{Name: "aws", Usage: "15", Quantity: "5", Amount: money("5.00"), Share: "83.3333"},
		{Name: "gcp", Usage: "9", Quantity: "1", Amount: money("1.00"), Share: "16.6667"},
		{Name: "oci", Usage: "2", Quantity: "0", Amount: money("0.00"), Share: "0"},
	}
	if !slices.Equal(e.Clouds, clouds) {
		t.Errorf("clouds: %+v", e.Clouds)
	}
	if _, err := rating.Explain(f.terms, f.cycle, f.source, rating.Options{}, rating.Key{Name: "none"}); !errors.Is(err,
		rating.ErrNoSuchLine) {
		t.Errorf("got %v", err)
	}
}

func TestForecastRepeatsTheDailyPattern(t *testing.T) {
	f := twoHours(t)
	forecast := must(rating.Forecast(f.terms, f.cycle, f.source, rating.Options{ThroughMs: at("2026-04-02T06:00")}))
	wantLines(t, forecast, "fee fee 1 30.00", "over overage 180 180.00", "steep rule 30 60.00", "tax tax 1 27.00",
		"total 297.00")
}

func TestRecommendFindsTheCheapestLimit(t *testing.T) {
	// A unit of limit saves 1 for each hour spent above it: 100 hours up to 137, and 10 beyond.
	f := newFixture(t, strings.Replace(pooled, "percent: 50", "percent: 0", 1),
		level("aws", "137", "2026-04-02", "2026-04-06T04:00"), level("gcp", "5000", "2026-04-02", "2026-04-02T10:00"))
	got := must(rating.Recommend(f.terms, f.source, rating.Question{
		Resource: f.terms.Catalog.Resources["vcpu"], Cycles: []calendar.Cycle{f.cycle}, UnitPrice: big.NewRat(40, 1),
	}))
	if got.Current.Limit != "10" || got.Best.Limit != "137" || got.Best.Total.String() != "55510.00" ||
		got.Saving.String() != "7620.00" {
		t.Errorf("got %+v", got)
	}
}

func TestSummary(t *testing.T) {
	f := twoHours(t)
	got := must(rating.Summarize(f.terms, f.cycle.Span, f.source, []string{"vcpu"}))
	want := []rating.Summary{
		{
			Resource:  "vcpu",
			Unit:      "vCPU-hours",
			Limited:   true,
			Usage:     "26",
			Allowance: "7200",
			Margin:    "-7174",
			Peak:      "14",
			Bursts:    1,
			Overage:   "6",
			OverMs:    2 * timeline.Hour,
			Largest: &rating.Burst{
				Start:   timeline.Time(at("2026-04-01T09:00")),
				End:     timeline.Time(at("2026-04-01T11:00")),
				Overage: "6",
			},
		},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestRollUpByCloud(t *testing.T) {
	f := twoHours(t)
	query := rating.RollupQuery{
		Resources: []string{"vcpu"}, By: catalog.ByCloud, Period: must(calendar.ParsePeriod("8h", timeline.Minute)),
		Span: timeline.Span{Start: at("2026-04-01"), End: at("2026-04-02")},
	}
	rollup := must(rating.RollUp(f.terms, f.source, query))
	rows := rollup.Resources[0].Rows
	if want := (rating.Figures{Usage: "15", Allowance: "32", Margin: "-17", OffsetCost: "5"}); len(rows) != 9 ||
		rows[3].Figures != want ||
		rollup.OffsetCost != "6" {
		t.Errorf("got %+v", rollup)
	}
	query.Span = timeline.Always
	if _, err := rating.RollUp(f.terms, f.source, query); !errors.Is(err, rating.ErrTooManyRows) {
		t.Errorf("got %v", err)
	}
}

// BenchmarkRateMonth rates one account's month of one-minute steps that all differ.
func BenchmarkRateMonth(b *testing.B) {
	f := newFixture(b, `
resources: {vcpu: {kind: level}}
plans:
  p:
    currency: USD
    limits: {vcpu: {total: 300}}
    charges:
      - {name: hourly, resource: vcpu, bill: overage, period: 1h, price: 0.5, credit: 0.1}
      - {name: burst, resource: vcpu, bill: overage, period: adaptive, price: 0.2}
accounts: {acme: {plan: p, start: 2026-03-01, timezone: Europe/Berlin}}`)
	var steps timeline.Steps
	for i, step := int64(0), f.cycle.Start; step < f.cycle.End; i, step = i+1, step+timeline.Minute {
		steps = steps.Append(timeline.Span{Start: step, End: step + timeline.Minute},
			exact.NewInt(i*7919%600_000).Mul(1e9*timeline.Minute))
	}
	source := func(timeline.Query) ([]timeline.Group, error) { return []timeline.Group{{Steps: steps}}, nil }
	for b.Loop() {
		must(rating.Rate(f.terms, f.cycle, source, rating.Options{}))
	}
}

func TestLendingBringsNoOverageAndIsNotAlsoCredited(t *testing.T) {
	f := newFixture(
		t,
		`
resources: {vcpu: {kind: level}}
plans:
  p:
    currency: USD
    limits: {vcpu: {total: 10}}
    charges:
      - {name: over, resource: vcpu, bill: overage, period: 1h, price: 1, credit: 0.1,
         during: "Wed 10:00-13:00", until: 2026-04-02}
    rules: [{name: steep, period: 1h, when: {vcpu: {above: 2}}, fee: 5}]
accounts: {acme: {plan: p, start: 2026-04-01}}`,
		level("", "2", "2026-04-01T10:00", "2026-04-01T11:00"),
		level("", "9", "2026-04-01T11:00", "2026-04-01T12:00"),
		level("", "11", "2026-04-01T12:00", "2026-04-01T13:00"),
	)
	f.terms.Shifts = []margin.Shift{
		{
			Resource: "vcpu",
			Span:     timeline.Span{Start: at("2026-04-01T10:00"), End: at("2026-04-01T13:00")},
			Delta:    must(exact.ParseQuantity("-5")),
			Lent:     true,
		},
	}
	wantLines(t, must(rating.Rate(f.terms, f.cycle, f.source, rating.Options{})), "over overage 1 1.00",
		"over credit 3 -0.30", "total 0.70")
	credit := must(
		rating.Explain(f.terms, f.cycle, f.source, rating.Options{},
			rating.Line{Name: "over", Kind: rating.CreditLine}.Key()),
	)
	if len(credit.Periods) != 1 || credit.Periods[0].Limit != "5" {
		t.Errorf("the credit is explained as %+v", credit.Periods)
	}
}
