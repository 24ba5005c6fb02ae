package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/embedded/local"
)

// storeFlags are those of a command that opens the stores itself, while no service runs on them.
type storeFlags struct {
	options local.Options
	externalFlags
}

func (f *storeFlags) add(command *cobra.Command) {
	command.Flags().StringVar(&f.options.Dir, "data", defaultData, "the `directory` for the embedded servers' data")
	addEngineFlags(command, &f.options.Engine)
	f.addFlags(command)
}

// external reports whether neither server is embedded.
func (f *storeFlags) external() bool { return f.bus.URL != "" && f.store.DSN != "" }

// open starts whichever servers are embedded, and connects with the options that adjust returns.
func (f *storeFlags) open(
	ctx context.Context, adjust func(deployment.Options) deployment.Options,
) (*local.Servers, error) {
	connect, err := f.externalFlags.options(slog.Default())
	if err != nil {
		return nil, err
	}
	f.options.Connect = adjust(connect)
	if f.external() {
		f.options.Dir = ""
	}
	return local.Start(ctx, f.options)
}

// inspect opens stores that are there already, and changes nothing.
func (f *storeFlags) inspect(ctx context.Context) (*local.Servers, error) {
	if !f.external() && !local.Exists(f.options.Dir) {
		return nil, fmt.Errorf("%s is not a data directory: name one with --data, or give --nats and --clickhouse",
			f.options.Dir)
	}
	return f.open(ctx, deployment.Options.Inspecting)
}
