package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func workCommand() *cobra.Command {
	return commandGroup("work", "List and audit units of work",
		listWorkCommand(),
		remoteCommand(&cobra.Command{
			Use:     "show ACCOUNT ID",
			Short:   "Show a unit's state, metric, inputs and records",
			Example: examples("work show acme build-1812"),
			Args:    cobra.ExactArgs(2),
		}, showWork),
	)
}

func listWorkCommand() *cobra.Command {
	var account, state, olderThan, costliest string
	var limit int
	command := remoteCommand(&cobra.Command{
		Use:     "list",
		Short:   "List units of work: the latest, the costliest, or those left open",
		Example: examples("work list --costliest compute-units", "work list --state open --older-than 6h"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		params := api.ListWorkParams{Account: account, State: state, OlderThan: olderThan, Costliest: costliest}
		page, err := r.client.ListWork(params).Page(ctx, "", limit)
		t := newTable("ACCOUNT", "WORK", "STATE", "OPENED (UTC)", "CLOSED", ">RECORDS", "METRICS")
		const empty = "No such units. Open ones are listed by --state open."
		return showList(r, "units", page.Items, err, t, empty, func(u api.WorkUnit) {
			t.row(u.Account, u.Work, u.State, formatTime(u.Opened), formatTime(u.Closed), number(u.Records),
				strings.TrimSpace(pairs(u.Metrics)+" "+u.Reason))
		})
	})
	flags := command.Flags()
	flags.StringVar(&account, "account", "", "only this account's")
	flags.StringVar(&state, "state", "", "open, closed or failed (default: closed and failed)")
	flags.StringVar(&olderThan, "older-than", "", "only those opened longer ago than this, such as 6h")
	flags.StringVar(&costliest, "costliest", "", "sort by this `resource` of kind work, largest first")
	flags.IntVar(&limit, "limit", 50, "how many to list")
	return command
}

func showWork(ctx context.Context, r *remote, args []string) error {
	unit, err := r.client.GetWork(ctx, args[0], args[1])
	if err != nil {
		return err
	}
	records, err := r.client.ListRecords(args[0],
		api.ListRecordsParams{Where: []string{"work=" + args[1]}}).Collect(ctx)
	return show(r, struct {
		Unit    api.WorkUnit       `json:"unit"`
		Records []api.StoredRecord `json:"records"`
	}{unit, records}, err, func() {
		t := newTable("Work", unit.Work)
		for _, row := range [][]string{
			{"Account", unit.Account},
			{"State", unit.State},
			{"Reason", unit.Reason},
			{"Revision", number(unit.Revision)},
			{"Opened", formatTime(unit.Opened)},
			{"Closed", formatTime(unit.Closed)},
			{"Inputs", pairs(unit.Inputs)},
			{"Metrics", pairs(unit.Metrics)},
		} {
			if row[1] != "" {
				t.row(row...)
			}
		}
		t.print(r.out, "")
		fmt.Fprintln(r.out)
		printRecords(r.out, records)
	})
}
