package store

import (
	"strings"

	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// names writes a LowCardinality(String) column. ch-go's own keeps every value
// and hashes each again; this hashes only a value that differs from the last.
type names struct {
	proto.ColLowCardinalityRaw
	words proto.ColStr
	index map[string]uint32
	last  uint32
}

func (n *names) add(value string) {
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

func (n *names) column() proto.ColInput {
	n.Index = &n.words
	n.Key = proto.KeyUInt32
	return &n.ColLowCardinalityRaw
}

func (n *names) reset() {
	n.words.Reset()
	n.Keys32 = n.Keys32[:0]
	clear(n.index)
}

// readNames reads a LowCardinality(String) column with one allocation a block. ch-go's own makes one a row.
type readNames struct {
	proto.ColLowCardinalityRaw
	words texts
}

func newNames() *readNames {
	n := &readNames{}
	n.Index = &n.words
	return n
}

func (n *readNames) at(row int) string {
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

// moments is a DateTime64(3) column of Unix milliseconds.
type moments struct{ proto.ColInt64 }

func (moments) Type() proto.ColumnType { return "DateTime64(3, 'UTC')" }

// quantities is a Decimal(38, 12) column.
type quantities struct{ proto.ColDecimal128 }

func (quantities) Type() proto.ColumnType { return "Decimal(38, 12)" }

// figures is a Decimal(76, 9) column.
type figures struct{ proto.ColDecimal256 }

func (figures) Type() proto.ColumnType { return "Decimal(76, 9)" }

func (f *figures) Append(x exact.Int) {
	f.ColDecimal256.Append(
		proto.Decimal256{Low: proto.UInt128{Low: x[0], High: x[1]}, High: proto.UInt128{Low: x[2], High: x[3]}},
	)
}

func (f *figures) AppendArr(list []exact.Int) {
	for _, x := range list {
		f.Append(x)
	}
}

func (f *figures) Row(i int) exact.Int {
	d := f.ColDecimal256[i]
	return exact.Int{d.Low.Low, d.Low.High, d.High.Low, d.High.High}
}

// pairs writes a Map(String, String) column.
type pairs struct {
	proto.ColMap[string, string]
	keys, values proto.ColStr
}

func (p *pairs) add(key, value string) {
	p.keys.Append(key)
	p.values.Append(value)
}

func (p *pairs) endRow() { p.Offsets.Append(uint64(p.keys.Rows())) }

func (p *pairs) addRow(row map[string]string) {
	for key, value := range row {
		p.add(key, value)
	}
	p.endRow()
}

func (p *pairs) column() proto.ColInput {
	p.Keys = &p.keys
	p.Values = &p.values
	return &p.ColMap
}

func (p *pairs) reset() {
	p.Offsets.Reset()
	p.keys.Reset()
	p.values.Reset()
}

// texts reads a String column with one allocation a block, not one a row.
type texts struct {
	proto.ColStr
	all string
}

func (t *texts) DecodeColumn(r *proto.Reader, rows int) error {
	err := t.ColStr.DecodeColumn(r, rows)
	t.all = string(t.Buf)
	return err
}

func (t *texts) at(i int) string { return t.all[t.Pos[i].Start:t.Pos[i].End] }

func date(atMs int64) proto.Date32 {
	return proto.Date32(timeline.Floor(atMs, timeline.Day) / timeline.Day)
}
