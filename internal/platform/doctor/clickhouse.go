package doctor

import (
	"context"
	"errors"
	"fmt"

	"github.com/headroom-metering/headroom/internal/platform/store"
)

const clickHousePart = "ClickHouse"

func (doc *Doctor) examineClickHouse(ctx context.Context, d *Diagnosis) {
	server, err := doc.Store.Inspect(ctx)
	switch {
	case errors.Is(err, store.ErrOldServer):
		d.note(Problem, clickHousePart, err.Error(), "Upgrade it.")
	case err != nil:
		d.note(Problem, clickHousePart, err.Error(),
			"Start it, or check --clickhouse. Usage waits in its stream meanwhile.")
	default:
		examineServer(d, server)
	}
}

func examineServer(d *Diagnosis, server store.Server) {
	d.note(OK, clickHousePart, "version "+server.Version, "")
	replicated := server.Cluster != "" && server.Cluster != store.CloudCluster
	if replicated {
		d.judge(server.Shards == 1, Problem, clickHousePart,
			fmt.Sprintf("cluster %s has %d shards and %d replicas", server.Cluster, server.Shards, server.Replicas),
			"Name a cluster of exactly one shard. With more, each query would see only a part of the usage.")
	}
	if server.Cluster == "" && server.Addresses > 1 {
		d.note(Problem, clickHousePart, "--clickhouse lists several servers, whose tables are not replicated",
			"Give --clickhouse-cluster, or list one.")
	}
	prefix := ""
	if replicated {
		prefix = "Replicated"
	}
	before := len(d.Checks)
	for _, table := range server.Tables {
		engine, ours := store.Engines[table.Name]
		cloud := server.Cluster == store.CloudCluster
		switch {
		case !ours:
		case table.Engine != prefix+engine && (!cloud || table.Engine != "Shared"+engine):
			d.note(Problem, clickHousePart,
				fmt.Sprintf("table %s is a %s, and should be a %s", table.Name, table.Engine, prefix+engine),
				"Give the --clickhouse-cluster that it was made with. To change that, restore a backup into new "+
					"stores.")
		case !table.Synced && !cloud:
			d.note(Problem, clickHousePart, "table "+table.Name+" acknowledges an insert before it is on disk",
				"Run ALTER TABLE "+table.Name+" MODIFY SETTING fsync_after_insert = 1.")
		}
	}
	if len(d.Checks) == before && len(server.Tables) > 0 {
		d.note(OK, clickHousePart, "the tables have the right engines, and sync every insert", "")
	}
}
