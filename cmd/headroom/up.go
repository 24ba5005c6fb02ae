package main

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/embedded/local"
	"github.com/headroom-metering/headroom/services/console"
)

func upCommand() *cobra.Command {
	var s server
	command := &cobra.Command{
		Use:     "up",
		Short:   "Run every service, with NATS and ClickHouse embedded",
		Example: examples("up --catalog catalog.yaml"),
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return s.run(command.Context(), serviceNames(), func(context.Context) error {
				s.announce(command.OutOrStdout())
				return nil
			})
		},
	}
	s.addEmbeddedFlags(command)
	return command
}

func (s *server) addEmbeddedFlags(command *cobra.Command) {
	s.addFlags(command)
	command.Flags().StringVar(&s.options.Dir, "data", defaultData, "the `directory` for the embedded servers' data")
	command.Flags().StringVar(&s.options.NATSListen, "nats-listen", "127.0.0.1:4222",
		"the `HOST:PORT` for the embedded NATS")
	s.reserve = 256 << 20
	command.Flags().Var(&s.reserve, "disk-reserve",
		"refuse usage while the data directory's disk has less than this free")
	addEngineFlags(command, &s.options.Engine)
}

func (s *server) announce(w io.Writer) {
	text := fmt.Sprintf("Headroom is up. Ctrl-C stops it.\n  HTTP     %s\n  Console  %[1]s%s\n", s.url, console.Root)
	if s.servers.NATS != nil {
		text += fmt.Sprintf("  NATS     %s\n", s.servers.NATS.URL())
	}
	if os.Getenv("HEADROOM_TOKEN") == "" && s.tokenFile == "" {
		text += fmt.Sprintf("  Token    in %s\n", local.TokenPath(s.options.Dir))
	}
	if version := s.servers.Deployment.Terms.Current().Version; version > 0 {
		text += fmt.Sprintf("  Catalog  version %d\n", version)
	} else {
		text += "  Catalog  none yet: run headroom apply FILE\n"
	}
	fmt.Fprint(w, text)
}
