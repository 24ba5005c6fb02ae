package store

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"text/template"

	"github.com/ClickHouse/ch-go/proto"

	"github.com/ClickHouse/clickhouse-go/v2"
)

// SchemaVersion is the number of the last file in schema/. A released file
// never changes: a new one migrates from it.
const SchemaVersion = 7

// ErrNewerSchema reports a database written by a later release.
var ErrNewerSchema = errors.New("written by a newer Headroom: upgrade this binary")

// ErrOtherDeployment reports a database that was filled from other streams. Their positions would collide.
var ErrOtherDeployment = errors.New("it belongs to other NATS streams than these")

//go:embed schema/*.sql
var schema embed.FS

// layout fills in the parts of the schema that differ on a cluster.
type layout struct {
	Database string
	cluster  string
	server   capabilities
}

func (l layout) replicated() bool { return l.cluster != "" && l.cluster != CloudCluster }

func (l layout) OnCluster() string {
	if !l.replicated() {
		return ""
	}
	return "ON CLUSTER " + l.cluster
}

func (l layout) Replacing(version string) string {
	if l.replicated() {
		return "ReplicatedReplacingMergeTree(" + version + ")"
	}
	return "ReplacingMergeTree(" + version + ")"
}

func (l layout) Plain() string {
	if l.replicated() {
		return "ReplicatedMergeTree"
	}
	return "MergeTree"
}

// Monthly partitions a table by the month of a column. All time before 2024 shares one partition: an insert writes
// a part for each that it touches, and records with garbled times would touch hundreds.
func (layout) Monthly(column string) string {
	return "greatest(toYYYYMM(" + column + "), 202312)"
}

// Synced makes an insert durable before it is acknowledged, which is not ClickHouse's default.
func (layout) Synced() string {
	return "fsync_after_insert = 1, fsync_part_directory = 1, " +
		"min_rows_to_fsync_after_merge = 1, min_bytes_for_wide_part = 67108864"
}

func (l layout) statements(version int) ([]string, error) {
	parsed, err := template.ParseFS(schema, fmt.Sprintf("schema/%d.sql", version))
	if err != nil {
		return nil, fmt.Errorf("parse it: %w", err)
	}
	var text strings.Builder
	if err := parsed.Execute(&text, l); err != nil {
		return nil, fmt.Errorf("fill it in: %w", err)
	}
	return strings.Split(strings.TrimSuffix(l.server.adapt(text.String()), ";\n"), ";\n"), nil
}

// ensureDatabase asks first, which lets a user who may not create databases use one made for them.
func ensureDatabase(ctx context.Context, conn clickhouse.Conn, l layout, mayCreate bool) error {
	var exists uint8
	err := conn.QueryRow(ctx, "EXISTS DATABASE "+l.Database).Scan(&exists)
	if err == nil && exists == 0 {
		if !mayCreate {
			return ErrNoDatabase
		}
		err = conn.Exec(ctx, "CREATE DATABASE IF NOT EXISTS "+l.Database+" "+l.OnCluster())
	}
	if err != nil {
		return fmt.Errorf("open database %s: %w", l.Database, err)
	}
	return nil
}

// readMeta returns the version of the database's schema, and the deployment that it belongs to.
func readMeta(ctx context.Context, conn clickhouse.Conn) (version int, owner string, err error) {
	var facts []struct {
		Name  string `ch:"name"`
		Value string `ch:"value"`
	}
	err = conn.Select(ctx, &facts, "SELECT name, value FROM meta")
	if err != nil && errorCode(err) != proto.ErrUnknownTable {
		return 0, "", fmt.Errorf("read the version of the schema: %w", err)
	}
	for _, fact := range facts {
		switch fact.Name {
		case "schema":
			number, err := strconv.Atoi(fact.Value)
			if err != nil {
				return 0, "", fmt.Errorf("the schema has the version %q", fact.Value)
			}
			version = max(version, number)
		case "deployment":
			owner = fact.Value
		}
	}
	return version, owner, nil
}

// migrate brings the schema up to date, and returns its version.
func (c *connector) migrate(ctx context.Context, conn clickhouse.Conn, l layout, mayCreate bool) (int, error) {
	version, owner, err := readMeta(ctx, conn)
	switch {
	case err != nil:
		return 0, err
	case version > SchemaVersion:
		return 0, fmt.Errorf("database %s has schema %d: %w", c.database, version, ErrNewerSchema)
	case version == 0 && !mayCreate:
		return 0, ErrNoDatabase
	case c.options.Inspect:
		return version, nil
	case version > 0 && owner != c.options.Deployment:
		return 0, ErrOtherDeployment
	}
	isNew := version == 0
	for version++; version <= SchemaVersion; version++ {
		if version == repartitionedIn && !isNew {
			if err := l.repartition(ctx, conn); err != nil {
				return 0, fmt.Errorf("migrate to schema %d: %w", version, err)
			}
		}
		statements, err := l.statements(version)
		if err != nil {
			return 0, fmt.Errorf("read schema %d: %w", version, err)
		}
		if version == 1 {
			statements = append(statements, "CREATE TABLE IF NOT EXISTS meta "+l.OnCluster()+
				" (name String, value String) ENGINE = "+l.Replacing("")+" ORDER BY (name, value) SETTINGS "+l.Synced())
		}
		statements = append(statements, fmt.Sprintf("INSERT INTO meta VALUES ('schema', '%d'), ('deployment', %s)",
			version, quote(c.options.Deployment)))
		for _, statement := range statements {
			if err := conn.Exec(ctx, statement); err != nil {
				return 0, fmt.Errorf("migrate to schema %d: %w", version, err)
			}
		}
	}
	return SchemaVersion, nil
}
