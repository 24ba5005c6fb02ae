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

// catalogOf returns a catalog whose limit is about what an account uses, so that it crosses it often.
func catalogOf(start time.Time, limit int) string {
	return fmt.Sprintf(`
resources:
  vcpu: {kind: level, unit: vCPU}
  tokens: {kind: amount, unit: token, event: {type: prompt, value: $.tokens, attributes: {model: $.model, region: $.region}}}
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

// settle returns once every partition's sums and windows have all that was sent. Reading an account waits for that.
func (d deployment) settle(accounts int) {
	partitions := bus.Bus{Partitions: 16}
	asked := map[int]bool{}
	var waiting sync.WaitGroup
	for i := range accounts {
		if partition := partitions.Partition(accountName(i)); !asked[partition] {
			asked[partition] = true
			waiting.Go(func() {
				for must(d.Try(http.MethodGet, "/v1/accounts/"+accountName(i)+"/usage?resource=vcpu&from=2000-01-01&to=2000-01-01", "", "")).Status != http.StatusOK {
					continue
				}
			})
		}
	}
	waiting.Wait()
}

// check holds the count of records, and twenty accounts' usage, to what was sent.
func (d deployment) check(records, accounts int, resource string, endMs int64, want func(account int) string) {
	d.TB.Helper()
	if status := harness.Get[status.Status](
		d.Client,
		"/v1/status",
	); !status.Balanced ||
		status.Counted != uint64(records) {
		d.TB.Fatalf("%d records were sent, but the status is %+v", records, status)
	}
	for i := 0; i < accounts; i += max(1, accounts/20) {
		path := fmt.Sprintf(
			"/v1/accounts/%s/usage?resource=%s&from=2000-01-01&to=%s",
			accountName(i),
			resource,
			timeline.Time(endMs).Format(time.RFC3339),
		)
		if got := harness.Get[gateway.Usage](d.Client, path).Usage; got != want(i) {
			d.TB.Fatalf("%s used %s, but %s was sent", accountName(i), got, want(i))
		}
	}
}

// close stops the server and removes its data. If asked, it first merges the tables, and returns their size.
func (d deployment) close(weigh bool) (diskBytes int64) {
	defer os.RemoveAll(d.Dir)
	d.Signal(syscall.SIGTERM)
	d.Succeed()
	if !weigh {
		return 0
	}
	ctx := d.TB.Context()
	database := must(
		chserver.Start(
			ctx,
			chserver.Options{
				Library: must(chserver.Fetch(ctx, chserver.FetchOptions{})),
				Dir:     filepath.Join(d.Dir, "clickhouse"),
			},
		),
	)
	defer database.Close()
	conn := must(clickhouse.Open(must(clickhouse.ParseDSN(database.DSN()))))
	defer conn.Close()
	for _, table := range []string{"records", "ids", "sums", "window_days"} {
		must(0, conn.Exec(ctx, "OPTIMIZE TABLE headroom."+table+" FINAL"))
	}
	must(
		0,
		conn.QueryRow(ctx, "SELECT toInt64(sum(bytes_on_disk)) FROM system.parts WHERE active AND database = 'headroom'").
			Scan(&diskBytes),
	)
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
					request := must(
						http.NewRequestWithContext(
							d.TB.Context(),
							http.MethodPost,
							d.URL+"/api/v1/events",
							bytes.NewReader(body),
						),
					)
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
		for i := 0; i < records/batchSize && yield(e.batch(from.Add(length/time.Duration(records/batchSize)*time.Duration(i)))); i++ {
			continue
		}
	}
}
