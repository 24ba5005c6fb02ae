package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func commandsCommand() *cobra.Command {
	var account string
	var limit int
	list := remoteCommand(&cobra.Command{
		Use:     "commands",
		Short:   "List the commands sent to agents, and their outcomes",
		Example: examples("commands --account acme"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		page, err := r.client.ListCommands(api.ListCommandsParams{Account: account}).Page(ctx, "", limit)
		t := newTable("TIME (UTC)", "ID", "ACCOUNT", "KIND", "ABOUT", "STATE", "AGENT", "DETAIL")
		return showList(r, "commands", page.Items, err, t, "No command has been sent.", func(s api.CommandStatus) {
			if len(s.Outcomes) == 0 {
				t.row(s.Time.Format(time.DateTime), s.ID, s.Account, string(s.Kind), describeCommand(s.Command),
					string(s.State), "", "")
			}
			for _, o := range s.Outcomes {
				t.row(s.Time.Format(time.DateTime), s.ID, s.Account, string(s.Kind), describeCommand(s.Command),
					string(o.State), o.Cloud+"/"+o.Agent, fmt.Sprintf("%.100s", o.Detail))
			}
		})
	})
	list.Flags().StringVar(&account, "account", "", "only this account's")
	list.Flags().IntVar(&limit, "limit", 50, "how many of the newest to list")
	list.AddCommand(retryCommand())
	return list
}

func retryCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "retry ACCOUNT ID",
		Short:   "Run a command again on the agents where it is not done",
		Example: examples("commands retry acme 5be1c0a94d7e3f21"),
		Args:    cobra.ExactArgs(2),
	}, func(ctx context.Context, r *remote, args []string) error {
		sent, err := r.client.RetryCommand(ctx, args[0], args[1])
		return show(r, sent, err, func() { fmt.Fprintf(r.out, "Sent attempt %d.\n", sent.Attempt) })
	})
}

func describeCommand(c api.Command) string {
	switch {
	case c.Alert != nil && c.Kind == api.CommandKindLift:
		return fmt.Sprintf("%s of %s", c.Alert.Action, c.Alert.Resource)
	case c.Alert != nil && c.Alert.TargetCloud != "":
		return fmt.Sprintf("%s %s to %s", c.Alert.Resource, signedDecimal(c.Alert.Excess), c.Alert.TargetCloud)
	case c.Alert != nil:
		return c.Alert.Resource + " " + signedDecimal(c.Alert.Excess)
	case c.Migration != nil:
		return fmt.Sprintf("%s %s to %s", c.Migration.Image, c.Migration.From, c.Migration.To)
	case c.Lease != nil:
		return c.Lease.Resource + " " + shortDecimal(c.Lease.Quantity)
	}
	return ""
}
