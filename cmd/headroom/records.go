package main

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/pkg/api"
)

func recordsCommand() *cobra.Command {
	return commandGroup("records", "List stored records, and void, amend or restate them",
		listRecordsCommand(), voidCommand(), amendCommand(), restateCommand(), correctionsCommand())
}

func listRecordsCommand() *cobra.Command {
	var span httpapi.Range
	var resource string
	var where []string
	var limit int
	command := remoteCommand(&cobra.Command{
		Use:     "list ACCOUNT",
		Short:   "List an account's records, voided ones too",
		Example: examples("records list acme --resource vcpu --from 2026-03-01 --where region=eu-west"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		params := api.ListRecordsParams{Resource: resource, Where: where, From: span.From, To: span.To}
		page, err := r.client.ListRecords(args[0], params).Page(ctx, "", limit)
		return show(r, map[string][]api.StoredRecord{"records": page.Items}, err, func() {
			printRecords(r.out, page.Items)
			if page.Next != "" {
				fmt.Fprintln(r.out, "… and more: narrow the range, or raise --limit.")
			}
		})
	})
	addRange(command, &span)
	command.Flags().StringVar(&resource, "resource", "", "only this resource")
	command.Flags().StringArrayVar(&where, "where", nil, "only those with this `FIELD=VALUE`; repeatable")
	command.Flags().IntVar(&limit, "limit", 100, "how many to list")
	return command
}

func printRecords(w io.Writer, records []api.StoredRecord) {
	t := newTable("TIME (UTC)", "END", "RESOURCE", "CLOUD", "USER", "INSTANCE", ">QUANTITY", "ID", "NOTES")
	for _, record := range records {
		notes := pairs(record.Attributes)
		if record.WorkClosed {
			notes = "closes " + record.Work + " " + notes
		}
		if record.VoidedBy != "" {
			notes = "voided by " + record.VoidedBy + " " + notes
		}
		t.row(formatTime(record.Time), formatTime(record.End), record.Resource, record.Cloud, record.User,
			record.Instance, record.Quantity, record.ID, strings.TrimSpace(notes))
	}
	t.print(w, "No records.")
}
