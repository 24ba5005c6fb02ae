package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/pkg/api"
)

func simulateCommand() *cobra.Command {
	var span httpapi.Range
	command := &cobra.Command{
		Use:     "simulate --catalog FILE",
		Short:   "Rate stored usage under another catalog, changing nothing",
		Example: examples("simulate --catalog new.yaml --account acme"),
	}
	argument := catalogArgument(command)
	addRange(command, &span)
	account := command.Flags().String("account", "", "only this account")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		path, err := argument(args)
		if err != nil {
			return err
		}
		file, err := catalogFile(path)
		if err != nil {
			return err
		}
		simulation, err := r.client.SimulateCatalog(ctx, api.SimulationRequest{
			CatalogFile: file,
			Account:     *account,
			From:        span.From,
			To:          span.To,
		})
		err = show(r, simulation, err, func() {
			t := newTable("ACCOUNT", "LINE", "KIND", ">NOW", ">NEW", ">CHANGE", "")
			for _, c := range simulation.Accounts {
				for _, line := range c.Lines {
					title := api.InvoiceLine{Name: line.Name, Scope: line.Scope}.Label()
					t.row(c.Account, title, string(line.Kind), line.Before, line.After,
						signedAmount(line.Change), "")
				}
				note := c.Currency
				if c.NewCurrency != "" {
					note += ", then " + c.NewCurrency
				}
				t.row(c.Account, "Total", "", c.Before, c.After, signedAmount(c.Change),
					cmp.Or(c.Error, note))
			}
			t.print(r.out, "Neither catalog has a subscription in that range.")
		})
		if err == nil &&
			slices.ContainsFunc(simulation.Accounts, func(c api.Comparison) bool { return c.Error != "" }) {
			return exitError(1)
		}
		return err
	})
}

// signedAmount puts a + before a positive amount.
func signedAmount(amount string) string {
	if strings.Trim(amount, "0.") != "" && amount[0] != '-' {
		return "+" + amount
	}
	return amount
}

func recommendCommand() *cobra.Command {
	var span httpapi.Range
	command := &cobra.Command{
		Use:     "recommend ACCOUNT --price PRICE",
		Short:   "Find the limit that would have cost an account least",
		Example: examples("recommend acme --resource vcpu --price 12 --increment 10"),
		Args:    cobra.ExactArgs(1),
	}
	addRange(command, &span)
	resource := command.Flags().String("resource", "", "the resource (default: the only one with a limit)")
	price := command.Flags().String("price", "", "what one unit of limit costs for a cycle")
	increment := command.Flags().String("increment", "1", "the size in which limits are sold")
	markRequired(command, "price")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		found, err := r.client.RecommendLimit(ctx, args[0], api.RecommendLimitParams{Resource: *resource, Price: *price,
			Increment: *increment, From: span.From, To: span.To})
		return show(r, found, err, func() {
			t := newTable(printable(found.Resource), ">LIMIT", ">COST OF LIMIT", ">INVOICED", ">TOTAL")
			t.row("Now", shortDecimal(found.Current.Limit), found.Current.LimitCost,
				found.Current.Invoiced, found.Current.Total)
			t.row("Best", shortDecimal(found.Best.Limit), found.Best.LimitCost, found.Best.Invoiced,
				found.Best.Total)
			t.print(r.out, "")
			fmt.Fprintf(r.out, "\nSaving: %s %s before tax (cycles: %d).\n", found.Saving, found.Currency, found.Cycles)
		})
	})
}
