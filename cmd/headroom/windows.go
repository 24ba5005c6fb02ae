package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/offline"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/pkg/api"
)

func windowsCommand() *cobra.Command {
	var flags fileFlags
	var account, resource string
	command := &cobra.Command{
		Use:   "windows (--catalog FILE USAGE... | --account NAME)",
		Short: "Show the adaptive windows of usage files, or of an account on a server",
		Example: examples("windows --catalog catalog.yaml usage.csv",
			"windows --account acme --from 2026-03-02 --to 2026-03-03"),
	}
	flags.add(command)
	command.Flags().StringVar(&account, "account", "", "ask the server about this account (default range: today)")
	command.Flags().StringVar(&resource, "resource", "", "with --account, only this resource")
	r := addRemote(command)
	command.RunE = func(command *cobra.Command, paths []string) error {
		r.out = command.OutOrStdout()
		switch {
		case len(paths) > 0 && flags.catalog != "":
			return flags.run(command, paths, func(ctx context.Context, run *offline.Run) error {
				windows, err := run.Windows(ctx)
				return showWindows(r, windows, err)
			})
		case len(paths) > 0 || account == "":
			return errors.New("give --catalog and usage files, or --account to ask a server")
		}
		if err := r.open(command); err != nil {
			return err
		}
		params := api.ListWindowsParams{Resource: resource, From: flags.span.From, To: flags.span.To}
		listed, err := r.client.ListWindows(account, params).Collect(command.Context())
		windows := make([]query.Window, len(listed))
		for i, window := range listed {
			windows[i] = query.Window(window)
		}
		return showWindows(r, windows, err)
	}
	return command
}

func showWindows(r *remote, windows []query.Window, err error) error {
	t := newTable("ACCOUNT", "RESOURCE", "START (UTC)", ">LENGTH", ">USAGE", ">ALLOWANCE", ">MARGIN")
	const empty = "No windows: there is no limit or usage in the range."
	return showList(r, "windows", windows, err, t, empty, func(w query.Window) {
		t.row(w.Account, w.Resource, formatTime(w.Start),
			calendar.FormatDuration(w.End.Sub(w.Start).Milliseconds()), shortDecimal(w.Usage),
			shortDecimal(w.Allowance), signedDecimal(w.Margin))
	})
}
