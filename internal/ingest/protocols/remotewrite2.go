package protocols

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
)

const (
	// maxSymbols bounds a request's table of strings. Prometheus's batches have some thousands.
	maxSymbols = 1 << 20
	// maxExpandedBytes bounds the labels of a request's mapped series, since a few bytes can name a long symbol.
	maxExpandedBytes = 128 << 20
)

// symbols is the table of strings that the series of a 2.0 request refer to.
type symbols []string

func readSymbols(body []byte) (table symbols, err error) {
	err = fields(body, func(number protowire.Number, text []byte, _ uint64) error {
		switch {
		case number == v1Series:
			return errOtherVersion
		case number != v2Symbols:
		case len(table) == maxSymbols:
			return fmt.Errorf("%w: over %d symbols", ErrTooLarge, maxSymbols)
		default:
			table = append(table, string(text))
		}
		return nil
	})
	return table, err
}

// labels visits the labels that pairs of references name.
func (s symbols) labels(references []uint64, visit func(label)) error {
	if len(references)%2 != 0 {
		return errors.New("a label has no value")
	}
	for i := 0; i < len(references); i += 2 {
		highest := max(references[i], references[i+1])
		if highest >= uint64(len(s)) {
			return fmt.Errorf("a label refers to symbol %d, and there are %d", highest, len(s))
		}
		visit(label{s[references[i]], s[references[i+1]]})
	}
	return nil
}

func (w *writeReader) readV2(body []byte) error {
	// The table may come after the series.
	table, err := readSymbols(body)
	if err != nil {
		return err
	}
	index := 0
	expanded := 0
	return fields(body, func(number protowire.Number, timeSeries []byte, _ uint64) error {
		if number != v2Series {
			return nil
		}
		if err := w.readSeriesV2(timeSeries, table); err != nil {
			return fmt.Errorf("series %d: %w", index, err)
		}
		index++
		if len(w.metrics[w.series.name]) > 0 {
			for _, l := range w.series.labels {
				expanded += len(l.name) + len(l.value)
			}
		}
		if expanded > maxExpandedBytes {
			return fmt.Errorf("%w: its labels come to over %d MiB", ErrTooLarge, maxExpandedBytes>>20)
		}
		w.endSeries()
		return nil
	})
}

func (w *writeReader) readSeriesV2(message []byte, table symbols) error {
	const labelReferences, samples, histograms, exemplars = 1, 2, 3, 4
	w.beginSeries()
	var references []uint64
	err := fields(message, func(number protowire.Number, part []byte, value uint64) (err error) {
		switch number {
		case labelReferences:
			references, err = appendReferences(references, part, value)
		case samples:
			err = w.readSample(part)
		case histograms:
			w.histograms++
		case exemplars:
			w.written.Exemplars++
		}
		return err
	})
	if err != nil {
		return err
	}
	return table.labels(references, w.addLabel)
}

// appendReferences appends one occurrence of the repeated field, which holds either one number or many, packed.
// It keeps just enough for a series with too many labels to be refused as such.
func appendReferences(references []uint64, packed []byte, single uint64) ([]uint64, error) {
	const most = 2 * (maxLabels + 2)
	if packed == nil && len(references) < most {
		return append(references, single), nil
	}
	for len(packed) > 0 && len(references) < most {
		reference, size := protowire.ConsumeVarint(packed)
		if size < 0 {
			return nil, errNotProtobuf
		}
		references = append(references, reference)
		packed = packed[size:]
	}
	return references, nil
}
