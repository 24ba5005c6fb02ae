package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/demo"
	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/embedded/local"
	"github.com/headroom-metering/headroom/services/agent"
	"github.com/headroom-metering/headroom/services/console"
)

const demoAgent = `
collectors:
  - type: host
    measure: [{metric: cpu, resource: vcpu}, {metric: memory, resource: memory}]
`

func demoCommand() *cobra.Command {
	var s server
	// Adding up's flags to a throwaway command sets their defaults. The demo offers none of the flags that could
	// point it at a real deployment.
	s.addEmbeddedFlags(&cobra.Command{})
	s.logging.level = "warn"
	s.options.NATSListen = "127.0.0.1:0"
	command := &cobra.Command{
		Use:     "demo",
		Short:   "Run everything with made-up customers, and print a link to the console",
		Example: examples("demo"),
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			// Catch SIGHUP too, so that closing the terminal removes the temporary directory.
			ctx, release := signal.NotifyContext(command.Context(), syscall.SIGHUP)
			defer release()
			scratch, err := os.MkdirTemp("", "headroom-demo-")
			if err != nil {
				return fmt.Errorf("make a temporary directory: %w", err)
			}
			defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
			if s.options.Dir == "" {
				s.options.Dir = filepath.Join(scratch, "data")
				s.options.Scratch = true
			}
			receiving, stop := context.WithCancel(context.WithoutCancel(ctx))
			defer stop()
			s.settings.notify, err = demo.Receive(receiving, scratch)
			if err != nil {
				return fmt.Errorf("start the demo's webhook receiver: %w", err)
			}
			return s.run(ctx, serviceNames(), func(ctx context.Context) error {
				err := s.demonstrate(ctx, command.OutOrStdout())
				return cmp.Or(ctx.Err(), err)
			})
		},
	}
	command.Flags().StringVar(&s.options.Dir, "data", "",
		"a `directory` to keep the demo in (default: a temporary one, removed at the end)")
	command.Flags().StringVar(&s.listen, "listen", defaultListen, "the `HOST:PORT` for HTTP, on this machine")
	addEngineFlags(command, &s.options.Engine)
	return command
}

// demonstrate loads the made-up history, prints the sign-in links, and then sends live usage until ctx ends.
func (s *server) demonstrate(ctx context.Context, w io.Writer) error {
	d := s.servers.Deployment
	tokens := s.router.Tokens
	fmt.Fprintln(w, "Loading three weeks of usage…")
	world, err := demo.Load(ctx, d)
	if err != nil {
		return err
	}
	config, err := agent.ParseConfig("", []byte(demoAgent), agent.Overrides{
		Name:    demo.Machine,
		Account: demo.Machine,
		Cloud:   "on-prem",
		NATS:    s.servers.NATS.URL(),
		State:   filepath.Join(s.options.Dir, "agent"),
	})
	if err != nil {
		return err
	}
	text := "The demo is up. Ctrl-C stops it. Each link signs you in, and lasts a day.\n"
	for _, grant := range []auth.Grant{
		{Name: "Operator", Role: auth.Admin},
		{Name: "Customer", Role: auth.Reader, Account: "acme"},
	} {
		grant.Expires = d.Now().Add(24 * time.Hour)
		token, _, err := tokens.Issue(ctx, grant)
		if err != nil {
			return fmt.Errorf("make a token for the demo: %w", err)
		}
		text += fmt.Sprintf("  %s  %s%ssign-in#token=%s\n", grant.Name, s.url, console.Root, token)
	}
	if os.Getenv("HEADROOM_TOKEN") == "" {
		text += fmt.Sprintf("For other commands:\n  export HEADROOM_URL=%s HEADROOM_TOKEN=$(cat %q)\n", s.url,
			local.TokenPath(s.options.Dir))
	}
	fmt.Fprint(w, text)

	ctx, stop := context.WithCancel(ctx)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer stop()
	tasks.Go(func() { world.Run(ctx) })
	tasks.Go(func() { world.Buy(ctx, tokens, s.url) })
	return agent.Run(ctx, config, agent.Options{Token: s.token, Version: productVersion(), Log: d.Log})
}
