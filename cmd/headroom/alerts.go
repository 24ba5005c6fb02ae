package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/services/gateway"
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
		path := "/v1/alerts/firing"
		empty := "No alert is firing."
		if history {
			path = "/v1/alerts"
			empty = "No alert has ever fired."
		}
		events, err := getAll[alert.Event](ctx, r, path, queryOf("account", account))
		t := newTable("TIME (UTC)", "STATE", "ACCOUNT", "ALERT", "SCOPE", ">VALUE", ">LIMIT", "UNIT")
		return showList(r, "alerts", events, err, t, empty, func(e alert.Event) {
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
	var page httpapi.Page[alert.Event]
	if !history {
		firing, err := get[gateway.Firing](ctx, r, "/v1/alerts/firing", queryOf("account", account, "limit", "10000"))
		if err != nil {
			return err
		}
		page.Items = firing.Items
		page.Next = firing.Cursor
	}
	shown := map[string]bool{}
	for {
		// A change just after the cursor may already have been listed as firing.
		before := shown
		shown = map[string]bool{}
		for _, event := range page.Items {
			shown[event.ID] = true
			if before[event.ID] {
				continue
			}
			line := event.Time.Format(time.RFC3339) + "  " + printable(event.Summary)
			if err := printEvent(r, event, line); err != nil {
				return err
			}
		}
		next, err := get[httpapi.Page[alert.Event]](ctx, r, "/v1/alerts",
			queryOf("account", account, "cursor", page.Next, "wait", "25"))
		if err != nil && !retryable(err) || ctx.Err() != nil {
			return cmp.Or(ctx.Err(), err)
		}
		page.Items = nil
		if err == nil {
			page = next
			continue
		}
		fmt.Fprintln(os.Stderr, "trying again:", err)
		if err := bus.Sleep(ctx, followRetryDelay); err != nil {
			return err
		}
	}
}
