package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/pkg/api"
)

func marginsCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:   "margins [ACCOUNT...]",
		Short: "Show how accounts stand against their limits now, by cloud and by user",
		Long: "Margins shows each level's present value and limit, and the usage, allowance and margin of the\n" +
			"last 15 minutes. A positive margin is over the limit. With no account it shows the first 100.",
		Example: examples("margins acme"),
	}, func(ctx context.Context, r *remote, accounts []string) error {
		if len(accounts) == 0 {
			page, err := r.client.ListAccounts(api.ListAccountsParams{}).Page(ctx, "", 100)
			if err != nil {
				return err
			}
			for _, account := range page.Items {
				accounts = append(accounts, account.Name)
			}
		}
		all := []api.Margins{}
		for _, account := range accounts {
			margins, err := r.client.ListMargins(account, api.ListMarginsParams{}).Collect(ctx)
			if err != nil {
				return err
			}
			all = append(all, margins...)
		}
		t := newTable("ACCOUNT", "RESOURCE", "SCOPE", ">NOW", ">LIMIT", ">USAGE (15m)", ">ALLOWANCE", ">MARGIN")
		return showList(r, "margins", all, nil, t, "No limits and no recent usage.", func(m api.Margins) {
			row := func(account, resource, scope string, s api.MarginFigures) {
				t.row(account, resource, scope, shortDecimal(s.Level), shortDecimal(s.Limit), shortDecimal(s.Usage),
					shortDecimal(s.Allowance), signedDecimal(s.Margin))
			}
			row(m.Account, m.Resource, "total", m.MarginFigures)
			breakdown := func(kind string, parts []api.NamedMarginFigures) {
				for _, part := range parts {
					// A single unnamed part would only repeat the total.
					if len(parts) > 1 || part.Name != "" {
						row("", "", kind+" "+cmp.Or(part.Name, "(none)"), part.MarginFigures)
					}
				}
			}
			breakdown("cloud", m.Clouds)
			breakdown("user", m.Users)
		})
	})
}

func rollupCommand() *cobra.Command {
	var span httpapi.Range
	var resource, period, by string
	command := remoteCommand(&cobra.Command{
		Use:     "rollup ACCOUNT",
		Short:   "Show an account's margins by period, with what they cost",
		Example: examples("rollup acme --period week --by cloud"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		rollup, err := r.client.GetRollup(ctx, args[0],
			api.GetRollupParams{Resource: resource, Period: period, By: by, From: span.From, To: span.To})
		return show(r, rollup, err, func() {
			t := newTable("RESOURCE", "START (UTC)", "SCOPE", ">USAGE", ">ALLOWANCE", ">MARGIN", ">OFFSET COST")
			for _, resource := range rollup.Resources {
				row := func(start, scope string, f api.RollupFigures) {
					t.row(resource.Resource, start, scope, shortDecimal(f.Usage), shortDecimal(f.Allowance),
						signedDecimal(f.Margin), shortDecimal(f.OffsetCost))
				}
				for _, period := range resource.Rows {
					row(formatTime(period.Start), period.Scope, period.RollupFigures)
				}
				row("total", "", resource.RollupFigures)
			}
			t.print(r.out, "No limits and no usage in the range.")
			fmt.Fprintf(r.out, "\nOffset cost of all resources: %s %s\n", shortDecimal(rollup.OffsetCost),
				rollup.Currency)
		})
	})
	addRange(command, &span)
	command.Flags().StringVar(&resource, "resource", "", "only this resource")
	command.Flags().StringVar(&period, "period", "day",
		"any period that a charge can have, such as 1h, 8h, day or week")
	command.Flags().StringVar(&by, "by", "", "cloud or user")
	return command
}
