package bench

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/embedded/chserver"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/services/gateway"
)

// catalogOf returns a catalog with a limit. One close to what an account uses is crossed often.
func catalogOf(start time.Time, limit int) string {
	return fmt.Sprintf(`
resources:
  vcpu: {kind: level, unit: vCPU}
  tokens:
    kind: amount
    unit: token
    event: {type: prompt, value: $.tokens, attributes: {model: $.model, region: $.region}}
plans:
  standard:
    currency: USD
    limits: {vcpu: {total: %d}}
    charges:
      - {name: hourly, resource: vcpu, bill: overage, period: 1h, price: 0.05}
      - {name: bursts, resource: vcpu, bill: overage, period: adaptive, price: 0.02}
    alerts: [{name: burst, resource: vcpu, above: 110, clear: 100}]
accounts: {"*": {plan: standard, start: %s}}`, limit, start.Format(time.DateOnly))
}

type deployment struct{ *harness.Server }

func up(b *testing.B, limit int) deployment {
	b.Helper()
	return deployment{harness.Up(b, catalogOf(lastMonth(), limit), "--rate-limit", "0")}
}

func lastMonth() time.Time {
	now := time.Now().UTC()
	return time.Date(now.Year(), now.Month()-1, 1, 0, 0, 0, 0, time.UTC)
}

// awaitAggregated returns once the sums and windows include all that was sent. It reads one account of each
// partition, since a read waits for the meter's checkpoint.
func (d deployment) awaitAggregated(accounts int) {
	partitions := bus.Bus{Partitions: 16}
	asked := map[int]bool{}
	var waiting sync.WaitGroup
	for i := range accounts {
		if partition := partitions.Partition(accountName(i)); !asked[partition] {
			asked[partition] = true
			waiting.Go(func() {
				path := "/v1/accounts/" + accountName(i) + "/usage?resource=vcpu&from=2000-01-01&to=2000-01-01"
				for must(d.Try(http.MethodGet, path, "", "")).Status != http.StatusOK {
					continue
				}
			})
		}
	}
	waiting.Wait()
}

// check compares the count of records, and twenty accounts' usage, with what was sent.
func (d deployment) check(records, accounts int, resource string, endMs int64, want func(account int) string) {
	d.TB.Helper()
	status := harness.Get[status.Status](d.Client, "/v1/status")
	if !status.Balanced || status.Counted != uint64(records) {
		d.TB.Fatalf("%d records were sent, but the status is %+v", records, status)
	}
	for i := 0; i < accounts; i += max(1, accounts/20) {
		path := fmt.Sprintf("/v1/accounts/%s/usage?resource=%s&from=2000-01-01&to=%s", accountName(i), resource,
			timeline.Time(endMs).Format(time.RFC3339))
		if got := harness.Get[gateway.Usage](d.Client, path).Usage; got != want(i) {
			d.TB.Fatalf("%s used %s, but %s was sent", accountName(i), got, want(i))
		}
	}
}

// close stops the server and removes its data. If asked, it first merges the tables, and returns their size.
func (d deployment) close(measureDisk bool) (diskBytes int64) {
	defer os.RemoveAll(d.Dir)
	d.Signal(syscall.SIGTERM)
	d.Succeed()
	if !measureDisk {
		return 0
	}
	ctx := d.TB.Context()
	options := chserver.Options{Library: harness.EngineLibrary(d.TB), Dir: filepath.Join(d.Dir, "clickhouse")}
	database := must(chserver.Start(ctx, options))
	defer database.Close()
	conn := must(clickhouse.Open(must(clickhouse.ParseDSN(database.DSN()))))
	defer conn.Close()
	for _, table := range []string{"records", "ids", "sums", "window_days"} {
		must(0, conn.Exec(ctx, "OPTIMIZE TABLE headroom."+table+" FINAL"))
	}
	const size = "SELECT toInt64(sum(bytes_on_disk)) FROM system.parts WHERE active AND database = 'headroom'"
	must(0, conn.QueryRow(ctx, size).Scan(&diskBytes))
	return diskBytes
}

// sendEvents posts batches over four connections.
func (d deployment) sendEvents(batches func(func([]byte) bool)) (records int) {
	queue := make(chan []byte, 8)
	web := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 4, WriteBufferSize: 256 << 10}}
	var senders sync.WaitGroup
	for range 4 {
		senders.Go(func() {
			for body := range queue {
				for status := 0; status != http.StatusNoContent; {
					request := must(http.NewRequestWithContext(d.TB.Context(), http.MethodPost, d.URL+"/api/v1/events",
						bytes.NewReader(body)))
					request.Header = http.Header{
						"Authorization": {"Bearer " + d.Token},
						"Content-Type":  {"application/cloudevents-batch+json"},
					}
					response := must(web.Do(request)) //nolint:bodyclose // closed below
					text := must(io.ReadAll(response.Body))
					status = must(response.StatusCode, response.Body.Close())
					if status != http.StatusNoContent && status != http.StatusServiceUnavailable {
						panic(string(text))
					}
				}
			}
		})
	}
	for body := range batches {
		queue <- body
		records += batchSize
	}
	close(queue)
	senders.Wait()
	return records
}

func (e *events) usage(account int) string { return strconv.FormatInt(e.tokens[account], 10) }

// spread yields the batches of some events, dated evenly over a span.
func (e *events) spread(records int, from time.Time, length time.Duration) func(func([]byte) bool) {
	return func(yield func([]byte) bool) {
		batches := records / batchSize
		for i := range batches {
			if !yield(e.batch(from.Add(length / time.Duration(batches) * time.Duration(i)))) {
				return
			}
		}
	}
}
