package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/embedded/local"
	"github.com/headroom-metering/headroom/internal/platform/configfile"
	"github.com/headroom-metering/headroom/services/agent"
)

// agentGCPercent trades a little CPU for a heap that stays close to what is live.
const agentGCPercent = 30

// agentFlags are the flags that `agent` and `agent exec` share.
type agentFlags struct {
	path      string
	overrides agent.Overrides
	logging   logFlags
}

func (f *agentFlags) add(command *cobra.Command) {
	flags := command.Flags()
	o := &f.overrides
	flags.StringVar(&f.path, "config", "", "the agent's YAML `file`, whose settings the other flags replace")
	flags.StringVar(&o.Name, "name", "", "the agent's `name` (default: the host's)")
	flags.StringVar(&o.Cloud, "cloud", "", "the `cloud` that it reports for")
	flags.StringVar(&o.Account, "account", "", "the `account` of usage that names none")
	flags.StringVar(&o.User, "user", "", "the `user` of usage that names none")
	flags.StringVar(&o.NATS, "nats", "", "the `URLs` of NATS servers or leaf nodes (default nats://127.0.0.1:4222)")
	flags.StringVar(&o.TokenFile, "token-file", "",
		"a `file` that holds the token (default: $HEADROOM_TOKEN, or else the one in ./"+defaultData+")")
	flags.StringVar(&o.CA, "tls-ca", "", "a `file` of certificates to trust")
	flags.StringVar(&o.State, "state", "", "the `directory` for the spool (default ~/.local/state/headroom)")
	f.logging.add(command)
}

func (f *agentFlags) open() (config *agent.Config, options agent.Options, err error) {
	var text []byte
	if f.path != "" {
		text, err = configfile.Read(f.path)
		if err != nil {
			return nil, options, err
		}
	}
	config, err = agent.ParseConfig(f.path, text, f.overrides)
	if err != nil {
		return nil, options, err
	}
	options.Token, err = readSecret("HEADROOM_TOKEN", config.TokenFile)
	if err != nil {
		return nil, options, err
	}
	if options.Token == "" && config.TokenFile == "" {
		// As other commands do, use the token of a server that was started here. There may be none.
		options.Token, _ = readSecret("", local.TokenPath(cmp.Or(os.Getenv("HEADROOM_DATA"), defaultData)))
	}
	if options.Token == "" {
		return nil, options, errors.New(
			"no token: set HEADROOM_TOKEN, or name a file that holds one with token_file or --token-file")
	}
	options.Version = productVersion()
	options.Log, err = f.logging.logger()
	return config, options, err
}

func agentCommand() *cobra.Command {
	var f agentFlags
	command := &cobra.Command{
		Use:     "agent",
		Short:   "Report this machine's usage, and carry out its accounts' commands",
		Example: examples("agent --config agent.yaml"),
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			config, options, err := f.open()
			if err != nil {
				return err
			}
			if os.Getenv("GOGC") == "" {
				debug.SetGCPercent(agentGCPercent)
			}
			return agent.Run(command.Context(), config, options)
		},
	}
	f.add(command)
	markRequired(command, "config")
	command.AddCommand(execCommand())
	return command
}

func execCommand() *cobra.Command {
	var f agentFlags
	var job agent.Job
	command := &cobra.Command{
		Use:     "exec --work ID -- COMMAND [ARGUMENT...]",
		Short:   "Run a command, and meter it as a unit of work",
		Example: examples("agent exec --cloud on-prem --account acme --work build-1812 -- make build"),
		Args:    cobra.MinimumNArgs(1),
		RunE: func(command *cobra.Command, argv []string) error {
			config, options, err := f.open()
			if err != nil {
				return err
			}
			job.Argv = argv
			job.MemoryOptional = !command.Flags().Changed("memory")
			status, err := agent.Exec(command.Context(), config, options, job)
			if err != nil {
				fmt.Fprintln(command.ErrOrStderr(), err)
				status = max(status, 1)
			}
			return exitError(status)
		},
	}
	f.add(command)
	flags := command.Flags()
	flags.SetInterspersed(false)
	flags.StringVar(&job.Work, "work", "", "the unit of work's `id`")
	flags.StringVar(&job.CPU, "cpu", "vcpu", "the level `resource` for CPU, in cores; empty for none")
	flags.StringVar(&job.Memory, "memory", "memory", "the level `resource` for resident memory; empty for none")
	flags.BoolVar(&job.KeepOpen, "keep-open", false, "leave the unit for a later step to close")
	flags.DurationVar(&job.Every, "every", 10*time.Second, "how often to report while the command runs")
	markRequired(command, "work")
	return command
}
