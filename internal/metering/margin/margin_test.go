package margin_test

import (
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

const text = `
resources: {vcpu: {kind: level}, calls: {kind: amount}}
plans:
  p:
    currency: USD
    fee: 5
    limits:
      vcpu: {users: {east: 6, west: 4, "*": 1}, schedule: [{during: "09:00-10:00", users: {east: 20}}]}
      calls: {total: 2300, per: day}
accounts: {acme: {plan: p, start: 2026-03-29, timezone: Europe/Berlin}}`

func termsOf(t *testing.T, text string) margin.Terms {
	t.Helper()
	c, err := catalog.Parse("c", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return margin.NewTerms(c, "acme")
}

// hours counts elapsed time from the start of the subscription, on a 23-hour day.
func hours(terms margin.Terms, from, until int64) timeline.Span {
	start := terms.Account.Subscription.Start
	return timeline.Span{Start: start + from*timeline.Hour, End: start + until*timeline.Hour}
}

func TestAllowance(t *testing.T) {
	terms := termsOf(t, text)
	user := func(name string) catalog.Scope { return catalog.Scope{By: catalog.ByUser, Name: name} }
	for _, c := range []struct {
		resource string
		scope    catalog.Scope
		until    int64
		want     string
	}{
		{"calls", catalog.Scope{}, 23, "2300"},
		{"calls", catalog.Scope{}, 1, "100"},
		{"calls", catalog.Scope{}, 35, "3450"},
		{"vcpu", catalog.Scope{}, 23, "240"},
		{"vcpu", user("west"), 23, "88"},
		{"vcpu", user("north"), 23, "22"},
		{"vcpu", catalog.Scope{By: catalog.ByCloud, Name: "aws"}, 23, "0"},
	} {
		balance := terms.Balance(terms.Catalog.Resources[c.resource], c.scope, hours(terms, 0, c.until), nil)
		if got := exact.Shown(balance.Allowance); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestShiftsMoveTheTotalAndTheirUserButNotBelowZero(t *testing.T) {
	terms := termsOf(t, text)
	vcpu := terms.Catalog.Resources["vcpu"]
	minusFive := exact.NewInt(-5e12)
	delta := exact.Quantity{Low: minusFive[0], High: minusFive[1]}
	terms.Shifts = []margin.Shift{
		{Resource: "vcpu", User: "west", Span: hours(terms, 0, 2), Delta: delta},
		{Resource: "vcpu", Span: hours(terms, 1, 3), Delta: delta},
		{Resource: "calls", Span: hours(terms, 0, 4), Delta: delta},
	}
	for scope, limits := range map[catalog.Scope]string{
		{}: "5 0 5 10", {By: catalog.ByUser, Name: "west"}: "0 0 4 4", {By: catalog.ByUser, Name: "east"}: "6 6 6 6",
	} {
		for i, want := range strings.Fields(limits) {
			hour := hours(terms, int64(i), int64(i)+1)
			limit := terms.LimitAt(vcpu, scope, hour.Start)
			allowance := terms.Balance(vcpu, scope, hour, nil).Allowance
			if limit.String() != want || exact.Shown(allowance) != want {
				t.Errorf("%v in hour %d: limit %s and allowance %s, want %s", scope, i, limit, allowance, want)
			}
		}
	}
}

func TestABurstRunsOnAcrossAChangeOfAllowance(t *testing.T) {
	terms := termsOf(t, text)
	span := hours(terms, 0, 47)
	perStep := exact.NewInt(2e12)
	usage := timeline.Steps{{Span: hours(terms, 22, 24), Value: perStep}, {Span: hours(terms, 30, 31), Value: perStep}}
	bursts := terms.Gauge(terms.Catalog.Resources["calls"], catalog.Scope{}, span, usage).Bursts(span)
	if len(bursts) != 2 || bursts[0].Span != hours(terms, 22, 24) || exact.Shown(bursts[0].Overage) != "44.166666667" {
		t.Errorf("got %v", bursts)
	}
}

func TestFingerprintFollowsWhatWindowsDependOn(t *testing.T) {
	fingerprint := func(text string) string {
		terms := termsOf(t, text)
		return terms.Fingerprint(terms.Catalog.Resources["vcpu"])
	}
	for edit, moves := range map[[2]string]bool{
		{"fee: 5", "fee: 6"}: false, {"2300", "2400"}: false,
		{"east: 6", "east: 7"}: true, {"east: 20", "east: 21"}: true, {"10:00", "11:00"}: true,
		{`"09`, `"Mon 09`}:   true,
		{"Berlin", "Lisbon"}: true, {"schedule:", "tolerance: 9, schedule:"}: true,
		{"level}", "level, hold: 1h}"}: true, {"plans:", "resolution: 5m\nplans:"}: true,
	} {
		if got := fingerprint(text) != fingerprint(strings.Replace(text, edit[0], edit[1], 1)); got != moves {
			t.Errorf("%q: moved is %v", edit, got)
		}
	}
}
