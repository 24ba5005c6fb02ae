package fleet

import (
	"reflect"
	"slices"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func TestASeedDeterminesTheRecords(t *testing.T) {
	hour := timeline.Span{Start: 20_000 * timeline.Day, End: 20_000*timeline.Day + timeline.Hour}
	first := slices.Collect(New(Options{Seed: 1}).Records(hour, timeline.Minute))
	if len(first) != 60*36 ||
		!reflect.DeepEqual(first, slices.Collect(New(Options{Seed: 1}).Records(hour, timeline.Minute))) {
		t.Errorf("one seed gave two fleets, or the wrong number of records: %d", len(first))
	}
	if reflect.DeepEqual(first, slices.Collect(New(Options{Seed: 2}).Records(hour, timeline.Minute))) {
		t.Error("two seeds gave one fleet")
	}
}

func TestBurstsOverTheLimitAreShortAndRare(t *testing.T) {
	f := New(Options{Seed: 1, Accounts: []string{"acme"}})
	over := 0
	run := 0
	for atMs := int64(0); atMs < 7*timeline.Day; atMs += timeline.Minute {
		var milli int64
		for _, m := range f.Machines {
			milli += m.MilliAt(atMs)
		}
		if milli <= 1000*f.Limit("acme") {
			run = 0
		} else {
			over++
			run++
		}
		if run > 16 {
			t.Fatalf("over the limit for %d minutes", run)
		}
	}
	if over < 20 || over > 500 {
		t.Errorf("over the limit for %d minutes of a week", over)
	}
}
