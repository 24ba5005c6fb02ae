package chart_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/window"
	"github.com/headroom-metering/headroom/services/console/internal/chart"
)

var march = time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC).UnixMilli()

func minutes(from, to int64) timeline.Span {
	return timeline.Span{Start: march + from*timeline.Minute, End: march + to*timeline.Minute}
}

func level(from, to, vcpus int64) timeline.Steps {
	return timeline.Steps{{Span: minutes(from, to), Value: exact.NewInt(vcpus * 1e12).Mul(timeline.Minute)}}
}

func gauge(t *testing.T, span timeline.Span, usage timeline.Steps, shifts ...margin.Shift) margin.Gauge {
	t.Helper()
	c, err := catalog.Parse("catalog.yaml", []byte(`
resources: {vcpu: {kind: level}}
plans: {p: {currency: USD, limits: {vcpu: {total: 100}}}}
accounts: {acme: {plan: p, start: 2026-01-01}}`))
	if err != nil {
		t.Fatal(err)
	}
	return margin.NewTerms(c, "acme", shifts...).Gauge(c.Resources["vcpu"], catalog.Scope{}, span, usage)
}

func TestThinningKeepsEveryBurst(t *testing.T) {
	const month = 30 * 1440
	span := minutes(0, month)
	aws := level(0, month, 60)
	gcp := level(1000, 1001, 41).Plus(level(20_000, 20_001, 200))
	// The last burst is not the highest usage of its column: a lease has lowered the limit.
	lent, _ := exact.ParseQuantity("-50")
	gcp = gcp.Plus(level(30_000, 30_050, 30))
	g := gauge(t, span, aws.Plus(gcp), margin.Shift{Resource: "vcpu", Span: minutes(30_060, 30_061), Delta: lent})
	columns := chart.Thin(g, []chart.Layer{{Steps: aws}, {Steps: gcp}}, span, 360)
	var over []string
	for _, c := range columns {
		if c.Over() {
			over = append(over, fmt.Sprintf("%d: %s+%s of %s",
				(c.StepMs-march)/timeline.Minute, exact.Shown(c.Parts[0]), exact.Shown(c.Parts[1]),
				exact.Shown(c.Limit)))
		}
	}
	want := []string{
		"1000: 60+41 of 100",
		"20000: 60+200 of 100",
		"30060: 60+0 of 50",
	}
	if len(columns) != 360 ||
		!slices.Equal(over, want) {
		t.Errorf("%d columns, of which these are over: %q", len(columns), over)
	}
	panes := chart.Panes(
		window.Cut(margin.NewTerms(&catalog.Catalog{StepMs: timeline.Minute}, "none"), g.Resource, minutes(1000, 1001),
			g.Usage),
		span,
	)
	if len(panes) != 1 || !panes[0].Over || !panes[0].Joined {
		t.Errorf("a minute's burst in a month became %+v", panes)
	}
}

func TestGapsAreNotDrawnOver(t *testing.T) {
	span := minutes(0, 100)
	usage := level(10, 40, 5).Plus(level(60, 100, 5))
	if gaps, want := chart.Gaps(usage, span), []chart.Band{
		{X: 0, Width: 10},
		{X: 40, Width: 20},
	}; !slices.Equal(gaps, want) {
		t.Errorf("gaps are %v", gaps)
	}
	for _, c := range chart.Thin(gauge(t, span, usage), nil, span, 10) {
		if c.Idle != (len(usage.Overlapping(c.Span)) == 0) || exact.Shown(c.Limit) != "100" {
			t.Errorf("column %+v", c)
		}
	}
}

func TestSmallLayersAreJoined(t *testing.T) {
	var groups []timeline.Group
	for i, name := range []string{"a", "b", "c", "d"} {
		groups = append(groups, timeline.Group{Values: []string{name}, Steps: level(0, 1, int64(i+1))})
	}
	layers := chart.Layers(groups, minutes(0, 1), timeline.Minute, 3)
	if len(layers) != 3 || layers[0].Name != "c" || layers[1].Name != "d" || layers[2].Others != 2 ||
		!slices.Equal(layers[2].Steps, level(0, 1, 3)) {
		t.Errorf("layers are %+v", layers)
	}
}

func labels(ticks []chart.Tick) (text []string) {
	for _, tick := range ticks {
		text = append(text, tick.Label)
	}
	return text
}

func TestTicks(t *testing.T) {
	berlin, err := calendar.LoadClock("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	spring := time.Date(2026, 3, 28, 22, 0, 0, 0, time.UTC).UnixMilli()
	for want, ticks := range map[string][]chart.Tick{
		"[23:00 29 Mar 01:00 03:00 04:00]": chart.TimeTicks(berlin, timeline.Span{
			Start: spring, End: spring + 5*timeline.Hour,
		}),
		"[0 0.1 0.2 0.3 0.4]":   chart.NewScale(0, 0.3).Ticks,
		"[-20 0 20 40 60 80]":   chart.NewScale(-5, 70).Ticks,
		"[0 0.2 0.4 0.6 0.8 1]": chart.NewScale(0, 0).Ticks,
	} {
		if got := fmt.Sprint(labels(ticks)); got != want {
			t.Errorf("ticks are %s, want %s", got, want)
		}
	}
}
