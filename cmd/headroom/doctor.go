package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/embedded/local"
	"github.com/headroom-metering/headroom/pkg/api"
)

func doctorCommand() *cobra.Command {
	var stores storeFlags
	r := &remote{}
	command := &cobra.Command{
		Use:   "doctor",
		Short: "Say what is wrong with the stores or their servers, and the way out",
		Long: "Doctor checks that the streams and the database belong together, and that NATS and\n" +
			"ClickHouse are set up as Headroom needs. It changes nothing, and exits with 1 on a problem.\n\n" +
			"It opens the stores itself if it is given --nats and --clickhouse, or a data directory\n" +
			"that is not in use. Otherwise it asks the server at --url.",
		Example: examples("doctor", "doctor --nats nats://127.0.0.1:4222 --clickhouse clickhouse://127.0.0.1:9000"),
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			r.out = command.OutOrStdout()
			diagnosis, err := examine(command, &stores, r)
			if err := show(r, diagnosis, err, func() { printDiagnosis(r.out, diagnosis) }); err != nil {
				return err
			}
			if diagnosis.Problems > 0 {
				return exitError(1)
			}
			return nil
		},
	}
	stores.add(command)
	r.addFlags(command)
	return command
}

func examine(command *cobra.Command, stores *storeFlags, r *remote) (api.Diagnosis, error) {
	ctx := command.Context()
	// An address wins over a directory that only happens to be here.
	asksServer := command.Flags().Changed("url") && !command.Flags().Changed("data") ||
		!local.Exists(stores.options.Dir)
	if stores.external() || !asksServer {
		servers, err := stores.inspect(ctx)
		if err == nil {
			defer servers.Close()
			return examineDirectly(ctx, stores, servers), nil
		}
		if !errors.Is(err, local.ErrInUse) {
			return api.Diagnosis{}, err
		}
		if os.Getenv("HEADROOM_TOKEN") == "" {
			r.tokenFile = cmp.Or(r.tokenFile, local.TokenPath(stores.options.Dir))
		}
	}
	r.caFile = stores.caFile
	if err := r.open(command); err != nil {
		return api.Diagnosis{}, err
	}
	return r.client.ExamineDeployment(ctx)
}

func examineDirectly(ctx context.Context, stores *storeFlags, servers *local.Servers) api.Diagnosis {
	examiner := servers.Deployment.Doctor
	if servers.NATS != nil || os.Getenv(systemPasswordVariable) != "" {
		// Without this connection the doctor says what it could not check.
		if system, err := stores.dialSystem(servers, stores.options.Connect); err == nil {
			defer system.Close()
			examiner.System = system
		}
	}
	found := examiner.Examine(ctx)
	diagnosis := api.Diagnosis{Problems: found.Problems}
	for _, check := range found.Checks {
		diagnosis.Checks = append(diagnosis.Checks, api.DoctorCheck{
			Part:    check.Part,
			Level:   api.DoctorLevel(check.Level),
			Message: check.Message,
			Remedy:  check.Remedy,
		})
	}
	return diagnosis
}

func printDiagnosis(w io.Writer, diagnosis api.Diagnosis) {
	for _, check := range diagnosis.Checks {
		fmt.Fprintf(w, "%-8s %-11s %s\n", check.Level, check.Part, printable(check.Message))
		if check.Remedy != "" {
			fmt.Fprintf(w, "%21s%s\n", "", check.Remedy)
		}
	}
}
