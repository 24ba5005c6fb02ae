package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/doctor"
	"github.com/headroom-metering/headroom/pkg/api"
)

func repairCommand() *cobra.Command {
	var stores storeFlags
	var path string
	var noBackup bool
	r := &remote{}
	command := &cobra.Command{
		Use:   "repair --backup FILE",
		Short: "Make streams and a database that disagree agree again",
		Long: "Repair is for when a stream or the database has been lost, or put back to an earlier time.\n" +
			"Stop every service first. It keeps all that is left of each store, adds what the backup has,\n" +
			"and says what must be sent again. Nothing is billed afterwards until headroom repair finish.",
		Example: examples("repair --backup headroom.tar.gz"),
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if noBackup == (path != "") {
				return errors.New("give the newest backup with --backup, or if there is none, --no-backup")
			}
			r.out = command.OutOrStdout()
			repair, err := repairStores(command.Context(), &stores, path)
			return show(r, repair, err, func() { printRepair(r.out, repair) })
		},
	}
	command.Flags().StringVar(&path, "backup", "", "the newest backup `file`")
	command.Flags().BoolVar(&noBackup, "no-backup", false, "go on without one")
	command.Flags().BoolVar(&r.json, "json", false, "print JSON")
	stores.add(command)
	command.AddCommand(finishRepairCommand())
	return command
}

func repairStores(ctx context.Context, stores *storeFlags, path string) (consistency.Repair, error) {
	var source io.ReadSeeker
	if path != "" {
		file, err := os.Open(path)
		if err != nil {
			return consistency.Repair{}, fmt.Errorf("open the backup: %w", err)
		}
		defer file.Close()
		source = file
	}
	servers, err := stores.inspect(ctx)
	if err != nil {
		return consistency.Repair{}, err
	}
	defer servers.Close()
	return servers.Deployment.Backups.Repair(ctx, source)
}

func printRepair(w io.Writer, repair consistency.Repair) {
	for _, problem := range repair.Problems {
		fmt.Fprintf(w, "Repaired: %s.\n", problem)
	}
	fmt.Fprintln(w, "\nNothing is billed until these are done:\n  1. Start the services.")
	for i, step := range doctor.Steps(repair) {
		fmt.Fprintf(w, "  %d. %s\n", i+2, step)
	}
}

func finishRepairCommand() *cobra.Command {
	var request api.FinishRepairRequest
	command := remoteCommand(&cobra.Command{
		Use:     "finish",
		Short:   "Audit the invoices after a repair, and let billing go on",
		Example: examples("repair finish"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		audit, err := r.client.FinishRepair(ctx, request)
		return show(r, audit, err, func() {
			fmt.Fprintf(r.out, "Billing goes on. %d invoices were rated again, and %d of them will be adjusted.\n",
				audit.Invoices, len(audit.Findings))
		})
	})
	command.Flags().BoolVar(&request.Force, "force", false,
		"finish even if invoices come to less than was billed, and refund the differences")
	return command
}
