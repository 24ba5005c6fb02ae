// Command headroom meters usage across clouds, and bills it.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/headroom-metering/headroom/internal/embedded/chserver"
)

// version is set by the linker in a release.
var version string

func main() {
	chserver.RunChild()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	err := newRoot().ExecuteContext(ctx)
	if status, chosen := errors.AsType[exitError](err); chosen {
		os.Exit(int(status))
	}
	if err != nil && ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, describeError(err))
		os.Exit(1)
	}
}

// exitError ends the program with a status and no message.
type exitError int

func (e exitError) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:     "headroom",
		Short:   "Meter usage across clouds, and bill it",
		Version: productVersion(),
		Long: "Headroom meters usage across clouds, sets it against subscription limits, and bills it.\n" +
			"Every flag can be set by a variable: --nats-listen by HEADROOM_NATS_LISTEN, and so on.",
		SilenceUsage:  true,
		SilenceErrors: true,
		PersistentPreRunE: func(command *cobra.Command, _ []string) error {
			return flagsFromEnvironment(command.Flags())
		},
	}
	useFlagTable(root)
	root.SetFlagErrorFunc(func(command *cobra.Command, err error) error {
		return fmt.Errorf("%w: see %s --help", err, command.CommandPath())
	})
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, command := range commands {
			command.GroupID = title
			root.AddCommand(command)
		}
	}
	group("Without a server",
		initCommand(),
		billCommand(),
		windowsCommand(),
		checkCommand(),
	)
	group("Running",
		demoCommand(),
		upCommand(),
		serveCommand(),
		agentCommand(),
	)
	group("Metering",
		sendCommand(),
		marginsCommand(),
		rollupCommand(),
		alertsCommand(),
		recordsCommand(),
		workCommand(),
		rejectedCommand(),
	)
	group("Billing",
		accountsCommand(),
		invoicesCommand(),
		explainCommand(),
		auditCommand(),
		simulateCommand(),
		recommendCommand(),
		imagesCommand(),
		marketCommand(),
		applyCommand(),
		catalogCommand(),
	)
	group("Operating",
		statusCommand(),
		doctorCommand(),
		agentsCommand(),
		collectCommand(),
		commandsCommand(),
		deliveriesCommand(),
		tokensCommand(),
		auditLogCommand(),
		backupCommand(),
		restoreCommand(),
		repairCommand(),
		pruneCommand(),
	)
	return root
}

// productVersion returns the version that the linker set, or else the one that go install recorded.
func productVersion() string {
	info, built := debug.ReadBuildInfo()
	if version == "" && built && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version
	}
	return cmp.Or(version, "dev")
}

// flagsFromEnvironment sets each flag that is not on the command line from its HEADROOM_* variable.
func flagsFromEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		name := "HEADROOM_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		value := os.Getenv(name)
		if value == "" || flag.Changed {
			return
		}
		if flags.Set(flag.Name, value) != nil {
			err = errors.Join(err, fmt.Errorf("%s is not a valid %s", name, flag.Value.Type()))
		}
	})
	return err
}

// commandGroup returns a command that only holds others, and prints its help when it is run.
func commandGroup(use, short string, children ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{
		Use:   use,
		Short: short,
		Args:  cobra.NoArgs,
		RunE:  func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(children...)
	return command
}

// markRequired marks flags that must be given.
func markRequired(command *cobra.Command, names ...string) {
	for _, name := range names {
		cobra.CheckErr(command.MarkFlagRequired(name)) // only a misspelt name fails
	}
}
