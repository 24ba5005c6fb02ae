package store

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"
)

// sequenceColumns lists the tables that a backup holds, each with the SQL for the stream sequence of a row.
var sequenceColumns = map[string]string{
	"records":      sequenceOf("position"),
	"ids":          sequenceOf("position"),
	"work_records": countedAt,
	"voids":        sequenceOf("voided_at"),
	"sums":         "version",
	"window_days":  sequenceOf("version"),
	"work_units":   sequenceOf("version"),
}

// countedAt is the sequence from which a record counts.
var countedAt = sequenceOf("greatest(position, committed_at)")

func sequenceOf(column string) string { return fmt.Sprintf("bitShiftRight(%s, %d)", column, indexBits) }

// Column is a column of a table, with its ClickHouse type.
type Column struct {
	Name string `ch:"name" json:"name"`
	Type string `ch:"type" json:"type"`
}

// Tables returns the columns of each table that a backup holds.
func (s *Store) Tables(ctx context.Context) (map[string][]Column, error) {
	tables := map[string][]Column{}
	for _, table := range slices.Sorted(maps.Keys(sequenceColumns)) {
		columns, err := list[Column](
			ctx,
			s,
			"SELECT name, type FROM system.columns WHERE database = currentDatabase() AND table = "+quote(table)+
				" ORDER BY position",
		)
		if err != nil {
			return nil, err
		}
		tables[table] = columns
	}
	return tables, nil
}

const copyBytes = 4 << 20

// Export visits a table's rows up to a sequence, in chunks of whole rows in ClickHouse's RowBinary format.
func (s *Store) Export(ctx context.Context, table string, through uint64, visit func(chunk []byte) error) error {
	var rows proto.ColStr
	var chunk []byte
	sql := fmt.Sprintf(
		"SELECT formatRow('RowBinary', *) FROM %s WHERE %s <= %d SETTINGS max_threads = 1, max_block_size = 2048",
		table, sequenceColumns[table], through)
	err := s.stream(ctx, ch.Query{Body: sql}, []proto.ColResult{&rows}, func(count int) (err error) {
		for i := 0; i < count && err == nil; i++ {
			chunk = append(chunk, rows.RowBytes(i)...)
			if len(chunk) >= copyBytes {
				chunk, err = chunk[:0], visit(chunk)
			}
		}
		return err
	})
	if err != nil || len(chunk) == 0 {
		return err
	}
	return visit(chunk)
}

// Import inserts the rows after a sequence from a chunk, which Export made when the table had some columns.
func (s *Store) Import(ctx context.Context, table string, columns []Column, chunk []byte, after uint64) error {
	names := make([]string, len(columns))
	structure := make([]string, len(columns))
	for i, column := range columns {
		names[i] = column.Name
		structure[i] = column.Name + " " + column.Type
	}
	if sequenceColumns[table] == "" || len(names) == 0 ||
		slices.ContainsFunc(names, func(name string) bool { return !identifier.MatchString(name) }) {
		return fmt.Errorf("%q is not a table of this release", table)
	}
	where := "true"
	if after > 0 {
		sequence := sequenceColumns[table]
		if slices.Contains(names, "committed_at") {
			sequence = countedAt
		}
		where = fmt.Sprintf("%s > %d", sequence, after)
	}
	return s.exec(ctx, fmt.Sprintf("INSERT INTO %s (%s) SELECT * FROM format(RowBinary, %s, unhex('%x')) WHERE %s",
		table, strings.Join(names, ", "), quote(strings.Join(structure, ", ")), chunk, where))
}

// CountStored returns how many distinct records are stored up to a sequence, voided and restated ones too.
func (s *Store) CountStored(ctx context.Context, except Exclusions, through uint64) (uint64, error) {
	return s.count(ctx, countRecords(except.outside("time")+" AND "+countsBy(through)))
}
