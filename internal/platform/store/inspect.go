package store

import (
	"context"
	"fmt"

	"github.com/ClickHouse/clickhouse-go/v2"
)

// Server describes the ClickHouse that a database is on.
type Server struct {
	Version string `ch:"version"`
	// Shards and Replicas are those of Options.Cluster, and 0 if the server knows no such cluster.
	Shards   uint64 `ch:"shards"`
	Replicas uint64 `ch:"replicas"`
	// Cluster is Options.Cluster, and Addresses how many the DSN lists.
	Cluster   string `ch:"-"`
	Addresses int    `ch:"-"`

	Tables []Table `ch:"-"`
}

// Table describes one of the database's tables.
type Table struct {
	Name   string `ch:"name"`
	Engine string `ch:"engine"`
	// Synced is whether an insert is on disk before it is acknowledged.
	Synced bool `ch:"synced"`
}

// Engines has the engine that each table needs, without the prefix that replication adds.
var Engines = map[string]string{
	"records":      "MergeTree",
	"ids":          "MergeTree",
	"staged":       "MergeTree",
	"conflicts":    "ReplacingMergeTree",
	"meta":         "ReplacingMergeTree",
	"marks":        "ReplacingMergeTree",
	"voids":        "ReplacingMergeTree",
	"sums":         "ReplacingMergeTree",
	"window_days":  "ReplacingMergeTree",
	"work_records": "ReplacingMergeTree",
	"work_units":   "ReplacingMergeTree",
	"unsummed":     "ReplacingMergeTree",

	"document_index": "ReplacingMergeTree",
	"journal":        "ReplacingMergeTree",
	"billing_hints":  "ReplacingMergeTree",
	"ledger_events":  "ReplacingMergeTree",
	"review_marks":   "ReplacingMergeTree",
}

// Inspect describes the server. It works whether or not the database exists.
func (s *Store) Inspect(ctx context.Context) (server Server, err error) {
	options := s.parsed
	options.Auth.Database = ""
	err = withConnection(ctx, options, func(conn clickhouse.Conn) error {
		if _, err := readCapabilities(ctx, conn); err != nil {
			return err
		}
		err := conn.QueryRow(ctx, "SELECT version() AS version, uniqExact(shard_num) AS shards, count() AS replicas "+
			"FROM system.clusters WHERE cluster = "+quote(s.options.Cluster)).ScanStruct(&server)
		if err != nil {
			return fmt.Errorf("read its clusters: %w", err)
		}
		return conn.Select(ctx, &server.Tables,
			"SELECT name, engine, toBool(position(engine_full, 'fsync_after_insert = 1') > 0) AS synced "+
				"FROM system.tables WHERE database = "+quote(s.database)+" ORDER BY name")
	})
	if err != nil {
		return server, s.failure("inspect "+s.parsed.Addr[0], err)
	}
	server.Cluster = s.options.Cluster
	server.Addresses = len(s.parsed.Addr)
	return server, nil
}
