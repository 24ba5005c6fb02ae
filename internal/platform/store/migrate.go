package store

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"text/template"

	"github.com/ClickHouse/clickhouse-go/v2"
)

// SchemaVersion is the number of the last file in schema/. A released file
// never changes: a new one migrates from it.
const SchemaVersion = 2

// ErrNewerSchema reports a database written by a later release.
var ErrNewerSchema = errors.New("written by a newer Headroom: upgrade this binary")

//go:embed schema/*.sql
var schema embed.FS

// layout fills in the parts of the schema that differ on a cluster.
type layout struct {
	Database string
	cluster  string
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

// Synced makes an insert durable before it is acknowledged, which is not ClickHouse's default.
func (layout) Synced() string {
	return "fsync_after_insert = 1, fsync_part_directory = 1, " +
		"min_rows_to_fsync_after_merge = 1, min_bytes_for_wide_part = 67108864"
}

func (l layout) statements(version int) ([]string, error) {
	parsed, err := template.ParseFS(schema, fmt.Sprintf("schema/%d.sql", version))
	if err != nil {
		return nil, err
	}
	var text strings.Builder
	if err := parsed.Execute(&text, l); err != nil {
		return nil, err
	}
	return strings.Split(strings.TrimSuffix(text.String(), ";\n"), ";\n"), nil
}

func createDatabase(ctx context.Context, options clickhouse.Options, l layout) error {
	options.Auth.Database = ""
	conn, err := clickhouse.Open(&options)
	if err != nil {
		return err
	}
	// Asking first lets a user who may not create databases use one made for them.
	var exists uint8
	err = conn.QueryRow(ctx, "EXISTS DATABASE "+l.Database).Scan(&exists)
	if err == nil && exists == 0 {
		err = conn.Exec(ctx, "CREATE DATABASE IF NOT EXISTS "+l.Database+" "+l.OnCluster())
	}
	return errors.Join(err, conn.Close())
}

func (s *Store) migrate(ctx context.Context, l layout, deployment string) error {
	err := s.exec(ctx, "CREATE TABLE IF NOT EXISTS meta "+l.OnCluster()+" (name String, value String) ENGINE = "+
		l.Replacing("")+" ORDER BY (name, value) SETTINGS "+l.Synced())
	if err != nil {
		return err
	}
	facts, err := list[struct {
		Name  string `ch:"name"`
		Value string `ch:"value"`
	}](ctx, s, "SELECT name, value FROM meta")
	if err != nil {
		return err
	}
	version := 0
	owner := deployment
	for _, fact := range facts {
		switch fact.Name {
		case "schema":
			number, err := strconv.Atoi(fact.Value)
			if err != nil {
				return fmt.Errorf("database %s has the schema version %q", s.database, fact.Value)
			}
			version = max(version, number)
		case "deployment":
			owner = fact.Value
		}
	}
	if version > SchemaVersion {
		return fmt.Errorf("database %s has schema %d: %w", s.database, version, ErrNewerSchema)
	}
	if owner != deployment {
		// New positions would start again from 1, and collide with the stored ones.
		return fmt.Errorf(
			"database %s belongs to other NATS streams than these: "+
				"restore both from one backup, or name an empty database",
			s.database,
		)
	}
	for version++; version <= SchemaVersion; version++ {
		statements, err := l.statements(version)
		if err != nil {
			return err
		}
		statements = append(statements,
			fmt.Sprintf("INSERT INTO meta VALUES ('schema', '%d'), ('deployment', %s)", version, quote(deployment)))
		for _, statement := range statements {
			if err := s.exec(ctx, statement); err != nil {
				return fmt.Errorf("migrate to schema %d: %w", version, err)
			}
		}
	}
	return nil
}
