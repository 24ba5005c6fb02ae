package bench

import (
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/embedded/chserver"
	"github.com/headroom-metering/headroom/pkg/subject"
)

var (
	repeats = flag.Int("runs", 3, "how many runs each median is taken from")
	soak    = flag.Duration("soak", 10*time.Minute, "how long memory is watched for")
	stored  = flag.Int("stored", 50_000_000, "how many ids, and records of a month, are stored first")
)

func TestMain(m *testing.M) {
	chserver.RunChild()
	bareIfAsked()
	flag.Parse()
	if flag.Lookup("test.bench").Value.String() != "" {
		harness.Main(m)
	}
}

// fleet is load (a): ten minutes of 100,000 series in 1,000 accounts, up to now.
func fleet() levels {
	return levels{
		accounts: 1000,
		series:   100_000,
		records:  6_000_000,
		everyMs:  10 * timeline.Second,
		endMs:    timeline.Floor(time.Now().UnixMilli(), timeline.Second),
	}
}

func repeat(once func(first bool) run) []run {
	runs := make([]run, *repeats)
	for i := range runs {
		runs[i] = once(i == 0)
	}
	return runs
}

func measureBare(b *testing.B) []run {
	b.Helper()
	load := fleet()
	messages := slices.Collect(load.messages)
	return repeat(func(bool) run {
		dir := b.TempDir()
		address := harness.FreeAddress(b)
		defer os.RemoveAll(dir)
		_, port, _ := net.SplitHostPort(address)
		pipe := harness.StartProgram(b, "", os.Args[0], nil, "bare", dir, port, strconv.Itoa(load.records))
		defer pipe.Kill()
		await := func(text string) {
			for !strings.Contains(pipe.Stdout(), text) {
				time.Sleep(2 * time.Millisecond)
				if pipe.Exited() {
					b.Fatal(pipe.Stderr())
				}
			}
		}
		await("ready")
		conn := must(nats.Connect(address))
		defer conn.Close()
		return measure(pipe.Pid(), func() int {
			defer await(fmt.Sprintln("stored", load.records))
			return publish(b, conn, slices.Values(messages), 0)
		})
	})
}

func measureLevels(b *testing.B, change func(*levels)) []run {
	b.Helper()
	return repeat(func(first bool) run {
		load := fleet()
		change(&load)
		messages := slices.Collect(load.messages)
		d := up(b, load.series/load.accounts*9/2)
		conn := d.NATS()
		r := measure(d.Pid(), func() int {
			defer d.awaitAggregated(load.accounts)
			return publish(b, conn, slices.Values(messages), 0)
		})
		d.check(r.records, load.accounts, "vcpu", load.endMs, load.usage)
		conn.Close()
		r.diskBytes = d.close(first)
		return r
	})
}

// measureEvents runs load (b) on a server that has taken some events before.
func measureEvents(d deployment, load *events, before int) run {
	const records = 2_000_000
	bodies := slices.Collect(load.spread(records, time.Now().Add(-10*time.Second), 10*time.Second))
	r := measure(d.Pid(), func() int {
		defer d.awaitAggregated(len(load.tokens))
		return d.sendEvents(slices.Values(bodies))
	})
	d.check(before+records, len(load.tokens), "tokens", time.Now().Add(time.Hour).UnixMilli(), load.usage)
	return r
}

// BenchmarkHeadroom prints the pipeline's throughput and latency figures. A row's percentage compares it with the
// earlier row that its name ends with, and is left out unless that row is run too.
func BenchmarkHeadroom(b *testing.B) {
	var bare, a, fresh float64
	b.Run("bare", func(b *testing.B) { bare = report("bare pipe", measureBare(b), 0) })
	b.Run("levels", func(b *testing.B) { a = report("(a) levels, of bare", measureLevels(b, func(*levels) {}), bare) })
	b.Run("events", func(b *testing.B) {
		fresh = report("(b) CloudEvents, of bare", repeat(func(first bool) run {
			d := up(b, 1)
			r := measureEvents(d, &events{}, 0)
			r.diskBytes = d.close(first)
			return r
		}), bare)
	})
	b.Run("single", func(b *testing.B) {
		report("(c) one account, of (a)", measureLevels(b, func(l *levels) { l.accounts = 1 }), a)
	})
	b.Run("late", func(b *testing.B) {
		report("(d) a tenth late, of (a)", measureLevels(b, func(l *levels) { l.late = true }), a)
	})
	b.Run("scale", func(b *testing.B) {
		report("a tenth of the records, of (a)", measureLevels(b, func(l *levels) {
			l.records /= 10
			l.series /= 10
			l.perMessage = 25
			l.accounts = 100
		}), a)
		report("a tenth of the series, of (a)", measureLevels(b, func(l *levels) {
			l.series /= 10
			l.perMessage = 10
		}), a)
		report("a tenth of the accounts, of (a)", measureLevels(b, func(l *levels) { l.accounts /= 10 }), a)
	})
	b.Run("alerts", func(b *testing.B) { measureAlerts(b, max(a/2, 100_000)) })
	b.Run("month", measureMonth)
	b.Run("ids", func(b *testing.B) {
		d := up(b, 1)
		load := &events{}
		before := d.sendEvents(load.spread(*stored, time.Now().Add(-25*time.Hour), 24*time.Hour))
		d.awaitAggregated(len(load.tokens))
		report(fmt.Sprintf("(b) after %d ids, of (b)", before), repeat(func(bool) run {
			r := measureEvents(d, load, before)
			before += r.records
			return r
		}), fresh)
		d.close(false)
	})
	b.Run("soak", func(b *testing.B) { measureSoak(b, max(a, 100_000)) })
}

// measureAlerts repeatedly times how long a record takes to raise its alert, while load (a) runs at a steady rate.
func measureAlerts(b *testing.B, perSecond float64) {
	b.Helper()
	const seconds = 30
	load := fleet()
	load.records = int(perSecond * seconds)
	d := up(b, 450)
	done := make(chan struct{})
	messages := slices.Collect(load.messages)
	probe := d.NATS()
	conn := d.NATS()
	alerts := must(probe.SubscribeSync("headroom.alerts.probe.>"))
	go func() {
		defer close(done)
		publish(b, conn, slices.Values(messages), perSecond)
	}()
	var times []time.Duration
	for level := 1000; ; level = 1000 - level {
		select {
		case <-done:
			fmt.Printf("record to alert at %.0f/s: median %v, p99 %v, of %d\n", perSecond, percentile(times, 50),
				percentile(times, 99), len(times))
			d.close(false)
			return
		case <-time.After(20 * time.Millisecond):
		}
		sent := time.Now()
		must(0, probe.Publish(subject.Usage("aws", "probe"),
			fmt.Appendf(nil, `[{"time":%d,"resource":"vcpu","quantity":%d}]`, sent.UnixMilli(), level)))
		must(alerts.NextMsg(harness.Timeout))
		times = append(times, time.Since(sent))
	}
}

// measureMonth loads last month for 1,000 accounts, closes it, and reads its windows.
func measureMonth(b *testing.B) {
	start := lastMonth()
	end := start.AddDate(0, 1, 0)
	load := levels{accounts: 1000, series: 10_000, perMessage: 5, records: *stored, endMs: end.UnixMilli()}
	load.everyMs = end.Sub(start).Milliseconds() / int64(load.records/load.series)
	d := up(b, 60)
	records := publish(b, d.NATS(), load.messages, 0)
	d.awaitAggregated(load.accounts)
	if load.everyMs <= 15*timeline.Minute {
		d.check(records, load.accounts, "vcpu", load.endMs, load.usage)
	}
	var closed string
	closing := measure(d.Pid(), func() int {
		closed = d.Run("invoices", "close", "--json")
		return records
	})
	if count := strings.Count(closed, `"number"`); count != load.accounts {
		b.Fatalf("%d invoices were issued: %.500s", count, closed)
	}
	fmt.Printf("closing a month of %d records for %d accounts: %v\n", records, load.accounts,
		closing.elapsed.Round(100*time.Millisecond))
	var times []time.Duration
	windows := 0
	for i := range 200 {
		asked := time.Now()
		page := d.Must(http.MethodGet, fmt.Sprintf("/v1/accounts/%s/windows?limit=10000&from=%s&to=%s",
			accountName(5*i), start.Format(time.DateOnly), end.Format(time.DateOnly)), "")
		times = append(times, time.Since(asked))
		windows += strings.Count(page, `"margin"`)
		if strings.Contains(page, `"next"`) {
			b.Fatal(errors.New("a month of windows took more than one page"))
		}
	}
	fmt.Printf("an account's month of windows (%d on average): median %v, p95 %v\n", windows/len(times),
		percentile(times, 50), percentile(times, 95))
	d.close(false)
}

// measureSoak offers load (a) at a rate for a long time, and prints the peak memory of each tenth of it.
func measureSoak(b *testing.B, perSecond float64) {
	b.Helper()
	load := fleet()
	load.records = int(perSecond * soak.Seconds())
	d := up(b, 450)
	deadline := time.Now().Add(*soak)
	r := measure(d.Pid(), func() int {
		defer d.awaitAggregated(load.accounts)
		return publish(b, d.NATS(), func(yield func(message) bool) {
			load.messages(func(m message) bool { return time.Now().Before(deadline) && yield(m) })
		}, perSecond)
	})
	var peaks []int
	for tenth := range slices.Chunk(r.resident, (len(r.resident)+9)/10) {
		peaks = append(peaks, slices.Max(tenth)/1e6)
	}
	d.check(r.records, 0, "vcpu", 0, nil)
	fmt.Printf("%v at %.0f/s, peak MB by tenths: %v\n", r.elapsed.Round(time.Second), r.rate(), peaks)
	d.close(false)
}
