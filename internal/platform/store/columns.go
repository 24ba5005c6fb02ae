package store

import (
	"fmt"
	"strings"

	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// dictionaryWriter writes a LowCardinality(String) column. ch-go's own keeps every value
// and hashes each again; this hashes only a value that differs from the last.
type dictionaryWriter struct {
	proto.ColLowCardinalityRaw
	words proto.ColStr
	index map[string]uint32
	last  uint32
}

func (n *dictionaryWriter) add(value string) {
	if len(n.Keys32) == 0 || string(n.words.RowBytes(int(n.last))) != value {
		key, known := n.index[value]
		if !known {
			if n.index == nil {
				n.index = map[string]uint32{}
			}
			key = uint32(n.words.Rows())
			n.index[strings.Clone(value)] = key
			n.words.Append(value)
		}
		n.last = key
	}
	n.Keys32 = append(n.Keys32, n.last)
}

func (n *dictionaryWriter) column() proto.ColInput {
	n.Index = &n.words
	n.Key = proto.KeyUInt32
	return &n.ColLowCardinalityRaw
}

func (n *dictionaryWriter) reset() {
	n.words.Reset()
	n.Keys32 = n.Keys32[:0]
	clear(n.index)
}

// dictionaryReader reads a LowCardinality(String) column with one allocation a block. ch-go's own makes one a row.
type dictionaryReader struct {
	proto.ColLowCardinalityRaw
	words stringColumn
}

func newDictionaryReader() *dictionaryReader {
	n := &dictionaryReader{}
	n.Index = &n.words
	return n
}

func (n *dictionaryReader) at(row int) string {
	switch n.Key {
	case proto.KeyUInt8:
		return n.words.at(int(n.Keys8[row]))
	case proto.KeyUInt16:
		return n.words.at(int(n.Keys16[row]))
	case proto.KeyUInt32:
		return n.words.at(int(n.Keys32[row]))
	default:
		return n.words.at(int(n.Keys64[row]))
	}
}

// timeColumn is a DateTime64(3) column of Unix milliseconds.
type timeColumn struct{ proto.ColInt64 }

func (timeColumn) Type() proto.ColumnType { return "DateTime64(3, 'UTC')" }

// quantityColumn is a Decimal(38, 12) column.
type quantityColumn struct{ proto.ColDecimal128 }

func (quantityColumn) Type() proto.ColumnType { return "Decimal(38, 12)" }

// decimalColumn is a Decimal(76, 9) column.
type decimalColumn struct{ proto.ColDecimal256 }

func (decimalColumn) Type() proto.ColumnType { return "Decimal(76, 9)" }

func (f *decimalColumn) Append(x exact.Int) {
	f.ColDecimal256.Append(
		proto.Decimal256{Low: proto.UInt128{Low: x[0], High: x[1]}, High: proto.UInt128{Low: x[2], High: x[3]}},
	)
}

func (f *decimalColumn) AppendArr(list []exact.Int) {
	for _, x := range list {
		f.Append(x)
	}
}

func (f *decimalColumn) Row(i int) exact.Int {
	d := f.ColDecimal256[i]
	return exact.Int{d.Low.Low, d.Low.High, d.High.Low, d.High.High}
}

// mapColumn writes a Map(String, String) column.
type mapColumn struct {
	proto.ColMap[string, string]
	keys, values proto.ColStr
}

func (p *mapColumn) add(key, value string) {
	p.keys.Append(key)
	p.values.Append(value)
}

func (p *mapColumn) endRow() { p.Offsets.Append(uint64(p.keys.Rows())) }

func (p *mapColumn) addRow(row map[string]string) {
	for key, value := range row {
		p.add(key, value)
	}
	p.endRow()
}

func (p *mapColumn) column() proto.ColInput {
	p.Keys = &p.keys
	p.Values = &p.values
	return &p.ColMap
}

func (p *mapColumn) reset() {
	p.Offsets.Reset()
	p.keys.Reset()
	p.values.Reset()
}

// stringColumn reads a String column with one allocation a block, not one a row.
type stringColumn struct {
	proto.ColStr
	all string
}

func (t *stringColumn) DecodeColumn(r *proto.Reader, rows int) error {
	err := t.ColStr.DecodeColumn(r, rows)
	t.all = string(t.Buf)
	if err != nil {
		return fmt.Errorf("decode a column of text: %w", err)
	}
	return nil
}

func (t *stringColumn) at(i int) string { return t.all[t.Pos[i].Start:t.Pos[i].End] }

func date(atMs int64) proto.Date32 {
	return proto.Date32(timeline.Floor(atMs, timeline.Day) / timeline.Day)
}
