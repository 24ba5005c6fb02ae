//go:build chaos

package chaos

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/sim/naive"
	"github.com/headroom-metering/headroom/pkg/subject"
)

const attemptTimeout = 3 * time.Second

// load runs the senders. Each record is listed once and then sent until it is acknowledged, so the list is
// exactly what must be counted.
type load struct {
	*run
	mutex   sync.Mutex
	records []naive.Record
	// flips is how many times the alert has been made to change.
	flips int
	// refusable counts the records that were sent in order to be rejected.
	refusable uint64
}

func (l *load) list(records ...naive.Record) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.records = append(l.records, records...)
}

func lines(records []naive.Record) string {
	var text strings.Builder
	for _, record := range deploymenttest.Records(records) {
		text.Write(must(json.Marshal(record.Document())))
		text.WriteByte('\n')
	}
	return text.String()
}

// generate returns a few records of each kind, some of them late.
func (l *load) generate(random *rand.Rand, sender string, round int, account func() string) (records []naive.Record) {
	for i := range 12 {
		record := naive.Record{
			TimeMs:   time.Now().UnixMilli(),
			Account:  account(),
			Cloud:    sender,
			User:     fmt.Sprint("team-", i%2),
			Instance: fmt.Sprint(i, "-", round%3),
			Resource: []string{"calls", "vcpu", "sent"}[i%3],
			Quantity: fmt.Sprintf("%d.%02d", random.IntN(9), random.IntN(100)),
		}
		if random.IntN(10) == 0 {
			record.TimeMs -= random.Int64N(20_000)
		}
		// No two records share a series and a time, so their order of arrival can't matter.
		record.TimeMs += int64(round%500) - record.TimeMs%500
		if record.Resource == "calls" {
			record.ID = fmt.Sprint(round, "-", i)
		}
		record.Instance += fmt.Sprint("-", round/500)
		records = append(records, record)
	}
	l.list(records...)
	return records
}

// retry tries until it succeeds, or the test ends.
func (l *load) retry(try func(context.Context) error) {
	for l.t.Context().Err() == nil {
		ctx, cancel := context.WithTimeout(l.t.Context(), attemptTimeout)
		err := try(ctx)
		cancel()
		if err == nil {
			return
		}
		time.Sleep(100 * time.Millisecond)
	}
}

func (l *load) post(body string) {
	attempt := rand.IntN(len(l.gateways))
	l.retry(func(ctx context.Context) error {
		attempt++
		request := must(http.NewRequestWithContext(ctx, http.MethodPost,
			l.gateways[attempt%len(l.gateways)].URL+"/v1/usage", strings.NewReader(body)))
		request.Header.Set("Authorization", "Bearer "+l.Token)
		response, err := http.DefaultClient.Do(request)
		if err == nil && (response.Body.Close() != nil || response.StatusCode != http.StatusOK) {
			err = fmt.Errorf("status %d", response.StatusCode)
		}
		return err
	})
}

func (l *load) anyAccount(random *rand.Rand) func() string {
	return func() string { return accountName(random.IntN(accounts)) }
}

func (l *load) overHTTP(stop context.Context, random *rand.Rand) {
	for round := 0; bus.Sleep(stop, 60*time.Millisecond) == nil; round++ {
		body := lines(l.generate(random, "web", round, l.anyAccount(random)))
		l.post(body)
		if random.IntN(5) == 0 {
			l.post(body)
		}
	}
}

func (l *load) overNATS(stop context.Context, random *rand.Rand) {
	js := must(jetstream.New(l.conn))
	for round := 0; bus.Sleep(stop, 60*time.Millisecond) == nil; round++ {
		account := l.anyAccount(random)()
		var batch []byte
		for _, record := range deploymenttest.Records(l.generate(random, "bus", round, func() string {
			return account
		})) {
			batch = usage.AppendBatch(batch, &record)
		}
		for range 1 + random.IntN(6)/5 {
			l.retry(func(ctx context.Context) error {
				_, err := js.Publish(ctx, subject.Usage("bus", account), batch)
				return err
			})
		}
	}
}

// forAgent keeps adding records to a file, all of which the agent reads at each probe.
func (l *load) forAgent(stop context.Context, random *rand.Rand, cloud, path string) {
	var all []naive.Record
	for bus.Sleep(stop, 500*time.Millisecond) == nil {
		all = append(all, naive.Record{
			TimeMs:   time.Now().UnixMilli(),
			Account:  l.anyAccount(random)(),
			Resource: "calls",
			Cloud:    cloud,
			Quantity: "1",
			ID:       fmt.Sprint(len(all)),
		})
		l.list(all[len(all)-1])
		must(0, os.WriteFile(path+".next", []byte(lines(all)), 0o600))
		must(0, os.Rename(path+".next", path))
	}
}

// flip takes an alert over and under its limit, each time waiting to hear of it.
func (l *load) flip(stop context.Context) {
	stream := must(must(jetstream.New(l.conn)).Stream(l.t.Context(), bus.Alerts.Stream()))
	for bus.Sleep(stop, 200*time.Millisecond) == nil {
		record := naive.Record{TimeMs: time.Now().UnixMilli(), Account: "watched", Resource: "seats", Quantity: "20"}
		want := alert.Firing
		if l.flips%2 == 1 {
			record.Quantity = "0"
			want = alert.Resolved
		}
		l.list(record)
		l.post(lines([]naive.Record{record}))
		l.flips++
		l.retry(func(ctx context.Context) error {
			last, err := stream.GetLastMsgForSubject(ctx, bus.Alerts.Under("watched"))
			if err == nil && last.Header.Get("ce-type") != "headroom.alert."+want {
				err = fmt.Errorf("not %s yet", want)
			}
			return err
		})
	}
}
