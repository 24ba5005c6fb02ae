package files

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/parquet-go/parquet-go"
	parquetformat "github.com/parquet-go/parquet-go/format"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

const (
	parquetBatchRows = 128
	// julianEpoch is 1970-01-01 as the day number that INT96 times count in.
	julianEpoch = 2440588
)

// parquetColumn is one cell of a row: a leaf, a list of leaves, a map if keys is set,
// or a list of structs if members is.
type parquetColumn struct {
	values, keys *parquet.Column
	members      []*parquet.Column
}

type parquetTable struct {
	file    *parquet.File
	headers []string
	columns []parquetColumn
	// leaves holds the current row's values, by leaf.
	leaves [][]parquet.Value
}

// guarded calls the Parquet library, and turns its errors and its panics into a "damaged file" error.
func guarded(call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
		if err != nil {
			err = fmt.Errorf("the Parquet file is damaged or not supported: %w", err)
		}
	}()
	return call()
}

func openParquet(source io.ReaderAt, size int64, m *mapping) (*document, error) {
	var t parquetTable
	err := guarded(func() (err error) {
		if err := checkFooter(source, size); err != nil {
			return err
		}
		t.file, err = parquet.OpenFile(source, size, parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
		if err != nil {
			return err
		}
		t.leaves = make([][]parquet.Value, len(t.file.Schema().Columns()))
		for _, column := range t.file.Root().Columns() {
			t.addColumn(column)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if len(t.leaves) > MaxColumns {
		return nil, errTooWide
	}
	var plainBytes int64
	for _, group := range t.file.Metadata().RowGroups {
		plainBytes += max(group.TotalByteSize, group.NumRows, 0)
		if err := checkExpansion(plainBytes, size); err != nil {
			return nil, err
		}
	}
	header := heading{layout: m.newLayout(t.headers)}
	for i, column := range t.columns {
		header.layout.used[i] = column.members != nil // A list of structs is no attribute unless a flag says so.
	}
	if !header.layout.bind(m).fits() {
		// Whatever stops this walk, the missing column is the error to report.
		_ = t.walk(header.layout, func(raw *rawRow) error {
			header.samples.add(raw.layout, raw.cells)
			if raw.line == sampledRows {
				return errStop
			}
			return nil
		})
	}
	return &document{
		walk: func(yield func(*rawRow) error) error { return t.walk(header.layout, yield) },
	}, header.check()
}

// addColumn flattens a struct into dotted names. Of a list of structs it keeps the members that are leaves.
func (t *parquetTable) addColumn(column *parquet.Column) {
	inner := column
	for !inner.Leaf() && len(inner.Columns()) == 1 {
		inner = inner.Columns()[0]
	}
	var found parquetColumn
	switch parts := inner.Columns(); {
	case column.Leaf() || inner.Leaf() && inner.MaxRepetitionLevel() > 0:
		found.values = inner
	case inner.MaxRepetitionLevel() == 0:
		for _, part := range column.Columns() {
			t.addColumn(part)
		}
		return
	case len(parts) == 2 && parts[0].Leaf() && parts[1].Leaf() && strings.EqualFold(parts[0].Name(), "key"):
		found = parquetColumn{keys: parts[0], values: parts[1]}
	default:
		found.members = slices.DeleteFunc(slices.Clone(parts), func(part *parquet.Column) bool {
			return !part.Leaf() || part.MaxRepetitionLevel() != 1
		})
		if len(found.members) == 0 {
			return
		}
	}
	t.headers = append(t.headers, strings.Join(column.Path(), "."))
	t.columns = append(t.columns, found)
}

func (t *parquetTable) walk(l *layout, yield func(*rawRow) error) error {
	raw := rawRow{layout: l, cells: make([]cell, len(t.columns))}
	for _, group := range t.file.RowGroups() {
		if err := t.walkGroup(group, &raw, yield); err != nil {
			return err
		}
	}
	return nil
}

func (t *parquetTable) walkGroup(group parquet.RowGroup, raw *rawRow, yield func(*rawRow) error) error {
	var rows parquet.Rows
	if err := guarded(func() error { rows = group.Rows(); return nil }); err != nil {
		return err
	}
	defer rows.Close()
	batch := make([]parquet.Row, parquetBatchRows)
	for left := group.NumRows(); left > 0; {
		var count int
		err := guarded(func() (err error) {
			count, err = rows.ReadRows(batch)
			if count > 0 && (err == nil || errors.Is(err, io.EOF)) {
				return nil
			}
			return errors.Join(errors.New("rows are missing"), err)
		})
		if err != nil {
			return err
		}
		for _, row := range batch[:count] {
			if err := guarded(func() error { t.fill(raw, row); return nil }); err != nil {
				return err
			}
			if err := yield(raw); err != nil {
				return err
			}
		}
		left -= int64(count)
	}
	return nil
}

func (t *parquetTable) fill(raw *rawRow, row parquet.Row) {
	clear(t.leaves)
	row.Range(func(leaf int, values []parquet.Value) bool {
		t.leaves[leaf] = values
		return true
	})
	raw.line++
	raw.place = raw.line
	for i, column := range t.columns {
		if column.members != nil {
			raw.cells[i] = t.structs(column.members)
		} else if values := t.leaves[column.values.Index()]; column.values.MaxRepetitionLevel() == 0 {
			raw.cells[i] = parquetCell(column.values, values[0])
		} else {
			raw.cells[i] = t.collection(column, values)
		}
	}
}

// collection writes a list or a map as JSON, which is how the other formats hold one.
func (t *parquetTable) collection(column parquetColumn, values []parquet.Value) cell {
	var items []string
	for i, value := range values {
		if value.IsNull() {
			continue
		}
		parts := []cell{parquetCell(column.values, value)}
		if column.keys != nil {
			parts = []cell{parquetCell(column.keys, t.leaves[column.keys.Index()][i]), parts[0]}
		}
		var quoted []string
		for _, part := range parts {
			if part.kind == brokenCell {
				return part
			}
			quoted = append(quoted, quoteJSON(part.text))
		}
		items = append(items, strings.Join(quoted, ":"))
	}
	switch {
	case len(items) == 0:
		return cell{}
	case column.keys != nil:
		return cell{"{" + strings.Join(items, ",") + "}", nestedCell}
	}
	return cell{"[" + strings.Join(items, ",") + "]", nestedCell}
}

// structs writes a list of structs as JSON.
func (t *parquetTable) structs(members []*parquet.Column) cell {
	var items []string
	for i := range t.leaves[members[0].Index()] {
		var written []string
		filled := false
		for _, column := range members {
			value := parquetCell(column, t.leaves[column.Index()][i])
			if value.kind == brokenCell {
				return value
			}
			filled = filled || value.text != ""
			written = append(written, quoteJSON(column.Name())+":"+quoteJSON(value.text))
		}
		if filled {
			items = append(items, "{"+strings.Join(written, ",")+"}")
		}
	}
	if len(items) == 0 {
		return cell{}
	}
	return cell{"[" + strings.Join(items, ",") + "]", nestedCell}
}

func parquetCell(column *parquet.Column, value parquet.Value) cell {
	if value.IsNull() {
		return cell{}
	}
	if logical := column.Type().LogicalType(); logical != nil {
		switch logical := logical.Value.(type) {
		case *parquetformat.DecimalType:
			return decimalCell(value, int(logical.Scale))
		case *parquetformat.TimestampType:
			return timestampCell(value.Int64(), logical)
		case *parquetformat.DateType:
			return cell{time.UnixMilli(int64(value.Int32()) * timeline.Day).UTC().Format(time.DateOnly), stringCell}
		case *parquetformat.UUIDType:
			id := value.ByteArray()
			return cell{fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:]), stringCell}
		case *parquetformat.IntType:
			if !logical.IsSigned && value.Kind() == parquet.Int32 {
				return cell{strconv.FormatUint(uint64(value.Uint32()), 10), numberCell}
			} else if !logical.IsSigned {
				return cell{strconv.FormatUint(value.Uint64(), 10), numberCell}
			}
		}
	}
	return physicalCell(value)
}

func physicalCell(value parquet.Value) cell {
	switch value.Kind() {
	case parquet.Boolean:
		return cell{strconv.FormatBool(value.Boolean()), stringCell}
	case parquet.Int32:
		return cell{strconv.Itoa(int(value.Int32())), numberCell}
	case parquet.Int64:
		return cell{strconv.FormatInt(value.Int64(), 10), numberCell}
	case parquet.Int96:
		words := value.Int96()
		ms := (int64(words[2])-julianEpoch)*timeline.Day + (int64(words[1])<<32|int64(words[0]))/1e6
		return cell{time.UnixMilli(ms).UTC().Format(localLayout + "Z"), stringCell}
	case parquet.Float:
		return storedFloatCell(float64(value.Float()), 32, 1<<24)
	case parquet.Double:
		return storedFloatCell(value.Double(), 64, 1<<53)
	}
	content := value.ByteArray()
	if len(content) > MaxLineBytes || !utf8.Valid(content) {
		return cell{"not UTF-8 text of at most 1 MiB", brokenCell}
	}
	return cell{string(content), stringCell}
}

// storedFloatCell converts a binary float to the shortest decimal that reads back as the same float.
func storedFloatCell(value float64, bits int, exactBelow float64) cell {
	text := strconv.FormatFloat(value, 'f', -1, bits)
	switch {
	case math.IsNaN(value) || math.IsInf(value, 0):
		return cell{text: text}
	case math.Abs(value) >= exactBelow:
		return cell{text, floatCell}
	}
	return cell{text, numberCell}
}

func decimalCell(value parquet.Value, scale int) cell {
	units := new(big.Int)
	switch value.Kind() {
	case parquet.Int32:
		units.SetInt64(int64(value.Int32()))
	case parquet.Int64:
		units.SetInt64(value.Int64())
	default:
		twos := value.ByteArray()
		units.SetBytes(twos)
		if len(twos) > 0 && twos[0] >= 0x80 {
			units.Sub(units, new(big.Int).Lsh(big.NewInt(1), uint(8*len(twos))))
		}
	}
	if scale < 0 || scale > maxNumberBytes || units.BitLen() > 4*maxNumberBytes {
		return cell{"a decimal out of range", brokenCell}
	}
	return cell{exact.Fixed(new(big.Rat).SetFrac(units, exact.Pow10(scale)), scale), numberCell}
}

// timestampCell leaves the offset off a wall-clock time, so that --zone applies to it.
func timestampCell(count int64, of *parquetformat.TimestampType) cell {
	at := time.Unix(0, count)
	switch of.Unit.Value.(type) {
	case *parquetformat.MilliSeconds:
		at = time.UnixMilli(count)
	case *parquetformat.MicroSeconds:
		at = time.UnixMicro(count)
	}
	text := at.UTC().Format(localLayout)
	if of.IsAdjustedToUTC {
		text += "Z"
	}
	return cell{text, stringCell}
}
