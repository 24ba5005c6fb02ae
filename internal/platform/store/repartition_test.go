package store

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ClickHouse/clickhouse-go/v2"
	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/embedded/chtest"
)

// formatOne returns a database as the first release left it, with a record in each of 12 months, 8 of them before 2024,
// and one more that retention has hidden.
func formatOne(t *testing.T) (dsn string, exec func(string)) {
	t.Helper()
	dsn = chtest.Database(t)
	options, err := clickhouse.ParseDSN(dsn)
	if err != nil {
		t.Fatal(err)
	}
	conn, err := clickhouse.Open(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	exec = func(statement string) {
		if err := conn.Exec(t.Context(), statement); err != nil {
			t.Fatal(err)
		}
	}
	statements, err := layout{Database: options.Auth.Database}.statements(1)
	if err != nil {
		t.Fatal(err)
	}
	for _, statement := range statements {
		exec(strings.NewReplacer("greatest(toYYYYMM", "toYYYYMM", "), 202312)", ")").Replace(statement))
	}
	exec("CREATE TABLE meta (name String, value String) ENGINE = ReplacingMergeTree ORDER BY (name, value)")
	exec("INSERT INTO meta VALUES ('schema', '1'), ('deployment', 'one')")
	exec("INSERT INTO records (account, resource, time, position, quantity, attributes) SELECT 'a', 'r', " +
		"addMonths(toDateTime64('2023-05-01', 3, 'UTC'), number % 12), number + 1, 1.5, map('k', 'v') FROM numbers(13)")
	exec("DELETE FROM records WHERE position = 13")
	exec("INSERT INTO window_days (account, day, bounds, usages, allowances, margins) " +
		"VALUES ('a', '1999-01-01', [0, 1], [2], [3], [-1])")
	return dsn, exec
}

func TestOldMonthsShareAPartitionAfterAnUpgrade(t *testing.T) {
	for name, replicas := range map[string]int{"from the start": 1, "cut off, and then by three at once": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dsn, exec := formatOne(t)
			if replicas > 1 {
				for version := 2; version < repartitionedIn; version++ {
					statements, _ := layout{}.statements(version) // TestReplicatedSchemaParses checks them
					for _, statement := range append(statements,
						fmt.Sprintf("INSERT INTO meta VALUES ('schema', '%d')", version)) {
						exec(statement)
					}
				}
				exec("RENAME TABLE sums TO sums_format1")
			}
			var group errgroup.Group
			for range replicas {
				replica := open(t, dsn)
				group.Go(func() error { return replica.Connect(t.Context()) })
			}
			if err := group.Wait(); err != nil {
				t.Fatal(err)
			}
			s := open(t, dsn)
			for sql, want := range map[string]uint64{
				"SELECT uniqExact(position) FROM records":                                                12,
				"SELECT uniqExact(position) FROM records WHERE quantity = 1.5 AND attributes['k'] = 'v'": 12,
				"SELECT uniqExact(_partition_id) FROM records":                                           5,
				"SELECT count() FROM records_format1":                                                    0,
				"SELECT count() FROM windows WHERE margin = -1":                                          1,
				"SELECT count() FROM system.tables WHERE database = currentDatabase() " +
					"AND partition_key LIKE 'greatest%' AND engine_full LIKE '%fsync_after_insert = 1%'": 4,
				"SELECT count() FROM system.data_skipping_indices WHERE database = currentDatabase() " +
					"AND table IN ('records', 'sums')": 2,
			} {
				if got, err := s.count(t.Context(), sql); got != want || err != nil {
					t.Errorf("%s gives %d, want %d: %v", sql, got, want, err)
				}
			}
		})
	}
}
