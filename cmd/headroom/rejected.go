package main

import (
	"context"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/ingest/submit"
)

func rejectedCommand() *cobra.Command {
	command := remoteCommand(&cobra.Command{
		Use:     "rejected",
		Short:   "List the records that were published to NATS and refused",
		Example: examples("rejected"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		rejections, err := getAll[submit.Rejection](ctx, r, "/v1/rejected", nil)
		t := newTable("TIME (UTC)", "CLOUD", "ACCOUNT", ">INDEX", "REASON")
		return showList(r, "rejected", rejections, err, t, "Nothing has been rejected.", func(e submit.Rejection) {
			for _, one := range e.Each() {
				t.row(formatTime(one.Time), one.Cloud, one.Account, number(one.Index), one.Reason)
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
		result, err := callEmpty[submit.Replayed](ctx, r, http.MethodPost, "/v1/rejected/replay")
		return show(r, result, err, func() {
			fmt.Fprintf(r.out, "Stored %d records; %d are still refused.\n", result.Accepted, result.Rejected)
		})
	})
}
