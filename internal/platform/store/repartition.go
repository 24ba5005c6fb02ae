package store

import (
	"context"
	"fmt"
	"strings"

	"github.com/ClickHouse/clickhouse-go/v2"
)

// Format 1 gave every month since 1970 a partition, so one message of garbled times could hold the meter up for
// many seconds. ClickHouse can't change a partition key, so each such table is set aside and copied into a new one.
//
// Any step may be cut off, or taken by two replicas at once. A partition is dropped only after it has been copied
// whole, and readers skip a row that was copied twice. The old table stays, empty, so that a replica which is late
// can't set the new one aside.

// repartitionedIn is the version of the schema whose migration does it.
const repartitionedIn = 7

// monthlyTables lists the tables that are partitioned by month, each with its column.
var monthlyTables = []struct{ name, column string }{
	{"records", "time"}, {"sums", "start"}, {"window_days", "day"}, {"work_records", "time"},
}

// repartition leaves replicated tables as they are, since nothing here can try it on them.
func (l layout) repartition(ctx context.Context, conn clickhouse.Conn) error {
	if l.cluster != "" {
		return nil
	}
	for _, table := range monthlyTables {
		if err := l.repartitionTable(ctx, conn, table.name, table.column); err != nil {
			return fmt.Errorf("copy %s into new partitions: %w", table.name, err)
		}
	}
	return nil
}

func (l layout) repartitionTable(ctx context.Context, conn clickhouse.Conn, table, column string) error {
	old := table + "_format1"
	oldKey := " PARTITION BY toYYYYMM(" + column + ") "
	definition, err := readDefinition(ctx, conn, table)
	if err != nil {
		return err
	}
	var renameErr error
	if strings.Contains(definition, oldKey) {
		renameErr = conn.Exec(ctx, "RENAME TABLE "+table+" TO "+old)
	}
	definition, err = readDefinition(ctx, conn, old)
	if err != nil {
		return err
	}
	if definition == "" {
		// Either it has had the new key from the start, or no replica could set it aside.
		return wrapIf("set it aside", renameErr)
	}
	_, definition, _ = strings.Cut(definition, " (")
	definition = strings.Replace(definition, oldKey, " PARTITION BY "+l.Monthly(column)+" ", 1)
	if err := conn.Exec(ctx, "CREATE TABLE IF NOT EXISTS "+table+" ("+definition); err != nil {
		return fmt.Errorf("create it anew: %w", err)
	}
	var partitions []partitionID
	err = conn.Select(ctx, &partitions, "SELECT DISTINCT partition_id AS id FROM system.parts "+
		"WHERE database = currentDatabase() AND active AND table = "+quote(old))
	if err != nil {
		return fmt.Errorf("list its partitions: %w", err)
	}
	for _, partition := range partitions {
		for _, statement := range []string{
			"INSERT INTO " + table + " SELECT * FROM " + old + " WHERE _partition_id = " + quote(partition.ID) +
				" SETTINGS min_insert_block_size_bytes = 67108864",
			"ALTER TABLE " + old + " DROP PARTITION ID " + quote(partition.ID) +
				" SETTINGS max_partition_size_to_drop = 0",
		} {
			if err := conn.Exec(ctx, statement); err != nil {
				return fmt.Errorf("move the partition %s: %w", partition.ID, err)
			}
		}
	}
	return nil
}

// readDefinition returns the statement that creates a table, or nothing if there is no such table.
func readDefinition(ctx context.Context, conn clickhouse.Conn, table string) (definition string, err error) {
	err = conn.QueryRow(ctx, "SELECT max(create_table_query) FROM system.tables "+
		"WHERE database = currentDatabase() AND name = "+quote(table)).Scan(&definition)
	return definition, wrapIf("read the definition of "+table, err)
}

func wrapIf(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", doing, err)
}
