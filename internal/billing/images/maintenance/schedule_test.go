package maintenance_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/images/maintenance"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func ms(date string) int64 {
	at, err := time.Parse(time.DateOnly, date)
	if err != nil {
		panic(err)
	}
	return at.UnixMilli()
}

func schedule(t *testing.T, terms string) (maintenance.Schedule, *catalog.Image) {
	t.Helper()
	c, err := catalog.Parse("test", []byte(`
resources: {vm: {kind: level, unit: instance}}
images:
  os:
    versions: {a: {released: 2025-01-01}, b: {released: 2025-02-10, patches: 3},
      c: {released: 2025-03-10, patches: 4}, d: {released: 2025-04-10, patches: 2}}
    curve: {min: 0.02, max: 0.10, max_age: 1080d}
plans: {p: {currency: USD}}
accounts: {acme: {plan: p, start: 2025-01-31, contracts: [{image: os, `+terms+`}]}}`))
	if err != nil {
		t.Fatal(err)
	}
	account, _ := c.Account("acme")
	return maintenance.Schedule{Contract: account.Contracts[0], Releases: c.Images["os"].Releases()}, c.Images["os"]
}

func TestPeriods(t *testing.T) {
	for terms, want := range map[string]string{
		"period: 1mo":                   "01-31:a 02-28:b 03-31:c 04-30:d",
		"period: 40d, target: latest-1": "01-31:a 03-12:b 04-21:c",
		"period: 0":                     "01-31:a 02-10:b 03-10:c 04-10:d",
		"patches: 5":                    "01-31:a 03-10:c",
		"period: 1mo, from: 2024-06-15": "01-01:a 01-15:a 02-15:b 03-15:c 04-15:d",
	} {
		s, _ := schedule(t, terms)
		var p maintenance.Period
		var got []string
		for s.End(p) <= ms("2025-05-01") {
			p = s.Next(p, s.End(p))
			got = append(got, fmt.Sprintf("%s:%s", timeline.Time(p.StartMs).Format("01-02"), p.Version.Name))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: %v, want %s", terms, got, want)
		}
		if jumped := s.Advance(maintenance.Period{}, ms("2025-05-01")); jumped != p {
			t.Errorf("%s: catching up gives %+v, and going step by step %+v", terms, jumped, p)
		}
	}
}

func TestAnEndInPatchesIsAnnouncedOneReleaseAhead(t *testing.T) {
	for terms, want := range map[string]int64{"patches: 11": ms("2025-04-10"), "patches: 12": timeline.Forever} {
		s, _ := schedule(t, terms)
		if got := s.Notice(s.Advance(maintenance.Period{}, ms("2025-05-01"))); got != want {
			t.Errorf("%s: announced at %v", terms, timeline.Time(got))
		}
	}
}

func TestForecastsRiseWithThePeriod(t *testing.T) {
	var before maintenance.Forecast
	for _, terms := range []string{"period: 0", "period: 1y", "period: 18mo, target: latest-1"} {
		s, image := schedule(t, terms)
		f := s.Forecast(image, maintenance.Period{}, timeline.Span{Start: ms("2025-05-01"), End: ms("2029-05-01")}, 0)
		if len(f.Days) != 1461 || f.ReleaseDays != 33 || f.Mean <= before.Mean || f.Highest <= before.Highest {
			t.Errorf("%s: %d days, a release every %d, and %+v after %+v",
				terms, len(f.Days), f.ReleaseDays, f.Prices, before.Prices)
		}
		before = f
	}
}
