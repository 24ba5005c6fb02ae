package protocols

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/snappy"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

const now = 1772442000000

func newMapper(tb testing.TB) *Mapper {
	tb.Helper()
	c, err := catalog.Parse("catalog.yaml", []byte(`
resources:
  prompts: {kind: amount, unit: call, event: {type: prompt}, metric: {name: delta}}
  tokens: {kind: amount, unit: token, event: {type: prompt, value: "$.usage[1].n", attributes: {model: $.model}}}
  memory: {kind: level, unit: GB, metric: {name: memory, unit: B, match: {tier: paid}}}
  sent: {kind: counter, unit: B, metric: {name: sent, account: {value: acme}, ignore: [scraper]}}
  scrapers: {kind: level, metric: {name: scrapers, attributes: {which: prometheus_replica}}}
plans: {p: {currency: USD}}
accounts: {"*": {plan: p, start: 2026-01-01}}`))
	if err != nil {
		tb.Fatal(err)
	}
	return NewMapper(c)
}

// collect runs a reader, and describes all that it gave.
func collect(m *Mapper, read func(Sink) error) (lines []string, records []usage.Record) {
	checker := usage.Checker{Catalog: m.Catalog}
	err := read(Sink{
		Add: func(r *usage.Record) error {
			value, err := checker.Check(r)
			if err == nil {
				records = append(records, *r)
				lines = append(
					lines,
					strings.TrimSuffix(
						fmt.Sprint(r.Account, " ", r.Resource, " ", value, " @", r.TimeMs-now, " ", r.Attributes),
						" []"),
				)
			}
			return err
		},
		Refuse:   func(_ string, reason error) { lines = append(lines, "refused: "+reason.Error()) },
		Unmapped: func(count int) { lines = append(lines, fmt.Sprint("unmapped ", count)) },
	})
	if err != nil {
		return []string{"error"}, nil
	}
	return lines, records
}

const envelope = `"specversion":"1.0","id":"1","source":"app","type":"prompt","subject":"acme"`

var eventCases = map[string][]string{
	`{` + envelope + `,"time":"2026-03-02T10:00:01.5+01:00","data":{"model":4.10,"usage":[0,` +
		`{"n":"900000000000000001.5"}]}}`: {
		"acme prompts 1 @1500",
		"acme tokens 900000000000000001.5 @1500 [{model 4.10}]",
	},
	`[{` + envelope + `,"time":null,"data_base64":"eyJ1c2FnZSI6WzAseyJuIjoxZTJ9XX0="}]`: {
		"acme prompts 1 @0",
		"acme tokens 100 @0",
	},
	`[7,{` + envelope + `}]`: {
		"refused: an event must be an object, not a number",
		"acme prompts 1 @0",
		"refused: tokens: the data has no number at $.usage.1.n",
	},
	`{"specversion":"1.0","id":"1","source":"app","type":"other"}`: {"unmapped 1"},
	`{"specversion":"1.0","id":"1","source":"app","type":"prompt"}`: {
		"refused: subject, which names the account, is missing",
	},
	`{"specversion":"1.0","source":"app","type":"prompt"}`: {"refused: id, source and type are all required"},
	`{` + envelope + `,"time":"yesterday"}`:                {`refused: time "yesterday" is not RFC 3339`},
	`[{` + envelope + `},`:                                 {"error"},
	`{"data":` + strings.Repeat("[", 9999):                 {"error"},
	`[]`:                                                   nil,
}

func TestCloudEvents(t *testing.T) {
	m := newMapper(t)
	for body, want := range eventCases {
		got, _ := collect(m, func(sink Sink) error { return m.CloudEvents(nil, []byte(body), now, sink) })
		if !slices.Equal(got, want) {
			t.Errorf("%.200s:\n got %q\nwant %q", body, got, want)
		}
	}
	header := http.Header{
		"Ce-Specversion": {"1.0"},
		"Ce-Id":          {"1"},
		"Ce-Source":      {"app"},
		"Ce-Type":        {"prompt"},
		"Ce-Subject":     {"M%C3%BCller"},
	}
	got, _ := collect(m, func(sink Sink) error {
		return m.CloudEvents(header, []byte(`{"usage":[0,{"n":2}]}`), now, sink)
	})
	if !slices.Equal(got, []string{"Müller prompts 1 @0", "Müller tokens 2 @0"}) {
		t.Errorf("binary mode: %q", got)
	}
}

func TestHeaderValues(t *testing.T) {
	for header, want := range map[string]string{
		`"acme"`: "acme", `"a \"b\" \\c"`: `a "b" \c`, `"M%C3%BCller GmbH"`: "Müller GmbH", `""`: "",
		`%22acme%22`: `"acme"`, `%2541`: "%41", `100%`: "100%", `"a" "b"`: `"a" "b"`, `"a\"`: `"a\"`, `"`: `"`,
	} {
		if got := headerValue(header); got != want {
			t.Errorf("%s was read as %s", header, got)
		}
	}
}

func nested(number protowire.Number, parts ...[]byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), slices.Concat(parts...))
}

func timeSeries(bits uint64, labels ...string) []byte {
	var parts [][]byte
	for pair := range slices.Chunk(labels, 2) {
		parts = append(parts, nested(1, nested(1, []byte(pair[0])), nested(2, []byte(pair[1]))))
	}
	value := protowire.AppendFixed64(protowire.AppendTag(nil, 1, protowire.Fixed64Type), bits)
	return nested(1,
		append(parts, nested(2, protowire.AppendVarint(protowire.AppendTag(value, 2, protowire.VarintType), now)))...)
}

var writeRequest = slices.Concat(
	timeSeries(math.Float64bits(1.5e9), "__name__", "memory", "account", "acme", "tier", "paid", "instance", "h",
		"container", "a"),
	timeSeries(staleMarker, "__name__", "memory", "account", "acme", "tier", "paid", "instance", "h", "container", "b"),
	timeSeries(math.Float64bits(1), "__name__", "memory", "account", "acme", "tier", "free"),
	timeSeries(math.Float64bits(1), "__name__", "memory", "tier", "paid"),
	timeSeries(math.Float64bits(0.1), "__name__", "sent"),
	timeSeries(staleMarker, "__name__", "sent"),
	timeSeries(math.Float64bits(1), "__name__", "delta", "account", "acme"),
)

func TestRemoteWrite(t *testing.T) {
	m := newMapper(t)
	got, records := collect(m, func(sink Sink) error {
		_, err := write(m, WriteV1, writeRequest, sink)
		return err
	})
	want := []string{
		"acme memory 1.5 @0",
		"acme memory 0 @0",
		"unmapped 1",
		`refused: the label "account", which names the account, is missing`,
		"acme sent 0.1 @0",
		`refused: a Prometheus series can't feed "prompts", which is of kind amount`,
	}
	if !slices.Equal(got, want) || records[0].Instance == records[1].Instance {
		t.Errorf("\n got %q\nwant %q\n%+v", got, want, records)
	}
	if _, err := m.RemoteWrite(WriteV1, snappy.Encode(nil, writeRequest), 10, Sink{}); !errors.Is(err, ErrTooLarge) {
		t.Errorf("over the limit: %v", err)
	}
}

const otlpRequest = `{"resourceMetrics":[{"resource":{"attributes":[
 {"key":"account","value":{"stringValue":"acme"}},{"key":"tier","value":{"stringValue":"paid"}}]},
"scopeMetrics":[{"metrics":[
 {"name":"memory","gauge":{"dataPoints":[
   {"timeUnixNano":"1772442000000999999","asDouble":2e9},{"timeUnixNano":"1772442001000000000","flags":1}]}},
 {"name":"sent","sum":{"aggregationTemporality":2,"isMonotonic":true,"dataPoints":[
   {"timeUnixNano":"1772442000000000000","asInt":"900000000000000001"}]}},
 {"name":"delta","sum":{"aggregationTemporality":1,"dataPoints":[
   {"timeUnixNano":"1772442000000000000","asInt":"1"},{"timeUnixNano":"1772442000000000001","asInt":"2"}]}},
 {"name":"delta","sum":{"aggregationTemporality":2,"isMonotonic":true,"dataPoints":[
   {"timeUnixNano":"1772442000000000000","asInt":"1"}]}},
 {"name":"other","histogram":{"dataPoints":[{},{}]}}]}]}]}`

func TestOTLP(t *testing.T) {
	m := newMapper(t)
	got, records := collect(m, func(sink Sink) error { return m.OTLP(OTLPJSON, []byte(otlpRequest), sink) })
	want := []string{
		"acme memory 2 @0",
		"acme memory 0 @1000",
		"acme sent 900000000000000001 @0",
		"acme prompts 1 @0",
		"acme prompts 2 @0",
		`refused: a cumulative sum can't feed "prompts", which is of kind amount`,
		"unmapped 2",
	}
	if !slices.Equal(got, want) || records[3].ID == records[4].ID {
		t.Errorf("\n got %q\nwant %q", got, want)
	}
}

func TestOTLPStartTimes(t *testing.T) {
	const nowNs, hourNs = now * 1_000_000, 3600_000_000_000
	m := newMapper(t)
	for startNs, fromZero := range map[uint64]bool{
		0: false, nowNs + 1: false, nowNs: false, nowNs - 1: true, nowNs - hourNs: true, nowNs - hourNs - 1: false,
	} {
		body := fmt.Sprintf(`{"resourceMetrics":[{"scopeMetrics":[{"metrics":[{"name":"sent","sum":{"isMonotonic":true,
			"aggregationTemporality":2,"dataPoints":[{"startTimeUnixNano":%d,"timeUnixNano":%d,"asInt":5}]}}]}]}]}`,
			startNs, nowNs)
		_, records := collect(m, func(sink Sink) error { return m.OTLP(OTLPJSON, []byte(body), sink) })
		want := usage.Stream{StartNs: startNs, FromZero: fromZero}
		if records[0].Instance != "" || usage.StreamOf(records[0].Source) != want {
			t.Errorf("%+v is not of %+v", records[0], want)
		}
	}
}

func TestADeltaKeepsItsIDWhenALabelIsLeftOut(t *testing.T) {
	m := newMapper(t)
	body := strings.Replace(otlpRequest, `"key":"tier"`, `"key":"prometheus_replica"`, 1)
	read := func() usage.Record {
		_, records := collect(m, func(sink Sink) error { return m.OTLP(OTLPJSON, []byte(body), sink) })
		return records[len(records)-1]
	}
	after := read()
	m.Catalog.Resources["prompts"].Metric.Ignore = nil
	if before := read(); before.Digest() != after.Digest() || before.Instance == after.Instance {
		t.Errorf("%+v, then %+v", before, after)
	}
}

// fuzz checks that a reader never panics, and reads a body alike each time, which a retry relies on.
func fuzz(f *testing.F, read func(*Mapper, []byte, Sink) error) {
	f.Helper()
	m := newMapper(f)
	f.Fuzz(func(t *testing.T, body []byte) {
		first, _ := collect(m, func(sink Sink) error { return read(m, body, sink) })
		if second, _ := collect(m, func(sink Sink) error { return read(m, body, sink) }); !slices.Equal(first, second) {
			t.Errorf("%q, then %q", first, second)
		}
	})
}

func FuzzCloudEvents(f *testing.F) {
	for body := range eventCases {
		f.Add([]byte(body[:min(len(body), 400)]))
	}
	fuzz(f, func(m *Mapper, body []byte, sink Sink) error { return m.CloudEvents(nil, body, now, sink) })
}

func FuzzRemoteWrite(f *testing.F) {
	f.Add(writeRequest)
	fuzz(f, func(m *Mapper, body []byte, sink Sink) error {
		_, err := write(m, WriteV1, body, sink)
		return err
	})
}

func FuzzOTLP(f *testing.F) {
	f.Add([]byte(otlpRequest))
	fuzz(f, func(m *Mapper, body []byte, sink Sink) error { return m.OTLP(OTLPJSON, body, sink) })
}
