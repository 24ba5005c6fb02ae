package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/offline"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/metering/warning"
)

func billCommand() *cobra.Command {
	var flags fileFlags
	var asJSON bool
	command := &cobra.Command{
		Use:   "bill --catalog FILE USAGE...",
		Short: "Bill usage files",
		Example: examples("bill --catalog catalog.yaml usage.csv",
			"bill --catalog catalog.yaml --from 2026-03-01 --to 2026-04-01 --json usage.csv"),
		Args: cobra.MinimumNArgs(1),
		Long: "Bill runs usage files through the real pipeline in a temporary directory, and prints the invoice\n" +
			"of every cycle that overlaps the range. By default that runs from an account's first record to its last.",
		RunE: func(command *cobra.Command, paths []string) error {
			return flags.run(command, paths, func(ctx context.Context, run *offline.Run) error {
				invoices, err := run.Bill(ctx)
				if err != nil {
					return err
				}
				if asJSON {
					return printJSON(command.OutOrStdout(), struct {
						Invoices []offline.Invoice `json:"invoices"`
						Unbilled []status.Unbilled `json:"unbilled"`
						Warnings []warning.Warning `json:"warnings"`
					}{invoices, run.Unbilled, run.Warnings})
				}
				printBill(command.OutOrStdout(), invoices)
				return nil
			})
		},
	}
	flags.add(command)
	command.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	markRequired(command, "catalog")
	return command
}

func printBill(w io.Writer, invoices []offline.Invoice) {
	if len(invoices) == 0 {
		fmt.Fprintln(w, "No invoices: no subscription covers the range.")
	}
	for i, invoice := range invoices {
		if i > 0 {
			fmt.Fprintln(w)
		}
		zone := invoice.Clock.Location()
		fmt.Fprintf(w, "%s, %s to %s (%s)\n\n", printable(invoice.Account), formatDate(invoice.Start.In(zone)),
			formatDate(invoice.End.In(zone)), invoice.Clock)
		t := newTable("RESOURCE", "UNIT", ">USAGE", ">LIMIT", ">MARGIN", ">PEAK", "BURSTS")
		for _, s := range invoice.Resources {
			limit := "none"
			margin := ""
			bursts := ""
			if s.Limited {
				limit = shortDecimal(s.Allowance)
				margin = signedDecimal(s.Margin)
				bursts = number(s.Bursts)
			}
			if s.Largest != nil {
				bursts += fmt.Sprintf(" (%s over; largest at %s)", calendar.FormatDuration(s.OverMs),
					formatTime(s.Largest.Start.In(zone)))
			}
			t.row(s.Resource, s.Unit, shortDecimal(s.Usage), limit, margin, shortDecimal(s.Peak), bursts)
		}
		t.indent = "  "
		if len(invoice.Resources) > 0 {
			t.print(w, "")
			fmt.Fprintln(w)
		}
		printLines(w, invoice.Invoice)
	}
}

func printLines(w io.Writer, invoice rating.Invoice) {
	t := newTable("LINE", "KIND", ">QUANTITY", ">"+invoice.Currency)
	for _, line := range invoice.Lines {
		name := line.Name
		for _, detail := range []string{line.Scope, line.Plan} {
			if detail != "" {
				name += " (" + detail + ")"
			}
		}
		t.row(name, string(line.Kind), shortDecimal(line.Quantity), line.Amount.String())
	}
	t.row("Total", "", "", invoice.Total.String())
	t.indent = "  "
	t.print(w, "")
}
