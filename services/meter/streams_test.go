package meter_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/services/meter"
)

// streamHistory draws one series' samples from senders that restart, lag, pause, and change what they send.
func streamHistory(random *rand.Rand, account, resource string, span timeline.Span) (records []usage.Record) {
	senders := []string{"h", "h#a", "h#b"}[random.IntN(2):]
	startMs := span.Start
	value := 0
	pause := func() int64 { return 1 + random.Int64N([]int64{2, 4, 50}[random.IntN(3)]*timeline.Minute) }
	for atMs := span.Start; atMs < span.End; atMs += pause() {
		value += random.IntN(40)
		if random.IntN(6) == 0 {
			startMs = atMs - 1
			value = random.IntN(40)
		}
		r := usage.Record{TimeMs: atMs, Account: account, Resource: resource}
		r.Instance = senders[random.IntN(len(senders))]
		r.Quantity = strconv.Itoa(max(0, value-random.IntN(2)*random.IntN(30)))
		var stream usage.Stream
		if r.Instance != "h" && random.IntN(5) > 0 {
			stream.Replica = r.Instance
			r.Instance = "h"
		}
		if resource == "sent" && account[len(account)-1]%2 == 0 && random.IntN(5) > 0 {
			stream.StartNs = uint64(startMs) * 1e6
			stream.FromZero = atMs-startMs <= timeline.Hour
		}
		r.Source = stream.Source()
		records = append(records, r)
	}
	return records
}

// A rise depends on readings of other streams, in other blocks. Wherever a scan starts, and in whatever
// order the records came, the result must be that of one pass over them all.
func TestStreamsGiveTheSameUsageFromAnyScan(t *testing.T) {
	t.Parallel()
	d := deploymenttest.New(t, `
resources: {vcpu: {kind: level}, sent: {kind: counter}}
plans: {p: {currency: USD}}
accounts: {"*": {plan: p, start: 2024-03-01}}`)
	d.Start(meter.Run)
	random := rand.New(rand.NewPCG(*firstSeed, 0))
	span := timeline.Span{Start: at("2024-03-01T00:00"), End: at("2024-03-01T03:00")}
	var accounts []string
	var records []usage.Record
	for i := range 6 * *seeds {
		accounts = append(accounts, fmt.Sprint("account-", i))
		records = slices.Concat(records,
			streamHistory(random, accounts[i], "sent", span), streamHistory(random, accounts[i], "vcpu", span))
	}
	// The late ones come a block at a time, so that each pass is narrow.
	late := map[int64][]usage.Record{}
	records = slices.DeleteFunc(records, func(r usage.Record) bool {
		block := (r.TimeMs - span.Start) / aggregate.BlockMs
		isLate := block%4 == 1 && random.IntN(2) == 0
		if isLate {
			late[block] = append(late[block], r)
		}
		return isLate
	})
	random.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
	for _, batch := range [][]usage.Record{records, late[5], late[1], append(late[9], late[9]...)} {
		d.Send(batch...)
		readStatus(t, d)
	}
	views, err := d.Usage.WaitAll(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	stored := query.Records{Store: d.Store, Catalog: d.Terms.Current().Catalog, Through: store.Latest}
	for _, resource := range []string{"sent", "vcpu"} {
		scan := func(span timeline.Span) map[string]timeline.Steps {
			found := map[string]timeline.Steps{}
			err := stored.Query(t.Context(), accounts, timeline.Query{Resource: resource, Span: span}, timeline.Minute,
				func(account string, groups []timeline.Group) error {
					found[account] = timeline.Total(groups)
					return nil
				})
			if err != nil {
				t.Fatal(err)
			}
			return found
		}
		whole := scan(span)
		compare := func(what string, part timeline.Span, got map[string]timeline.Steps) {
			for _, account := range accounts {
				for atMs := part.Start; atMs < part.End; atMs += timeline.Minute {
					step := timeline.Span{Start: atMs, End: atMs + timeline.Minute}
					if got[account].Sum(step, timeline.Minute) != whole[account].Sum(step, timeline.Minute) {
						t.Errorf("%s of %s at %v differs in %s", resource, account, timeline.Time(atMs), what)
					}
				}
			}
		}
		for startMs := span.Start; startMs < span.End; startMs += 30 * timeline.Minute {
			part := timeline.Span{Start: startMs, End: startMs + 30*timeline.Minute}
			compare("a scan from "+timeline.Time(startMs).String(), part, scan(part))
		}
		sums := map[string]timeline.Steps{}
		for _, account := range accounts {
			view := views[d.Bus.Partition(account)]
			groups, err := view.Source(t.Context(), account)(timeline.Query{Resource: resource, Span: span})
			if err != nil {
				t.Fatal(err)
			}
			sums[account] = timeline.Total(groups)
		}
		compare("the sums", span, sums)
	}

	// To a correction, a sample still has no source.
	sample := record("sent", "2024-03-01T00:00", "1")
	sample.Source = usage.Stream{StartNs: 1}.Source()
	d.Send(sample)
	waitFor(t, d, sample.Account)
	found, err := d.Store.AccountsOf(t.Context(),
		store.RecordFilter{Account: sample.Account, Where: []store.Match{{Field: "source"}}})
	if err != nil || len(found) != 1 {
		t.Errorf("an empty source picks the records of %v: %v", found, err)
	}
}
