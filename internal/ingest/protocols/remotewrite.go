package protocols

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"mime"
	"net/http"
	"strconv"
	"strings"

	"github.com/klauspost/compress/snappy"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// staleMarker is the NaN with which Prometheus ends a series.
const staleMarker = 0x7ff0000000000002

// ErrTooLarge reports a body that would inflate beyond its limit.
var ErrTooLarge = errors.New("the body is too large once decompressed")

// WriteVersion is a version of remote write, by the name of its message.
type WriteVersion string

// The versions.
const (
	WriteV1 WriteVersion = "prometheus.WriteRequest"
	WriteV2 WriteVersion = "io.prometheus.write.v2.Request"
)

// WriteVersionOf returns the version that a Content-Type names. The default is 1.0, also under
// a type that only says "bytes", since not all of its senders set the header with care.
func WriteVersionOf(contentType string) (WriteVersion, error) {
	kind, parameters, err := mime.ParseMediaType(contentType)
	version := cmp.Or(WriteVersion(parameters["proto"]), WriteV1)
	text := strings.HasPrefix(kind, "text/") || strings.HasSuffix(kind, "json")
	if err != nil && contentType != "" || text || version != WriteV1 && version != WriteV2 {
		return "", fmt.Errorf("%w %.100q: remote write is application/x-protobuf, with proto=%s or proto=%s",
			ErrMediaType, contentType, WriteV1, WriteV2)
	}
	return version, nil
}

// Written counts what a request had that was not refused. That includes what no resource asks for, and exemplars:
// the protocol leaves it to the receiver what it does with those that it accepts.
type Written struct{ Samples, Histograms, Exemplars int }

// SetHeaders states the counts in an answer.
func (w Written) SetHeaders(header http.Header) {
	header.Set("X-Prometheus-Remote-Write-Samples-Written", strconv.Itoa(w.Samples))
	header.Set("X-Prometheus-Remote-Write-Histograms-Written", strconv.Itoa(w.Histograms))
	header.Set("X-Prometheus-Remote-Write-Exemplars-Written", strconv.Itoa(w.Exemplars))
}

// RemoteWrite reads a request of Prometheus remote write. It decodes the few fields that matter by hand, which avoids
// depending on Prometheus's large Go module. After an error, the caller must discard the records that were added.
func (m *Mapper) RemoteWrite(version WriteVersion, compressed []byte, maxBytes int, sink Sink) (Written, error) {
	size, err := snappy.DecodedLen(compressed)
	if err == nil && size > maxBytes {
		return Written{}, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, size, maxBytes)
	}
	body, err := snappy.Decode(nil, compressed)
	if err != nil {
		return Written{}, fmt.Errorf("the body is not Snappy: %w", err)
	}
	// Samples needn't say whether they are of a gauge or a counter, so the resource's kind does.
	w := writeReader{Mapper: m, sink: sink, series: series{
		kinds: []catalog.Kind{catalog.Level, catalog.Counter}, nature: "a Prometheus series",
	}}
	if version == WriteV2 {
		err = w.readV2(body)
	} else {
		err = w.readV1(body)
	}
	if err != nil {
		return Written{}, fmt.Errorf("the body is not a %s: %w", version, err)
	}
	return w.written, nil
}

// writeReader reads one request, a series at a time.
type writeReader struct {
	*Mapper
	sink    Sink
	written Written

	series     series
	samples    []sample
	histograms int
}

// errOtherVersion keeps a request from being acknowledged as an empty one. The versions share no field number.
var errOtherVersion = errors.New("it has the fields of the other version, so the Content-Type is wrong")

// The field numbers of a request. Those of a series are named where they are read.
const (
	v1Series  = 1
	v2Symbols = 4
	v2Series  = 5
)

func (w *writeReader) readV1(body []byte) error {
	const labels, samples, exemplars, histograms = 1, 2, 3, 4
	return fields(body, func(number protowire.Number, timeSeries []byte, _ uint64) error {
		if number == v2Series && len(timeSeries) > 0 {
			return errOtherVersion
		}
		if number != v1Series {
			return nil
		}
		w.beginSeries()
		err := fields(timeSeries, func(number protowire.Number, part []byte, _ uint64) error {
			switch number {
			case labels:
				return w.readLabel(part)
			case samples:
				return w.readSample(part)
			case exemplars:
				w.written.Exemplars++
			case histograms:
				w.histograms++
			}
			return nil
		})
		if err == nil {
			w.endSeries()
		}
		return err
	})
}

func (w *writeReader) beginSeries() {
	w.series.name = ""
	w.series.labels = w.series.labels[:0]
	w.samples = w.samples[:0]
	w.histograms = 0
}

func (w *writeReader) endSeries() {
	w.written.Samples += len(w.samples) - w.meterSeries(&w.series, w.samples, w.sink)
	w.written.Histograms += w.histograms - w.refuseHistograms(&w.series, w.histograms, w.sink)
}

func (w *writeReader) readLabel(message []byte) error {
	var l label
	err := fields(message, func(number protowire.Number, text []byte, _ uint64) error {
		switch number {
		case 1:
			l.name = string(text)
		case 2:
			l.value = string(text)
		}
		return nil
	})
	w.addLabel(l)
	return err
}

func (w *writeReader) addLabel(l label) {
	if l.name == "__name__" {
		w.series.name = l.value
	} else if len(w.series.labels) <= maxLabels {
		w.series.labels = append(w.series.labels, l)
	}
}

func (w *writeReader) readSample(message []byte) error {
	const value, timestamp = 1, 2
	s := sample{quantity: "0"}
	err := fields(message, func(number protowire.Number, _ []byte, bits uint64) error {
		switch number {
		case value:
			s.quantity = decimal(math.Float64frombits(bits))
			s.stale = bits == staleMarker
		case timestamp:
			s.timeMs = int64(bits)
		}
		return nil
	})
	w.samples = append(w.samples, s)
	return err
}
