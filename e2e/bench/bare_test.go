package bench

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"
	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/embedded/chserver"
)

const bareRows = 200_000

// bareColumns holds records' fields as they arrived, with nothing checked, converted or sorted.
type bareColumns struct {
	time                     proto.ColInt64
	account, resource, cloud dictionary
	instance, quantity       proto.ColStr
}

// dictionary is a LowCardinality column whose values come in runs.
type dictionary struct {
	proto.ColLowCardinalityRaw
	words proto.ColStr
	last  string
	index map[string]uint16
	key   uint16
}

func (d *dictionary) add(value string) {
	if value != d.last {
		key, known := d.index[value]
		if !known {
			key = uint16(len(d.index))
			d.index[value] = key
			d.words.Append(value)
		}
		d.last = value
		d.key = key
	}
	d.Keys16 = append(d.Keys16, d.key)
}

func (c *bareColumns) reset() {
	proto.Reset(&c.time, &c.instance, &c.quantity)
	for _, d := range []*dictionary{&c.account, &c.resource, &c.cloud} {
		d.Index = &d.words
		d.Key = proto.KeyUInt16
		d.last = ""
		d.index = map[string]uint16{}
		d.Reset()
	}
}

// runBare is the baseline that Headroom is compared with: synced JetStream, one reader, and synced inserts into an
// unordered table. Like Headroom it has a process of its own. It prints "ready", and then "stored N" once it has
// taken that many records.
func runBare(dir string, port, records int) {
	ctx := context.Background()
	database := must(chserver.Start(ctx, chserver.Options{
		Library: must(chserver.Fetch(ctx, chserver.FetchOptions{})),
		Dir:     filepath.Join(dir, "clickhouse"),
		Log:     slog.Default(),
	}))
	dsn := must(clickhouse.ParseDSN(database.DSN()))
	client := must(ch.Dial(ctx, ch.Options{
		Address:     dsn.Addr[0],
		User:        dsn.Auth.Username,
		Password:    dsn.Auth.Password,
		ReadTimeout: time.Minute,
		Settings: []ch.Setting{
			{
				Key:   "async_insert",
				Value: "0",
			},
			{Key: "deduplicate_insert", Value: "disable"},
			{Key: "optimize_on_insert", Value: "0"},
			{Key: "send_profile_events", Value: "0"},
		},
	}))
	must(0, client.Do(ctx, ch.Query{
		Body: `CREATE TABLE bare (time Int64, account LowCardinality(String), resource LowCardinality(String),
		cloud LowCardinality(String), instance String, quantity String) ENGINE = MergeTree ORDER BY ()
		SETTINGS fsync_after_insert = 1, fsync_part_directory = 1`,
	}))
	must(0, client.Do(ctx, ch.Query{Body: "SYSTEM STOP MERGES bare"}))

	broker := must(server.NewServer(&server.Options{
		Host:       "127.0.0.1",
		Port:       port,
		NoSigs:     true,
		JetStream:  true,
		StoreDir:   dir,
		SyncAlways: true,
	}))
	broker.Start()
	broker.ReadyForConnections(time.Minute)
	js := must(jetstream.New(must(nats.Connect("", nats.InProcessServer(broker)))))
	stream := must(js.CreateStream(ctx, jetstream.StreamConfig{Name: "bare", Subjects: []string{"headroom.usage.>"}}))
	messages := must(
		must(stream.OrderedConsumer(ctx, jetstream.OrderedConsumerConfig{})).Messages(jetstream.PullMaxBytes(16 << 20)))
	fmt.Println("ready")

	free := make(chan *bareColumns, 2)
	full := make(chan *bareColumns)
	free <- new(bareColumns)
	free <- new(bareColumns)
	go func() {
		for read := 0; read < records; {
			c := <-free
			for c.reset(); c.time.Rows() < bareRows && read < records; {
				must(0, usage.ReadBatch(must(messages.Next()).Data(), func(_ int, r *usage.Record, _ error) {
					c.time.Append(r.TimeMs)
					c.account.add(r.Account)
					c.resource.add(r.Resource)
					c.cloud.add(r.Cloud)
					c.instance.Append(r.Instance)
					c.quantity.Append(r.Quantity)
					read++
				}))
			}
			full <- c
		}
		close(full)
	}()
	for c := range full {
		input := proto.Input{
			{Name: "time", Data: &c.time},
			{Name: "account", Data: &c.account},
			{Name: "resource", Data: &c.resource},
			{
				Name: "cloud",
				Data: &c.cloud,
			},
			{Name: "instance", Data: &c.instance},
			{Name: "quantity", Data: &c.quantity},
		}
		must(0, client.Do(ctx, ch.Query{Body: input.Into("bare"), Input: input}))
		free <- c
	}
	var count proto.ColUInt64
	must(0, client.Do(ctx, ch.Query{
		Body:   "SELECT count() AS n FROM bare",
		Result: proto.Results{{Name: "n", Data: &count}},
	}))
	fmt.Println("stored", count[0])
	select {}
}

// bareIfAsked runs the bare pipe, if the benchmark started this process for that.
func bareIfAsked() {
	if len(os.Args) == 5 && os.Args[1] == "bare" {
		runBare(os.Args[2], must(strconv.Atoi(os.Args[3])), must(strconv.Atoi(os.Args[4])))
	}
}
