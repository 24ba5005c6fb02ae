package meter_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/pkg/subject"
	"github.com/headroom-metering/headroom/services/meter"
)

// These tests check that nothing one account sends stops the meter for the others.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// batchOf returns some calls of an account, as a NATS client would publish them.
func batchOf(account, resource string, first, count int) (batch []byte) {
	for id := first; id < first+count; id++ {
		batch = usage.AppendBatch(batch, &usage.Record{
			TimeMs: at("2024-03-02T09:00"), Account: account, Resource: resource, Quantity: "1", ID: fmt.Sprint(id),
		})
	}
	return batch
}

func limited(t *testing.T, limits bus.Options, catalog string) *deploymenttest.Fixture {
	t.Helper()
	t.Parallel()
	d := deploymenttest.NewWith(t, limits)
	d.ApplyCatalog(catalog)
	return d
}

func TestAFullStreamDrainsThoughRecordsMustBeForwarded(t *testing.T) {
	d := limited(t, bus.Options{BufferBytes: 64 << 10}, plainCatalog)
	sent := 0
	for _, size := range []int{100, 1} {
		for {
			_, err := d.Bus.JS.Publish(t.Context(), subject.Usage("", "globex"), batchOf("acme", "calls", sent, size))
			if err != nil {
				break
			}
			sent += size
		}
	}
	d.Start(meter.Run)
	deploymenttest.Eventually(t, func() error {
		if s := must(d.Status.Read(t.Context())); s.Counted != uint64(sent) {
			return fmt.Errorf("%d were acknowledged, and the status is %+v", sent, s)
		}
		return nil
	})
	expectUsage(t, d, "calls", fmt.Sprint(sent))
}

func TestMarginsOfManyUsersAreCutToFit(t *testing.T) {
	w := newWatch(t, "")
	w.Start(meter.Run)
	const users = 9000
	records := make([]usage.Record, users)
	for i := range records {
		records[i] = w.record("vcpu", "aws", fmt.Sprint(1+i/(users-1)))
		records[i].User = fmt.Sprintf("%01000d", i)
	}
	w.Send(records...)
	deploymenttest.Eventually(t, func() error {
		m := must(bus.Last[query.Margins](t.Context(), w.Bus, bus.Margins.Subject("acme", "vcpu"))).Data
		if m.Usage == "0" || m.Level != fmt.Sprint(users+1) || len(m.Users)+m.Omitted != users || m.Omitted == 0 {
			return fmt.Errorf("the level is %q, with %d users and %d left out", m.Level, len(m.Users), m.Omitted)
		}
		if m.Users[len(m.Users)-1].Level != "2" {
			return errors.New("the user with the highest margin is left out")
		}
		return nil
	})
}

func TestEventsThatCannotBePublishedStopNothing(t *testing.T) {
	w := newWatch(t, "{name: burst, resource: vcpu, above: 100}")
	resize := func(family bus.Family, largest int32) {
		config := must(w.Bus.Info(t.Context(), family)).Config
		config.MaxMsgSize = largest
		must(w.Bus.JS.UpdateStream(t.Context(), config))
	}
	for _, family := range []bus.Family{bus.Alerts, bus.Margins, bus.Rejected} {
		resize(family, 1)
	}
	w.Start(meter.Run)
	must(w.Bus.JS.Publish(t.Context(), subject.Usage("aws", "acme"), batchOf("acme", "misspelt", 0, 1)))
	w.report("vcpu", "aws", "101")
	for range 3 {
		w.report("calls", "aws", "1")
	}
	if s := readStatus(t, w.Fixture); s.Counted != 4 || s.Rejected != 1 {
		t.Errorf("status %+v", s)
	}
	resize(bus.Alerts, -1)
	w.expect("firing 101")
}

func TestAFloodOfRejectionsEvictsNoOneElses(t *testing.T) {
	d := limited(t, bus.Options{StreamLimitBytes: 8 << 20}, plainCatalog)
	d.Start(meter.Run)
	publish := func(cloud, account string, batch []byte) {
		must(d.Bus.JS.Publish(t.Context(), subject.Usage(cloud, account), batch))
	}
	publish("aws", "acme", batchOf("acme", "gpus", 0, 1))
	const flood = 60_000
	for first := 0; first < flood; first += flood / 6 {
		publish("noisy", "globex",
			slices.Concat(batchOf("globex", "gpus", first, flood/6-1), batchOf("globex", "tpus", first, 1)))
	}
	if s := readStatus(t, d); s.Rejected != flood+1 {
		t.Errorf("status %+v", s)
	}
	if events := must(d.Bus.LastSequence(t.Context(), bus.Rejected)); events > flood/20 {
		t.Errorf("the flood took %d events, each with its own sync", events)
	}
	if own := must(bus.Last[submit.Rejection](t.Context(), d.Bus,
		bus.Rejected.Subject("aws", "acme"))); own.Sequence == 0 {
		t.Error("the other account's rejection is gone")
	}

	// What is kept of the flood can be replayed too, and what is still refused stays.
	d.ApplyCatalog(strings.Replace(plainCatalog, "resources:", "resources:\n  gpus: {kind: amount}", 1))
	first := must(d.Submitter.ReplayRejected(t.Context(), bus.Rejected.Under()))
	again := must(d.Submitter.ReplayRejected(t.Context(), bus.Rejected.Under()))
	s := readStatus(t, d)
	if first.Accepted < 1000 || first.Rejected == 0 || again != (submit.Replayed{Rejected: first.Rejected}) ||
		s.Counted+s.Unbilled != uint64(first.Accepted) {
		t.Errorf("replaying gave %+v and then %+v, and the status is %+v", first, again, s)
	}
}
