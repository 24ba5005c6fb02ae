package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func rejectedCommand() *cobra.Command {
	command := remoteCommand(&cobra.Command{
		Use:     "rejected",
		Short:   "List the records that were published to NATS and refused",
		Example: examples("rejected"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		rejections, err := r.client.ListRejected(api.ListRejectedParams{}).Collect(ctx)
		t := newTable("TIME (UTC)", "CLOUD", "ACCOUNT", ">INDEX", "REASON")
		return showList(r, "rejected", rejections, err, t, "Nothing has been rejected.", func(e api.Rejection) {
			t.row(formatTime(e.Time), e.Cloud, e.Account, number(e.Index), e.Reason)
			for _, further := range e.More {
				t.row(formatTime(e.Time), e.Cloud, e.Account, number(further.Index), further.Reason)
			}
		})
	})
	command.AddCommand(replayCommand())
	return command
}

func replayCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "replay",
		Short:   "Store those that the catalog now accepts",
		Example: examples("rejected replay"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		result, err := r.client.ReplayRejected(ctx)
		return show(r, result, err, func() {
			fmt.Fprintf(r.out, "Stored %d records; %d are still refused.\n", result.Accepted, result.Rejected)
		})
	})
}
