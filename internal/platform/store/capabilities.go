package store

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/ClickHouse/clickhouse-go/v2"
)

// OldestVersion is the oldest ClickHouse that Headroom runs on.
const OldestVersion = "24.8"

// capabilities is what a server supports. An unknown setting would fail every query that is sent with it.
type capabilities struct {
	Version string `ch:"version"`
	// Settings lists those of wantedSettings and mergeSetting that the server has.
	Settings []string `ch:"settings"`
}

// mergeSetting is the only table setting in the schema that OldestVersion lacks. It only saves work.
const mergeSetting = "min_parts_to_merge_at_once"

func wantedSettings(cluster string) clickhouse.Settings {
	settings := clickhouse.Settings{
		// Rows carry their own identity; ClickHouse's guess at a repeated insert would lose some.
		"async_insert":       "0",
		"deduplicate_insert": "disable",
		"insert_deduplicate": "0",

		"max_partitions_per_insert_block":             "0",
		"optimize_on_insert":                          "0",
		"do_not_merge_across_partitions_select_final": "1",
		"max_query_size":                              "67108864",
		"send_profile_events":                         "0",
	}
	if cluster != "" {
		// A replica that lacks an acknowledged insert then refuses to answer.
		settings["select_sequential_consistency"] = "1"
	}
	if cluster != "" && cluster != CloudCluster {
		settings["insert_quorum"] = "auto"
		settings["insert_quorum_parallel"] = "0"
	}
	return settings
}

func readCapabilities(ctx context.Context, conn clickhouse.Conn) (server capabilities, err error) {
	names := oneOf("name", append(slices.Collect(maps.Keys(wantedSettings("any"))), mergeSetting))
	err = conn.QueryRow(ctx, "SELECT version() AS version, groupArray(name) AS settings FROM ("+
		"SELECT name FROM system.settings WHERE "+names+" UNION ALL "+
		"SELECT name FROM system.merge_tree_settings WHERE "+names+")").ScanStruct(&server)
	if err != nil {
		return server, fmt.Errorf("ask for its version: %w", err)
	}
	return server, server.check()
}

func (c capabilities) check() error {
	parts := func(version string) []int {
		var year, month int
		_, _ = fmt.Sscanf(version, "%d.%d", &year, &month) // what can't be read is 0, and so too old
		return []int{year, month}
	}
	if slices.Compare(parts(c.Version), parts(OldestVersion)) < 0 {
		return fmt.Errorf("%w: this is version %s, and Headroom needs %s or later", ErrOldServer, c.Version,
			OldestVersion)
	}
	return nil
}

// settings returns the settings to send. A server that lacks one also lacks the behaviour that it turns off.
func (c capabilities) settings(cluster string) clickhouse.Settings {
	settings := wantedSettings(cluster)
	for name := range settings {
		if !slices.Contains(c.Settings, name) {
			delete(settings, name)
		}
	}
	return settings
}

// adapt leaves out of a part of the schema what the server lacks.
func (c capabilities) adapt(sql string) string {
	if slices.Contains(c.Settings, mergeSetting) {
		return sql
	}
	return regexp.MustCompile(mergeSetting+` = \d+, `).ReplaceAllString(sql, "")
}
