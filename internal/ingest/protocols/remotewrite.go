package protocols

import (
	"errors"
	"fmt"
	"math"

	"github.com/klauspost/compress/snappy"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// staleMarker is the NaN with which Prometheus ends a series.
const staleMarker = 0x7ff0000000000002

// ErrTooLarge reports a body that would inflate beyond its limit.
var ErrTooLarge = errors.New("the body is too large once decompressed")

var errNotWriteRequest = errors.New("the body is not a Prometheus WriteRequest")

// RemoteWrite reads a request of Prometheus remote write 1.0. It decodes the six fields
// that matter by hand, which avoids depending on Prometheus's large Go module. After an
// error, the caller must discard the records that were added.
func (m *Mapper) RemoteWrite(compressed []byte, maxBytes int, sink Sink) error {
	if size, err := snappy.DecodedLen(compressed); err == nil && size > maxBytes {
		return fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, size, maxBytes)
	}
	body, err := snappy.Decode(nil, compressed)
	if err != nil {
		return fmt.Errorf("the body is not Snappy: %w", err)
	}
	// Samples don't say whether they are of a gauge or a counter, so the resource's kind does.
	s := series{kinds: []catalog.Kind{catalog.Level, catalog.Counter}, nature: "a Prometheus series"}
	var samples []sample
	return fields(body, func(number protowire.Number, timeSeries []byte, _ uint64) error {
		if number != 1 {
			return nil
		}
		s.name = ""
		s.labels = s.labels[:0]
		samples = samples[:0]
		err := fields(timeSeries, func(number protowire.Number, part []byte, _ uint64) error {
			switch number {
			case 1:
				return s.readLabel(part)
			case 2:
				sample, err := readSample(part)
				samples = append(samples, sample)
				return err
			}
			return nil
		})
		if err == nil {
			m.meterSeries(&s, samples, sink)
		}
		return err
	})
}

func (s *series) readLabel(message []byte) error {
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
	if l.name == "__name__" {
		s.name = l.value
	} else if len(s.labels) <= maxLabels {
		s.labels = append(s.labels, l)
	}
	return err
}

func readSample(message []byte) (sample, error) {
	s := sample{quantity: "0"}
	err := fields(message, func(number protowire.Number, _ []byte, value uint64) error {
		switch number {
		case 1:
			s.quantity = decimal(math.Float64frombits(value))
			s.stale = value == staleMarker
		case 2:
			s.timeMs = int64(value)
		}
		return nil
	})
	return s, err
}

// fields visits a protobuf message's fields, each with its bytes or its number.
func fields(message []byte, visit func(protowire.Number, []byte, uint64) error) error {
	for len(message) > 0 {
		number, kind, size := protowire.ConsumeTag(message)
		if size < 0 {
			return errNotWriteRequest
		}
		var data []byte
		var value uint64
		message = message[size:]
		switch kind {
		case protowire.BytesType:
			data, size = protowire.ConsumeBytes(message)
		case protowire.VarintType:
			value, size = protowire.ConsumeVarint(message)
		case protowire.Fixed64Type:
			value, size = protowire.ConsumeFixed64(message)
		default:
			size = protowire.ConsumeFieldValue(number, kind, message)
		}
		if size < 0 {
			return errNotWriteRequest
		}
		if err := visit(number, data, value); err != nil {
			return err
		}
		message = message[size:]
	}
	return nil
}
