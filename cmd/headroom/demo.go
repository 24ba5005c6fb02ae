package main

import (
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
	// It has the defaults of up, and none of the flags that could point it at a real deployment.
	s.addEmbeddedFlags(&cobra.Command{})
	s.logLevel = "warn"
	s.options.NATSListen = "127.0.0.1:0"
	command := &cobra.Command{
		Use:   "demo",
		Short: "Run everything with made-up customers, and print a link to the console",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			// Closing the terminal also leaves nothing behind.
			ctx, release := signal.NotifyContext(command.Context(), syscall.SIGHUP)
			defer release()
			scratch, err := os.MkdirTemp("", "headroom-demo-")
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
			if s.options.Dir == "" {
				s.options.Dir, s.options.Scratch = filepath.Join(scratch, "data"), true
			}
			receiving, stop := context.WithCancel(context.WithoutCancel(ctx))
			defer stop()
			s.settings.notify, err = demo.Receive(receiving, scratch)
			if err != nil {
				return err
			}
			return s.run(ctx, serviceNames(), func(ctx context.Context) error {
				if err := s.demonstrate(ctx, command.OutOrStdout()); ctx.Err() == nil {
					return err
				}
				return ctx.Err()
			})
		},
	}
	command.Flags().
		StringVar(&s.options.Dir, "data", "", "a `directory` to keep the demo in (default: a temporary one, removed at the end)")
	command.Flags().StringVar(&s.listen, "listen", defaultListen, "the `HOST:PORT` for HTTP, on this machine")
	addEngineFlags(command, &s.options.Engine)
	return command
}

func (s *server) demonstrate(ctx context.Context, w io.Writer) error {
	b := s.servers.Deployment
	tokens := s.router.Tokens
	fmt.Fprintln(w, "Loading three weeks of usage…")
	d, err := demo.Load(ctx, b)
	if err != nil {
		return err
	}
	config, err := agent.ParseConfig("", []byte(demoAgent), agent.Overrides{
		Name:    demo.Machine,
		Account: demo.Machine,
		Cloud:   "on-prem",
		NATS:    s.servers.Broker.URL(),
		State:   filepath.Join(s.options.Dir, "agent"),
	})
	if err != nil {
		return err
	}
	text := "The demo is up. Ctrl-C stops it. Each link signs you in, and lasts a day.\n"
	for _, grant := range []auth.Grant{{Name: "Operator", Role: auth.Admin}, {Name: "Customer", Role: auth.Reader, Account: "acme"}} {
		grant.Expires = b.Now().Add(24 * time.Hour)
		token, _, err := tokens.Issue(ctx, grant)
		if err != nil {
			return err
		}
		text += fmt.Sprintf("  %s  %s%ssign-in#token=%s\n", grant.Name, s.url, console.Root, token)
	}
	if os.Getenv("HEADROOM_TOKEN") == "" {
		text += fmt.Sprintf(
			"For other commands:\n  export HEADROOM_URL=%s HEADROOM_TOKEN=$(cat %q)\n",
			s.url,
			local.TokenPath(s.options.Dir),
		)
	}
	fmt.Fprint(w, text)

	ctx, stop := context.WithCancel(ctx)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer stop()
	tasks.Go(func() { d.Run(ctx) })
	tasks.Go(func() { d.Buy(ctx, tokens, s.url) })
	return agent.Run(ctx, config, agent.Options{Token: s.token, Version: productVersion(), Log: b.Log})
}
