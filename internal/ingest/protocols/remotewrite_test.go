package protocols

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/snappy"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

func varint(number protowire.Number, value uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(nil, number, protowire.VarintType), value)
}

func sampleAt(value float64, more ...[]byte) []byte {
	bits := protowire.AppendFixed64(protowire.AppendTag(nil, 1, protowire.Fixed64Type), math.Float64bits(value))
	return nested(2, bits, varint(2, now), slices.Concat(more...))
}

// seriesV2 takes its labels as references to symbolsV2.
func seriesV2(references []byte, parts ...[]byte) []byte {
	return nested(5, nested(1, references), slices.Concat(parts...))
}

func symbolsV2() (table []byte) {
	for _, symbol := range []string{"", "__name__", "sent", "other", "prometheus_replica", "a"} {
		table = append(table, nested(4, []byte(symbol))...)
	}
	return table
}

var requestV2 = slices.Concat(
	seriesV2([]byte{1, 2}, sampleAt(1, varint(3, now-60_000)), nested(4)),
	seriesV2([]byte{1, 2}, sampleAt(2), varint(6, now-7_200_000)),
	seriesV2([]byte{1, 2, 4, 5}, sampleAt(3, varint(3, now-60_000))),
	nested(5, varint(1, 1), varint(1, 2), sampleAt(-4), nested(3)),
	seriesV2([]byte{1, 3}, sampleAt(5), nested(3)),
	symbolsV2(),
)

func write(m *Mapper, version WriteVersion, body []byte, sink Sink) (Written, error) {
	return m.RemoteWrite(version, snappy.Encode(nil, body), 1<<20, sink)
}

func TestRemoteWriteV2(t *testing.T) {
	m := newMapper(t)
	var written Written
	got, records := collect(m, func(sink Sink) (err error) {
		written, err = write(m, WriteV2, requestV2, sink)
		return err
	})
	want := []string{
		"acme sent 1 @0", "acme sent 2 @0", "acme sent 3 @0",
		`refused: quantity -4 is negative, and "sent" is a counter`,
		"refused: histograms and summaries can't be metered",
		"unmapped 1", "unmapped 1",
	}
	if !slices.Equal(got, want) || written != (Written{Samples: 4, Histograms: 1, Exemplars: 1}) {
		t.Fatalf("\n got %q\nwant %q\n%+v", got, want, written)
	}
	for i, stream := range []usage.Stream{
		// Neither a sample's start timestamp nor a series' is used.
		{},
		{},
		{Replica: suffix([]label{{"prometheus_replica", "a"}})},
	} {
		if records[i].Instance != "" || usage.StreamOf(records[i].Source) != stream {
			t.Errorf("record %d is %+v, not of %+v", i, records[i], stream)
		}
	}
}

func TestRemoteWriteRefusesWhatItWouldMisread(t *testing.T) {
	m := newMapper(t)
	ignore := Sink{Unmapped: func(int) {}}
	for _, c := range []struct {
		version WriteVersion
		body    []byte
		want    string
	}{
		{WriteV1, requestV2, "the Content-Type is wrong"},
		{WriteV2, writeRequest, "the Content-Type is wrong"},
		{WriteV2, slices.Concat(symbolsV2(), seriesV2([]byte{1, 9})), "series 0: a label refers to symbol 9"},
		{WriteV2, slices.Concat(symbolsV2(), seriesV2([]byte{1})), "a label has no value"},
		{WriteV2, requestV2[:len(requestV2)-1], "not valid protobuf"},
	} {
		if _, err := write(m, c.version, c.body, ignore); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v, not %q", err, c.want)
		}
	}
}

func TestWriteVersionOf(t *testing.T) {
	for contentType, want := range map[string]WriteVersion{
		"":                       WriteV1,
		"application/x-protobuf": WriteV1,
		"application/x-protobuf;proto=prometheus.WriteRequest":           WriteV1,
		"application/x-protobuf;proto=io.prometheus.write.v2.Request":    WriteV2,
		`Application/X-Protobuf; Proto="io.prometheus.write.v2.Request"`: WriteV2,
		"application/x-protobuf;proto=io.prometheus.write.v3.Request":    "",
		"application/x-protobuf;proto":                                   "",
		"application/json":                                               "",
	} {
		if got, err := WriteVersionOf(contentType); got != want || errors.Is(err, ErrMediaType) != (want == "") {
			t.Errorf("%q is %q, %v", contentType, got, err)
		}
	}
}

func TestReplicaLabelsLeaveTheSeries(t *testing.T) {
	m := newMapper(t)
	read := func(labels ...string) usage.Record {
		_, records := collect(m, func(sink Sink) error {
			_, err := write(m, WriteV1, timeSeries(0, append(labels, "account", "acme", "instance", "h")...), sink)
			return err
		})
		return records[0]
	}
	plain := read("__name__", "sent", "job", "node")
	for _, name := range []string{"prometheus_replica", "__replica__", "scraper"} {
		got := read("__name__", "sent", "job", "node", name, "a")
		if got.Instance != plain.Instance || got.Source == "" {
			t.Errorf("with %s: %+v", name, got)
		}
	}
	// The first release stored this sample under that instance.
	got := read("__name__", "sent", "job", "node", "prometheus_replica", "a")
	if replica := usage.StreamOf(got.Source).Replica; replica != "h#a705b81de3b589e007e7" {
		t.Errorf("the replica is %q", replica)
	}
	if read("__name__", "sent", "job", "node", "replica", "a").Instance == plain.Instance {
		t.Error("a workload's replicas must add up")
	}
	first := read("__name__", "scrapers", "prometheus_replica", "a")
	if second := read("__name__", "scrapers", "prometheus_replica", "b"); first.Instance == second.Instance {
		t.Error("a label that the mapping uses was left out")
	}
}

func FuzzRemoteWriteV2(f *testing.F) {
	f.Add(requestV2)
	fuzz(f, func(m *Mapper, body []byte, sink Sink) error {
		_, err := write(m, WriteV2, body, sink)
		return err
	})
}
