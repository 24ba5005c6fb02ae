package starter

import (
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

func TestCatalogTakesTheRecordsThatItCameFrom(t *testing.T) {
	const march = 1772442000000
	records := []usage.Record{
		{
			Resource: "vcpu",
			Quantity: "4",
		},
		{Resource: "null", Quantity: "1", EndMs: march + 1},
		{Resource: "a: b #c\n\"", Quantity: "1", Unit: "GB/s"},
		{
			Resource: "cost",
			Quantity: "1",
			Unit:     "EUR",
			EndMs:    march + 1,
		},
		{Resource: "disk", Quantity: "-1"},
		{Resource: "9.10", Quantity: "1"},
	}
	kinds := []catalog.Kind{
		catalog.Level,
		catalog.Level,
		catalog.Amount,
		catalog.Amount,
		catalog.Amount,
		catalog.Amount,
	}
	var survey Survey
	for seen := 0; ; seen++ {
		text, err := survey.Catalog(time.UnixMilli(march).AddDate(1, 0, 0))
		if err != nil {
			t.Fatal(err)
		}
		c, err := catalog.Parse("catalog.yaml", []byte(text))
		if err != nil {
			t.Fatalf("%v in\n%s", err, text)
		}
		for i, record := range records[:seen] {
			account, _ := c.Account("acme")
			_, err := (&usage.Checker{Catalog: c}).Check(&record)
			if err != nil || c.Resources[record.Resource].Kind != kinds[i] ||
				!account.Subscription.Contains(march) {
				t.Fatalf("%+v: %v under\n%s", record, err, text)
			}
		}
		if seen == len(records) {
			return
		}
		records[seen].TimeMs = march
		records[seen].Account = "acme"
		records[seen].ID = "1"
		if err := survey.Add(&records[seen]); err != nil {
			t.Fatal(err)
		}
	}
}

func TestHoldReachesFromOneSampleToTheNext(t *testing.T) {
	const march = 1772442000000
	for name, c := range map[string]struct {
		seconds []int64
		want    time.Duration
	}{
		"hourly, in any order": {[]int64{7200, 0, 3600, 3600}, time.Hour},
		"jitter and an outage": {[]int64{0, 300, 604, 900, 9000, 9300}, 304 * time.Second},
		"frequent":             {[]int64{0, 15, 30}, time.Minute},
		"one sample":           {[]int64{0}, 15 * time.Minute},
	} {
		var survey Survey
		for _, second := range c.seconds {
			for i, instance := range []string{"a", "b"} {
				at := march + (second+int64(i))*1000
				if err := survey.Add(&usage.Record{TimeMs: at, Resource: "vcpu", Instance: instance}); err != nil {
					t.Fatal(err)
				}
			}
		}
		text, err := survey.Catalog(time.UnixMilli(march))
		if err != nil {
			t.Fatal(err)
		}
		fitted, err := catalog.Parse("catalog.yaml", []byte(text))
		if err != nil || fitted.Resources["vcpu"].HoldMs != c.want.Milliseconds() {
			t.Errorf("%s: want a hold of %v, got %v in\n%s", name, c.want, err, text)
		}
	}
}
