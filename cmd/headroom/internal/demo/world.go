package demo

import (
	"bytes"
	_ "embed"
	"fmt"
	"iter"
	"math/rand/v2"
	"strconv"
	"text/template"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/sim/fleet"
)

const (
	// historyDays is three weekly cycles, and enough of a fourth to forecast from.
	historyDays = 24
	// machinesEach scales the fleet's usage, as if each of its machines were this many.
	machinesEach = 4
	// unknownAccount sends usage that the catalog doesn't cover.
	unknownAccount = "trial-4821"
	buyer          = "acme"

	// The accounts that don't lend take turns to burst.
	bursters              = 3
	turnMs, burstMs       = 50 * timeline.Second, 45 * timeline.Second
	slowMs                = 5 * timeline.Minute
	outageAgoMs, outageMs = 4 * timeline.Hour, 14 * timeline.Minute
)

//go:embed catalog.yaml.tmpl
var catalogText string

// world is the made-up customers. What they use is a function of time alone.
type world struct {
	fleet fleet.Fleet
	// startMs is when the subscriptions start, and liveMs when this run did.
	startMs, liveMs int64
}

func newWorld(startMs, liveMs int64) world {
	accounts := []string{buyer, "globex", "Müller GmbH", "initech", "northwind", "contoso"}
	return world{fleet.New(fleet.Options{Seed: 1, PerGroup: 1, Accounts: accounts}), startMs, liveMs}
}

// Day returns, for the catalog, the date some days after the start.
func (w world) Day(after int64) string {
	return timeline.Time(w.startMs + after*timeline.Day).Format(time.DateOnly)
}

// Limit returns, for the catalog, a round percentage of an account's usual peak.
func (w world) Limit(account string, percent int64) int64 {
	return timeline.Ceil(w.fleet.Limit(account)*machinesEach*percent/100, 5)
}

func (w world) catalog() ([]byte, error) {
	parsed, err := template.New("catalog").Parse(catalogText)
	if err != nil {
		return nil, fmt.Errorf("read the demo's catalog: %w", err)
	}
	var text bytes.Buffer
	err = parsed.Execute(&text, w)
	return text.Bytes(), err
}

// pace is how often the machines report, and jobs start.
type pace struct{ levelsMs, jobsMs int64 }

var (
	oldPace    = pace{slowMs, 30 * timeline.Minute}
	recentPace = pace{timeline.Minute, 30 * timeline.Minute}
	livePace   = pace{5 * timeline.Second, 20 * timeline.Second}
)

func moments(span timeline.Span, everyMs int64) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		for atMs := timeline.Ceil(span.Start, everyMs); atMs < span.End && yield(atMs); {
			atMs += everyMs
		}
	}
}

func thousandths(n int64) string { return exact.NewInt(n).Decimal(3) }

// records returns those that are dated in a span.
func (w world) records(span timeline.Span, p pace) (records []usage.Record) {
	outage := timeline.Span{Start: timeline.Floor(w.liveMs-outageAgoMs, timeline.Minute)}
	outage.End = outage.Start + outageMs
	for atMs := range moments(span, p.levelsMs) {
		for _, m := range w.fleet.Machines {
			record := usage.Record{
				TimeMs:   atMs,
				Account:  m.Account,
				Resource: fleet.Resource,
				Cloud:    m.Cloud,
				User:     m.User,
				Instance: m.Instance,
				Quantity: thousandths(machinesEach * (m.MilliAt(atMs) + w.burst(m, atMs) + w.launch(m, atMs))),
			}
			if m.Account == buyer && outage.Contains(atMs) {
				continue
			}
			if m.Account == buyer && atMs+p.levelsMs == outage.Start {
				record.EndMs = outage.Start
			}
			records = append(records, record)
		}
	}
	for atMs := range moments(span, slowMs) {
		records = append(records, w.slow(atMs)...)
	}
	const longestJob = 3
	starts := timeline.Span{Start: max(span.Start-longestJob*p.jobsMs, w.startMs), End: span.End}
	for startMs := range moments(starts, p.jobsMs) {
		if p == livePace && startMs < w.liveMs {
			continue
		}
		for _, record := range w.job(startMs, longestJob*p.jobsMs, p != livePace) {
			if span.Contains(record.TimeMs) {
				records = append(records, record)
			}
		}
	}
	return records
}

// burst adds to the fleet's own bursts, which are too rare to wait for.
func (w world) burst(m fleet.Machine, atMs int64) int64 {
	sinceMs := atMs - w.liveMs
	if sinceMs < 0 || m.User != "batch" || sinceMs%turnMs >= burstMs {
		return 0
	}
	// After one turn each they pause for as long again, so that the alerts resolve.
	if turn := sinceMs / turnMs % (2 * bursters); turn >= bursters || w.fleet.Accounts[turn] != m.Account {
		return 0
	}
	return w.fleet.Limit(m.Account) * 300
}

// launch is a surge that rises and fades two hours before this run, so that the chart shows short windows.
func (w world) launch(m fleet.Machine, atMs int64) int64 {
	const agoMs, halfMs = 2 * timeline.Hour, 35 * timeline.Minute
	awayMs := max(atMs-(w.liveMs-agoMs), w.liveMs-agoMs-atMs)
	if m.Account != buyer || m.User != "web" || awayMs >= halfMs {
		return 0
	}
	nearness := 1000 - 1000*awayMs/halfMs
	return w.fleet.Limit(m.Account) * 300 * nearness * nearness * (3000 - 2*nearness) / 1e9
}

// slow returns the records that are sent only every slowMs: traffic and machine images.
func (w world) slow(atMs int64) (records []usage.Record) {
	images := [][2]string{{"enterprise-linux", "9.2"}, {"enterprise-linux", "9.0"}, {"community-linux", "12"}}
	for _, m := range w.fleet.Machines {
		if m.User == "web" {
			records = append(records, usage.Record{
				TimeMs: atMs, Account: m.Account, Resource: "egress", Cloud: m.Cloud, User: m.User,
				ID: strconv.FormatInt(atMs/timeline.Second, 10), Quantity: thousandths(m.MilliAt(atMs) / 20),
			})
		}
	}
	for i, account := range w.fleet.Accounts {
		image := images[i%len(images)]
		records = append(records, usage.Record{
			TimeMs:   atMs,
			Account:  account,
			Resource: "instances",
			Cloud:    fleet.Clouds[i%len(fleet.Clouds)],
			Quantity: strconv.Itoa(24 - 2*i),
			Attributes: []usage.Attribute{
				{Name: catalog.ImageAttribute, Value: image[0]},
				{Name: catalog.VersionAttribute, Value: image[1]},
			},
		})
	}
	if atMs > w.startMs+(historyDays-1)*timeline.Day {
		records = append(records, usage.Record{
			TimeMs: atMs, Account: unknownAccount, Resource: fleet.Resource, Cloud: "gcp", Quantity: "4",
		})
	}
	return records
}

// job returns the records of a unit of work that runs in two clouds. A job of the history
// that would not end before this run starts is left out.
func (w world) job(startMs, longestMs int64, past bool) (records []usage.Record) {
	random := rand.New(rand.NewPCG(uint64(startMs), 1)) //nolint:gosec // the same moment must give the same job
	kinds := []string{"render", "train", "nightly-etl", "build"}
	endMs := startMs + timeline.Ceil(longestMs/10+random.Int64N(longestMs*9/10), timeline.Second)
	if past && endMs >= w.liveMs {
		return nil
	}
	record := usage.Record{
		TimeMs: startMs, EndMs: endMs, Account: w.fleet.Accounts[random.IntN(len(w.fleet.Accounts))], User: "batch",
		Work: fmt.Sprintf("%s-%s", kinds[random.IntN(len(kinds))], timeline.Time(startMs).Format("0102-150405")),
	}
	for _, cloud := range random.Perm(len(fleet.Clouds))[:2] {
		cores := 2 << random.IntN(6)
		record.Cloud = fleet.Clouds[cloud]
		record.Instance = record.Work
		record.Resource = "job-memory"
		record.Quantity = strconv.Itoa(cores * (2 << random.IntN(3)))
		records = append(records, record)
		record.Resource = "job-cpu"
		record.Quantity = strconv.Itoa(cores)
		records = append(records, record)
	}
	record.TimeMs = endMs
	record.EndMs = 0
	record.Quantity = "0"
	record.WorkClosed = true
	return append(records, record)
}
