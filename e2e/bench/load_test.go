package bench

import (
	"cmp"
	"fmt"
	"math/big"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/pkg/subject"
)

const batchSize = 500

var clouds = []string{"aws", "azure", "gcp", "onprem"}

// levels is a fleet's readings, as its agents would batch them: a message is
// batchSize readings of a few series of one account in one cloud.
type levels struct {
	accounts, series, records int
	// everyMs is the time between a series' readings, and endMs when the last stops.
	everyMs, endMs int64
	// perMessage is how many series share a message. The default is 25.
	perMessage int
	// late sends every tenth message for one to five days ago.
	late bool

	// centiMs sums each account's hundredths of a vCPU times milliseconds.
	centiMs []int64
}

type message struct {
	subject string
	data    []byte
}

func accountName(i int) string { return "account-" + strconv.Itoa(i) }

// messages yields the load in order of time. records must be a multiple of a whole round.
func (l *levels) messages(yield func(message) bool) {
	width := cmp.Or(l.perMessage, 25)
	groups := l.series / width
	depth := int64(batchSize / width)
	random := rand.New(rand.NewPCG(1, 2))
	l.centiMs = make([]int64, l.accounts)
	level := make([]int64, l.series)
	names := make([]string, l.series)
	for i := range level {
		level[i] = 100 + random.Int64N(700)
		names[i] = fmt.Sprintf("i-%012x", random.Int64N(1<<48))
	}
	sends := l.records / batchSize
	if l.late {
		sends -= sends / 10
	}
	rounds := int64((sends + groups - 1) / groups)
	for sent, onTime := 0, 0; onTime < int(rounds)*groups; sent++ {
		group := onTime % groups
		firstMs := l.endMs - (rounds-int64(onTime/groups))*depth*l.everyMs
		late := l.late && sent%10 == 9
		onTime++
		if late {
			onTime--
			firstMs -= timeline.Day + random.Int64N(4*timeline.Day/l.everyMs)*l.everyMs
		}
		account := group % l.accounts
		record := usage.Record{
			Account:  accountName(account),
			Resource: "vcpu",
			Cloud:    clouds[group/l.accounts%len(clouds)],
		}
		batch := make([]byte, 0, 64*batchSize)
		for step := range depth {
			for i := group * width; i < (group+1)*width; i++ {
				level[i] = min(max(level[i]+random.Int64N(41)-20, 0), 1600)
				record.TimeMs = firstMs + step*l.everyMs
				record.Instance = names[i]
				hundredths := strconv.FormatInt(100+level[i]%100, 10)[1:]
				record.Quantity = strconv.FormatInt(level[i]/100, 10) + "." + hundredths
				if late {
					record.EndMs = record.TimeMs + l.everyMs
					record.User = "late-" + strconv.Itoa(onTime/groups)
				}
				batch = usage.AppendBatch(batch, &record)
				l.centiMs[account] += level[i] * l.everyMs
			}
		}
		if !yield(message{subject.Usage(record.Cloud, record.Account), batch}) {
			return
		}
	}
}

// usage returns what an account has used up to endMs, once messages has run.
func (l *levels) usage(account int) string {
	return exact.Shown(big.NewRat(l.centiMs[account], 100*timeline.Hour))
}

// publish sends messages with some in flight, and waits for every acknowledgement. It returns the number of records.
func publish(tb testing.TB, conn *nats.Conn, messages func(func(message) bool), perSecond float64) int {
	tb.Helper()
	js := must(jetstream.New(conn, jetstream.WithPublishAsyncTimeout(harness.Timeout)))
	type flight struct {
		message
		jetstream.PubAckFuture
	}
	flights := make(chan flight, 64)
	failure := make(chan error, 1)
	go func() {
		var err error
		for f := range flights {
			select {
			case <-f.Ok():
			case refused := <-f.Err():
				// The stream refuses messages while its buffer is full, so retry them.
				for tries := 0; tries < 600 && refused != nil && err == nil; tries++ {
					time.Sleep(100 * time.Millisecond)
					_, refused = js.Publish(tb.Context(), f.subject, f.data)
				}
				err = cmp.Or(err, refused)
			}
		}
		failure <- err
	}()
	records := 0
	started := time.Now()
	for m := range messages {
		flights <- flight{m, must(js.PublishAsync(m.subject, m.data))}
		records += batchSize
		if perSecond > 0 {
			time.Sleep(time.Until(started.Add(time.Duration(float64(records) / perSecond * float64(time.Second)))))
		}
	}
	close(flights)
	if err := <-failure; err != nil {
		tb.Fatal(err)
	}
	return records
}

// events is CloudEvents with unique ids, one value and two attributes, for 1,000 accounts.
type events struct {
	random *rand.Rand
	tokens [1000]int64
}

const eventFormat = `{"specversion":"1.0","id":"%016x%016x","source":"app","type":"prompt","subject":"account-%d",` +
	`"time":"%s","data":{"tokens":%d,"model":"model-%d","region":"region-%d"}},`

func (e *events) batch(now time.Time) []byte {
	if e.random == nil {
		e.random = rand.New(rand.NewPCG(3, 4))
	}
	body := append(make([]byte, 0, 210*batchSize), '[')
	stamp := now.UTC().Format("2006-01-02T15:04:05.000Z")
	for range batchSize {
		account := e.random.IntN(len(e.tokens))
		tokens := 1 + e.random.Int64N(2000)
		e.tokens[account] += tokens
		body = fmt.Appendf(body, eventFormat,
			e.random.Uint64(), e.random.Uint64(), account, stamp, tokens, tokens%5, account%3)
	}
	body[len(body)-1] = ']'
	return body
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
