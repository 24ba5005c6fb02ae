package usage

import (
	"errors"
	"fmt"
	"unsafe"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// This file reads and writes proto/headroom/v1/usage.proto by hand. The
// generated code allocates for every field of every record, and fails a whole
// batch for one bad string. A test holds the two to the same bytes.

const (
	batchRecords = 1

	fieldTime       = 1
	fieldEnd        = 8
	fieldWorkClosed = 13
	fieldAttribute  = 14
)

// texts returns a record's text fields by their field numbers.
func (r *Record) texts() [fieldWorkClosed]*string {
	return [...]*string{
		2: &r.Account, 3: &r.Resource, 4: &r.Quantity, 5: &r.Cloud, 6: &r.User, 7: &r.Instance,
		9: &r.Unit, 10: &r.ID, 11: &r.Source, 12: &r.Work,
	}
}

var errNotProtobuf = errors.New("not a protobuf UsageBatch")

// CountBatch returns the number of records in a protobuf batch, or why it is not one.
func CountBatch(batch []byte) (int, error) {
	count := 0
	for rest := batch; len(rest) > 0; {
		number, kind, _, _, size := nextField(rest)
		if size < 0 || number == batchRecords && kind != protowire.BytesType {
			return 0, fmt.Errorf("%w: byte %d can't be read", errNotProtobuf, len(batch)-len(rest))
		}
		rest = rest[size:]
		if number == batchRecords {
			count++
		}
	}
	if count == 0 && len(batch) > 0 {
		return 0, errNotProtobuf
	}
	return count, nil
}

// ReadBatch calls visit for each record of a protobuf batch, with an error if that record
// is unreadable. If the batch itself is malformed, it visits none. The record is reused
// between calls, and its strings point into batch, which must therefore never be modified.
func ReadBatch(batch []byte, visit func(index int, record *Record, err error)) error {
	if _, err := CountBatch(batch); err != nil {
		return err
	}
	var record Record
	texts := record.texts()
	for index := 0; len(batch) > 0; {
		number, _, data, _, size := nextField(batch)
		batch = batch[size:]
		if number == batchRecords {
			record = Record{Attributes: record.Attributes[:0]}
			visit(index, &record, record.read(data, &texts))
			index++
		}
	}
	return nil
}

// nextField decodes the field at the start of b. size is negative if the field is malformed.
func nextField(b []byte) (number protowire.Number, kind protowire.Type, data []byte, value uint64, size int) {
	if len(b) > 1 && b[0]&0x87 == byte(protowire.BytesType) && b[0] > 7 && b[1] < 0x80 && int(b[1])+2 <= len(b) {
		size = int(b[1]) + 2 // the usual case: a low field number and short text
		return protowire.Number(b[0] >> 3), protowire.BytesType, b[2:size], 0, size
	}
	number, kind, head := protowire.ConsumeTag(b)
	if head < 0 {
		return 0, 0, nil, 0, head
	}
	switch kind {
	case protowire.BytesType:
		data, size = protowire.ConsumeBytes(b[head:])
	case protowire.VarintType:
		value, size = protowire.ConsumeVarint(b[head:])
	default:
		size = protowire.ConsumeFieldValue(number, kind, b[head:])
	}
	if size < 0 {
		return 0, 0, nil, 0, size
	}
	return number, kind, data, value, head + size
}

// shared views data as a string, without copying it.
func shared(data []byte) string {
	return unsafe.String(unsafe.SliceData(data), len(data)) //nolint:gosec // ReadBatch's caller never changes the batch
}

var errBrokenRecord = errors.New("not a protobuf UsageRecord")

func (r *Record) read(b []byte, texts *[fieldWorkClosed]*string) (err error) {
	timed := false
	for len(b) > 0 && err == nil {
		number, kind, data, value, size := nextField(b)
		if size < 0 {
			return errBrokenRecord
		}
		b = b[size:]
		switch {
		case number > fieldAttribute: // a field from a newer version
		case number == fieldWorkClosed && kind == protowire.VarintType:
			r.WorkClosed = value != 0
		case number == fieldWorkClosed || kind != protowire.BytesType:
			err = fmt.Errorf("%w: field %d has the wrong type", errBrokenRecord, number)
		case number == fieldTime:
			r.TimeMs, err = readTimestamp(data)
			timed = true
		case number == fieldEnd:
			r.EndMs, err = readTimestamp(data)
		case number == fieldAttribute:
			err = r.readAttribute(data)
		default:
			*texts[number] = shared(data)
		}
	}
	if err == nil && !timed {
		return errors.New("time is missing")
	}
	return err
}

func readTimestamp(b []byte) (int64, error) {
	var parts [3]int64
	for len(b) > 0 {
		number, _, _, value, size := nextField(b)
		if size < 0 {
			return 0, errBrokenRecord
		}
		b = b[size:]
		if int(number) < len(parts) {
			parts[number] = int64(value)
		}
	}
	const firstSecond, lastSecond = -62135596800, 253402300799 // the years 1 to 9999
	seconds := parts[1]
	nanos := parts[2]
	if seconds < firstSecond || seconds > lastSecond || nanos < 0 || nanos >= 1e9 {
		return 0, fmt.Errorf("%d seconds and %d nanoseconds is not a valid timestamp", seconds, nanos)
	}
	return seconds*timeline.Second + nanos/1e6, nil
}

func (r *Record) readAttribute(b []byte) error {
	var parts [3]string
	for len(b) > 0 {
		number, _, data, _, size := nextField(b)
		if size < 0 {
			return errBrokenRecord
		}
		b = b[size:]
		if int(number) < len(parts) {
			parts[number] = shared(data)
		}
	}
	for i := range r.Attributes {
		if r.Attributes[i].Name == parts[1] {
			r.Attributes[i].Value = parts[2]
			return nil
		}
	}
	if len(r.Attributes) == MaxAttributes {
		return fmt.Errorf("more than %d attributes", MaxAttributes)
	}
	r.Attributes = append(r.Attributes, Attribute{parts[1], parts[2]})
	return nil
}

// AppendBatch appends a record to a protobuf batch. Joining two batches gives a batch.
func AppendBatch(batch []byte, r *Record) []byte {
	batch, start := begin(batch, batchRecords)
	batch = appendTimestamp(batch, fieldTime, r.TimeMs)
	for number, text := range r.texts() {
		if text != nil && *text != "" {
			batch = appendText(batch, number, *text)
		}
	}
	if r.EndMs != 0 {
		batch = appendTimestamp(batch, fieldEnd, r.EndMs)
	}
	if r.WorkClosed {
		batch = append(batch, fieldWorkClosed<<3, 1)
	}
	for _, attribute := range r.Attributes {
		entry, at := begin(batch, fieldAttribute)
		batch = end(appendText(appendText(entry, 1, attribute.Name), 2, attribute.Value), at)
	}
	return end(batch, start)
}

func appendText(b []byte, number int, text string) []byte {
	return protowire.AppendString(append(b, byte(number<<3)|byte(protowire.BytesType)), text)
}

func appendTimestamp(b []byte, number int, atMs int64) []byte {
	b, start := begin(b, number)
	secondMs := timeline.Floor(atMs, timeline.Second)
	b = protowire.AppendVarint(append(b, 1<<3), uint64(secondMs/timeline.Second))
	if atMs != secondMs {
		b = protowire.AppendVarint(append(b, 2<<3), uint64(atMs-secondMs)*1e6)
	}
	return end(b, start)
}

// begin opens a nested message, leaving one byte for its length, which end fills in.
func begin(b []byte, number int) ([]byte, int) {
	return append(b, byte(number<<3)|byte(protowire.BytesType), 0), len(b) + 2
}

func end(b []byte, start int) []byte {
	length := len(b) - start
	if more := protowire.SizeVarint(uint64(length)) - 1; more > 0 {
		b = append(b, make([]byte, more)...)
		copy(b[start+more:], b[start:start+length])
	}
	protowire.AppendVarint(b[:start-1], uint64(length))
	return b
}
