package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func auditLogCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "acts",
		Short:   "List the audit log: what was changed, and by whom",
		Example: examples("acts --json"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		events, err := r.client.ListAuditEvents(api.ListAuditEventsParams{}).Collect(ctx)
		t := newTable("TIME (UTC)", "WHO", "ACT", "PATH", "STATUS")
		return showList(r, "acts", events, err, t, "Nothing has been done yet.", func(a api.AuditEvent) {
			t.row(formatTime(a.Time), a.Who, a.Operation, a.Path, number(a.Status))
		})
	})
}
