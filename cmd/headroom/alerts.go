package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func alertsCommand() *cobra.Command {
	var account string
	var follow, history bool
	command := remoteCommand(&cobra.Command{
		Use:     "alerts",
		Short:   "Show the alerts that are firing, or follow their changes",
		Example: examples("alerts", "alerts --account acme --history --follow"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		if follow {
			return ignoreCancel(followAlerts(ctx, r, account, history))
		}
		list := r.client.ListFiringAlerts(api.ListFiringAlertsParams{Account: account})
		empty := "No alert is firing."
		if history {
			list = r.client.ListAlerts(api.ListAlertsParams{Account: account}).List
			empty = "No alert has ever fired."
		}
		events, err := list.Collect(ctx)
		t := newTable("TIME (UTC)", "STATE", "ACCOUNT", "ALERT", "SCOPE", ">VALUE", ">LIMIT", "UNIT")
		return showList(r, "alerts", events, err, t, empty, func(e api.AlertEvent) {
			t.row(e.Time.Format(time.DateTime), e.State, e.Account, e.Name, e.Scope, shortDecimal(e.Value),
				shortDecimal(e.Limit), e.Unit)
		})
	})
	command.Flags().StringVar(&account, "account", "", "only this account's")
	command.Flags().BoolVarP(&follow, "follow", "f", false, "go on printing each change, a line each")
	command.Flags().BoolVar(&history, "history", false, "start with every past change, not only what is firing")
	return command
}

// followAlerts prints what is firing, or with history every past change, and then each change as it comes.
func followAlerts(ctx context.Context, r *remote, account string, history bool) error {
	printAlert := func(event api.AlertEvent) error {
		return printEvent(r, event, event.Time.Format(time.RFC3339)+"  "+printable(event.Summary))
	}
	var firing api.Page[api.AlertEvent]
	if !history {
		var err error
		firing, err = r.client.ListFiringAlerts(api.ListFiringAlertsParams{Account: account}).Page(ctx, "",
			api.MaxPageSize)
		if err != nil {
			return err
		}
	}
	// A change just after the cursor may already have been listed as firing.
	listed := map[string]bool{}
	for _, event := range firing.Items {
		listed[event.ID] = true
		if err := printAlert(event); err != nil {
			return err
		}
	}
	for event, err := range r.client.ListAlerts(api.ListAlertsParams{Account: account}).Follow(ctx,
		firing.EventsCursor) {
		if err == nil && !listed[event.ID] {
			err = printAlert(event)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
