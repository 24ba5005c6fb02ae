package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"
)

func serveCommand() *cobra.Command {
	var s server
	command := &cobra.Command{
		Use:   "serve SERVICE...",
		Short: "Run a service against external NATS and ClickHouse servers",
		Long: "Serve runs any of: " + strings.Join(serviceNames(), ", ") + ".\n" +
			"Each can run as several replicas, and each answers /healthz, /readyz and /metrics.",
		Example: examples("serve meter --listen 127.0.0.1:8081 \\\n" +
			"    --nats nats://127.0.0.1:4222 --clickhouse clickhouse://headroom@127.0.0.1:9000"),
		ValidArgs: serviceNames(),
		Args:      cobra.MatchAll(cobra.MinimumNArgs(1), cobra.OnlyValidArgs),
		RunE: func(command *cobra.Command, names []string) error {
			return s.run(command.Context(), names, func(context.Context) error {
				s.servers.Deployment.Log.Info("serving",
					"services", strings.Join(names, ","), "url", s.url, "version", productVersion())
				return nil
			})
		},
	}
	s.addFlags(command)
	markRequired(command, "nats", "clickhouse")
	return command
}
