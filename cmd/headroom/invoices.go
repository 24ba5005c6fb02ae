package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/services/gateway"
)

func invoicesCommand() *cobra.Command {
	command := listInvoicesCommand("invoices [ACCOUNT]")
	command.Short = "List invoices and drafts, and close, void, reissue or export them"
	command.Long = "An INVOICE is ACCOUNT/NUMBER, ACCOUNT/draft for the running cycle,\n" +
		"or ACCOUNT/draft@DATE for the cycle of that day."
	command.Example = examples("invoices", "invoices acme --follow")
	command.AddCommand(listInvoicesCommand("list [ACCOUNT]"), showInvoiceCommand(), draftCommand(),
		exportInvoiceCommand(), closeCommand(), voidInvoiceCommand(), reissueCommand(), paidCommand(),
		failuresCommand(), creditsCommand(), revenueCommand())
	return command
}

// accountArgument lets a command take an optional account as its argument or by --account.
func accountArgument(command *cobra.Command) func(args []string) string {
	flag := command.Flags().String("account", "", "only this account")
	command.Args = cobra.MaximumNArgs(1)
	return func(args []string) string { return cmp.Or(append(args, *flag)...) }
}

// invoiceCommand is remoteCommand for a command whose first argument names an invoice. run gets that invoice's
// path, and the other arguments.
func invoiceCommand(
	command *cobra.Command,
	run func(ctx context.Context, r *remote, path string, args []string) error,
) *cobra.Command {
	if command.Args == nil {
		command.Args = cobra.ExactArgs(1)
	}
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		at := strings.LastIndexByte(args[0], '/')
		if at < 1 || at == len(args[0])-1 {
			return fmt.Errorf(
				"%q is not an invoice: write ACCOUNT/NUMBER or ACCOUNT/draft, as headroom invoices lists them", args[0])
		}
		return run(ctx, r, route("/v1/accounts/{}/invoices/{}", args[0][:at], args[0][at+1:]), args[1:])
	})
}

func listInvoicesCommand(use string) *cobra.Command {
	command := &cobra.Command{
		Use:     use,
		Short:   "List invoices and drafts, or follow their events",
		Example: examples("invoices list acme --status issued"),
	}
	account := accountArgument(command)
	flags := command.Flags()
	status := flags.String("status", "", "only those that are draft, issued, paid or void")
	follow := flags.BoolP("follow", "f", false, "print each event as it happens, a line each")
	history := flags.Bool("history", false, "with --follow, start with every past event")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		if *follow {
			return ignoreCancel(followInvoices(ctx, r, account(args), *history))
		}
		list, err := getAll[invoicing.Statement](ctx, r, "/v1/invoices",
			queryOf("account", account(args), "status", *status))
		return show(r, map[string][]invoicing.Statement{"invoices": list}, err, func() {
			printStatements(r.out, list, "No invoices, and no drafts.")
			// Only an admin may list failures, and the invoices are worth printing without them.
			failures, _ := getAll[invoicing.Failure](ctx, r, "/v1/invoices/failures", nil)
			if len(failures) > 0 {
				fmt.Fprintf(r.out, "\nAccounts that could not be billed: %d. See headroom invoices failures.\n",
					len(failures))
			}
		})
	})
}

func printStatements(w io.Writer, list []invoicing.Statement, empty string) {
	t := newTable("INVOICE", "STATUS", "FROM", "TO", ">TOTAL", "", "NOTES")
	for _, s := range list {
		if s.Error != "" {
			t.row(s.Account, "failed", "", "", "", "", s.Error)
			continue
		}
		t.row(s.Name(), string(s.Status), formatDate(s.Start.In(s.Zone())), formatDate(s.End.In(s.Zone())),
			s.Total.String(), s.Currency, strings.Join(invoiceNotes(s), "; "))
	}
	t.print(w, empty)
}

func invoiceNotes(s invoicing.Statement) (notes []string) {
	if s.Voids != 0 {
		notes = append(notes, fmt.Sprintf("credit note for %d: %s", s.Voids, s.Reason))
	}
	if s.Replaces != 0 {
		notes = append(notes, "replaces "+number(s.Replaces))
	}
	for _, adjustment := range s.Adjustments {
		notes = append(notes, "adjusts "+number(adjustment.Invoice))
	}
	if len(s.Unpriced) > 0 {
		notes = append(notes, "has usage with no price yet")
	}
	if !s.ClosesAt.IsZero() {
		notes = append(notes, "closes "+formatDate(s.ClosesAt.In(s.Zone())))
	} else if s.Status == ledger.Draft && s.Kind == ledger.Cycle {
		notes = append(notes, "waits for headroom invoices close")
	}
	return notes
}

func showInvoiceCommand() *cobra.Command {
	return invoiceCommand(&cobra.Command{
		Use:     "show INVOICE",
		Short:   "Show an invoice's lines",
		Example: examples("invoices show acme/3"),
	}, func(ctx context.Context, r *remote, path string, _ []string) error {
		return showInvoice(ctx, r, path)
	})
}

func draftCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "draft ACCOUNT",
		Short:   "Show the running cycle so far, with a forecast to its end",
		Example: examples("invoices draft acme"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		return showInvoice(ctx, r, route("/v1/accounts/{}/invoices/draft", args...))
	})
}

func showInvoice(ctx context.Context, r *remote, path string) error {
	s, err := get[invoicing.Statement](ctx, r, path, nil)
	return show(r, s, err, func() { printStatement(r.out, s) })
}

func printStatement(w io.Writer, s invoicing.Statement) {
	fmt.Fprintf(w, "%s, %s to %s (%s)\n", printable(s.Name()), formatDate(s.Start.In(s.Zone())),
		formatDate(s.End.In(s.Zone())), s.Timezone)
	facts := append([]string{string(s.Status), "catalog version " + number(s.CatalogVersion)}, invoiceNotes(s)...)
	fmt.Fprintf(w, "%s\n\n", printable(strings.Join(facts, "; ")))
	lines := func(lines []ledger.Line, total string) *table {
		t := newTable(">#", "LINE", "KIND", ">QUANTITY", "UNIT", ">"+s.Currency)
		for i, line := range lines {
			t.row(number(i+1), line.Title(), string(line.Kind), shortDecimal(line.Quantity), line.Unit,
				line.Amount.String())
		}
		t.row("", "Total", "", "", "", total)
		t.indent = "  "
		return t
	}
	t := lines(s.Lines, s.Total.String())
	for _, draw := range s.Prepaid {
		t.row("", "Paid from "+draw.Title(), "", "", "", draw.Amount.String())
	}
	if len(s.Prepaid) > 0 {
		t.row("", "Due", "", "", "", s.Due.String())
	}
	t.print(w, "")
	if s.Forecast != nil {
		fmt.Fprint(w, "\nForecast to the cycle's end, if usage goes on as it has:\n\n")
		lines(s.Forecast.Lines, s.Forecast.Total.String()).print(w, "")
	}
}

func exportInvoiceCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "export INVOICE",
		Short:   "Write an invoice as JSON, CSV, PDF or FOCUS",
		Example: examples("invoices export acme/3 -o march.pdf"),
	}
	format := command.Flags().String("format", "",
		"json, csv, pdf or focus (default: the output's extension, or else json)")
	output := command.Flags().StringP("output", "o", "-", "the `file` to write")
	return invoiceCommand(command, func(ctx context.Context, r *remote, path string, _ []string) error {
		chosen := cmp.Or(*format, strings.ToLower(strings.TrimPrefix(filepath.Ext(*output), ".")), "json")
		body, err := r.do(ctx, http.MethodGet, path+"/document", queryOf("format", chosen), nil)
		if err != nil {
			return err
		}
		if *output != "-" {
			return os.WriteFile(*output, body, 0o600)
		}
		_, err = r.out.Write(body)
		if err != nil {
			return fmt.Errorf("write the invoice: %w", err)
		}
		return nil
	})
}

func creditsCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "credits ACCOUNT",
		Short:   "Show what is left of an account's prepaid credit",
		Example: examples("invoices credits acme"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		credits, err := getAll[invoicing.Credit](ctx, r, route("/v1/accounts/{}/credits", args...), nil)
		t := newTable("CREDIT", ">AMOUNT", ">SPENT", ">LEFT", "", "EXPIRES (UTC)")
		return showList(r, "credits", credits, err, t, "No prepaid credit.", func(c invoicing.Credit) {
			expires := cmp.Or(formatDate(c.Expires), "never")
			if c.Expired {
				expires += " (expired)"
			}
			t.row(c.Name, c.Amount.String(), c.Spent.String(), c.Left.String(), c.Currency, expires)
		})
	})
}

func revenueCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "revenue",
		Short:   "Sum what has been invoiced, less credit notes",
		Example: examples("invoices revenue"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		revenues, err := getAll[ledger.Revenue](ctx, r, "/v1/revenue", nil)
		t := newTable("CURRENCY", ">INVOICES", ">TOTAL", ">OF IT TAX", ">PAID", ">FROM CREDIT")
		return showList(r, "revenue", revenues, err, t, "Nothing has been invoiced.", func(v ledger.Revenue) {
			t.row(v.Currency, number(v.Invoices), v.Total.String(), v.Tax.String(), v.Paid.String(), v.Prepaid.String())
		})
	})
}

func followInvoices(ctx context.Context, r *remote, account string, history bool) error {
	parameters := queryOf("account", account, "from_now", fmt.Sprint(!history))
	return followEvents(ctx, r, "/v1/invoices/events", parameters, func(e gateway.InvoiceEvent) string {
		kind := e.Type[strings.LastIndexByte(e.Type, '.')+1:]
		return fmt.Sprintf("%s  %s %s, %s %s",
			formatTime(e.Time), e.Invoice.Name(), kind, e.Invoice.Total, e.Invoice.Currency)
	})
}
