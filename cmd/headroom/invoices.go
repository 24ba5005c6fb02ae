package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/pkg/api"
)

func invoicesCommand() *cobra.Command {
	command := listInvoicesCommand("invoices [ACCOUNT]")
	command.Short = "List invoices and drafts, and close, pay, credit, void or export them"
	command.Long = "An INVOICE is ACCOUNT/NUMBER, a document number, ACCOUNT/draft for the running cycle,\n" +
		"or ACCOUNT/draft@DATE for the cycle of that day."
	command.Example = examples("invoices", "invoices acme --follow")
	command.AddCommand(listInvoicesCommand("list [ACCOUNT]"), showInvoiceCommand(), draftCommand(),
		exportInvoiceCommand(), closeCommand(), voidInvoiceCommand(), reissueCommand(), paidCommand(),
		payCommand(), creditNoteCommand(), chargeCommand(), failuresCommand(), creditsCommand(), revenueCommand(),
		outstandingCommand(), journalCommand())
	return command
}

// accountArgument lets a command take an optional account as its argument or by --account.
func accountArgument(command *cobra.Command) func(args []string) string {
	flag := command.Flags().String("account", "", "only this account")
	command.Args = cobra.MaximumNArgs(1)
	return func(args []string) string { return cmp.Or(append(args, *flag)...) }
}

// invoiceName is an argument such as acme/3 or acme/draft.
type invoiceName struct{ account, reference string }

// number is for the commands that take no draft.
func (n invoiceName) number() (int, error) {
	number, err := strconv.Atoi(n.reference)
	if err != nil {
		return 0, fmt.Errorf("%q is not an issued invoice: write ACCOUNT/NUMBER", n.account+"/"+n.reference)
	}
	return number, nil
}

// invoiceCommand is remoteCommand for a command whose first argument names an invoice. run gets the others too.
func invoiceCommand(
	command *cobra.Command,
	run func(ctx context.Context, r *remote, name invoiceName, args []string) error,
) *cobra.Command {
	if command.Args == nil {
		command.Args = cobra.ExactArgs(1)
	}
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		name, err := findInvoice(ctx, r, args[0])
		if err != nil {
			return err
		}
		return run(ctx, r, name, args[1:])
	})
}

// issuedInvoiceCommand is invoiceCommand for a command that takes no draft.
func issuedInvoiceCommand(
	command *cobra.Command,
	run func(ctx context.Context, r *remote, account string, number int) error,
) *cobra.Command {
	return invoiceCommand(command, func(ctx context.Context, r *remote, name invoiceName, _ []string) error {
		issued, err := name.number()
		if err != nil {
			return err
		}
		return run(ctx, r, name.account, issued)
	})
}

// findInvoice reads an argument as ACCOUNT/REFERENCE if that names something, and otherwise as a document number.
// One such as 2026/17 can be either.
func findInvoice(ctx context.Context, r *remote, text string) (invoiceName, error) {
	var name invoiceName
	if at := strings.LastIndexByte(text, '/'); at > 0 && at < len(text)-1 {
		name = invoiceName{text[:at], text[at+1:]}
		if strings.HasPrefix(name.reference, api.RunningDraft) {
			return name, nil
		}
		_, err := r.client.GetInvoice(ctx, name.account, name.reference)
		if refusal, answered := errors.AsType[*api.Error](err); !answered ||
			refusal.Status >= http.StatusInternalServerError {
			return name, err
		}
	}
	var found []api.Statement
	var err error
	if text != "" {
		found, err = r.client.ListInvoices(api.ListInvoicesParams{DocumentNumber: text}).Collect(ctx)
	}
	switch {
	case len(found) == 1 && found[0].DocumentNumber == text:
		return invoiceName{found[0].Account, found[0].Reference()}, nil
	case name.account != "":
		return name, nil // the command's own request says what is wrong with it
	case err != nil:
		return name, err
	}
	return name, fmt.Errorf(
		"%q is not an invoice: write ACCOUNT/NUMBER or ACCOUNT/draft, as headroom invoices lists them, "+
			"or a document number", text)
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
	overdue := flags.Bool("overdue", false, "only those that are outstanding and past due")
	follow := flags.BoolP("follow", "f", false, "print each event as it happens, a line each")
	history := flags.Bool("history", false, "with --follow, start with every past event")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		if *follow {
			return ignoreCancel(followInvoices(ctx, r, account(args), *history))
		}
		params := api.ListInvoicesParams{Account: account(args), Status: api.InvoiceStatus(*status), Overdue: *overdue}
		list, err := r.client.ListInvoices(params).Collect(ctx)
		return show(r, map[string][]api.Statement{"invoices": list}, err, func() {
			if *overdue {
				printOverdue(r.out, list)
				return
			}
			printStatements(r.out, list, "No invoices, and no drafts.")
			// Only an admin may list failures, and the invoices are worth printing without them.
			failures, _ := r.client.ListBillingFailures(api.ListBillingFailuresParams{}).Collect(ctx)
			if len(failures) > 0 {
				fmt.Fprintf(r.out, "\nAccounts that could not be billed: %d. See headroom invoices failures.\n",
					len(failures))
			}
		})
	})
}

func printStatements(w io.Writer, list []api.Statement, empty string) {
	t := newTable("INVOICE", "STATUS", "FROM", "TO", ">TOTAL", "", "NOTES")
	for _, s := range list {
		if s.Error != "" {
			t.row(s.Account, "failed", "", "", "", "", s.Error)
			continue
		}
		t.row(s.Name(), string(s.Status), formatDate(s.Start.In(s.Zone())), formatDate(s.End.In(s.Zone())),
			s.Total, s.Currency, strings.Join(invoiceNotes(s), "; "))
	}
	t.print(w, empty)
}

func printOverdue(w io.Writer, list []api.Statement) {
	t := newTable("INVOICE", "DOCUMENT", "DUE", ">OUTSTANDING", "")
	for _, s := range list {
		t.row(s.Name(), s.DocumentNumber, s.DueDate, s.Outstanding, s.Currency)
	}
	t.print(w, "Nothing is overdue.")
}

func invoiceNotes(s api.Statement) (notes []string) {
	if s.DocumentNumber != "" && s.DocumentNumber != s.Name() {
		notes = append(notes, s.DocumentNumber)
	}
	if s.Credits != 0 {
		notes = append(notes, fmt.Sprintf("credit note for part of %d: %s", s.Credits, s.Reason))
	}
	if moneyOf(s.Outstanding).Sign() != 0 && s.Outstanding != s.Due {
		notes = append(notes, s.Outstanding+" outstanding")
	}
	if s.Voids != 0 {
		notes = append(notes, fmt.Sprintf("credit note for %d: %s", s.Voids, s.Reason))
	}
	if s.Replaces != 0 {
		notes = append(notes, "replaces "+number(s.Replaces))
	}
	if s.Advance {
		notes = append(notes, "fee in advance")
	}
	for _, advance := range s.Settles {
		notes = append(notes, "settles "+number(advance))
	}
	for _, adjustment := range s.Adjustments {
		notes = append(notes, "adjusts "+number(adjustment.Invoice))
	}
	if len(s.Unpriced) > 0 {
		notes = append(notes, "has usage with no price yet")
	}
	if !s.ClosesAt.IsZero() {
		notes = append(notes, "closes "+formatDate(s.ClosesAt.In(s.Zone())))
	} else if s.Status == api.InvoiceStatusDraft && s.Kind == api.InvoiceKindCycle {
		notes = append(notes, "waits for headroom invoices close")
	}
	return notes
}

func showInvoiceCommand() *cobra.Command {
	var strict strictness
	command := invoiceCommand(&cobra.Command{
		Use:     "show INVOICE",
		Short:   "Show an invoice's lines",
		Example: examples("invoices show acme/3"),
	}, func(ctx context.Context, r *remote, name invoiceName, _ []string) error {
		return showInvoice(ctx, r, name, strict)
	})
	strict.add(command)
	return command
}

func draftCommand() *cobra.Command {
	var strict strictness
	command := remoteCommand(&cobra.Command{
		Use:     "draft ACCOUNT",
		Short:   "Show the running cycle so far, with a forecast to its end",
		Example: examples("invoices draft acme"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		return showInvoice(ctx, r, invoiceName{args[0], api.RunningDraft}, strict)
	})
	strict.add(command)
	return command
}

// showInvoice prints an invoice, and for a draft, what looks wrong with its usage.
func showInvoice(ctx context.Context, r *remote, name invoiceName, strict strictness) error {
	s, err := r.client.GetInvoice(ctx, name.account, name.reference)
	asText := func() { printStatement(r.out, s) }
	if err != nil || s.Status != api.InvoiceStatusDraft {
		return show(r, s, err, asText)
	}
	review, err := r.client.GetAccountWarnings(ctx, name.account, api.GetAccountWarningsParams{
		From: s.Start.Format(time.RFC3339),
		To:   s.End.Format(time.RFC3339),
	})
	result := struct {
		api.Statement
		api.Review
	}{s, review}
	return errors.Join(show(r, result, nil, asText), strict.reportReview(review, err))
}

func printStatement(w io.Writer, s api.Statement) {
	fmt.Fprintf(w, "%s, %s to %s (%s)\n", printable(s.Name()), formatDate(s.Start.In(s.Zone())),
		formatDate(s.End.In(s.Zone())), s.Timezone)
	facts := append([]string{string(s.Status), "catalog version " + number(s.CatalogVersion)}, invoiceNotes(s)...)
	if s.Status == api.InvoiceStatusIssued && moneyOf(s.Outstanding).Sign() > 0 {
		facts = append(facts, "due on "+s.DueDate)
	}
	fmt.Fprintf(w, "%s\n\n", printable(strings.Join(facts, "; ")))
	lines := func(lines []api.InvoiceLine, total string) *table {
		t := newTable(">#", "LINE", "KIND", ">QUANTITY", "UNIT", ">"+s.Currency)
		for i, line := range lines {
			t.row(number(i+1), line.Label(), string(line.Kind), shortDecimal(line.Quantity), line.Unit,
				line.Amount)
		}
		t.row("", "Total", "", "", "", total)
		t.indent = "  "
		return t
	}
	t := lines(s.Lines, s.Total)
	for _, draw := range s.Prepaid {
		t.row("", "Paid from "+draw.Label(), "", "", "", draw.Amount)
	}
	if len(s.Prepaid) > 0 {
		t.row("", "Due", "", "", "", s.Due)
	}
	addSettlement(t, s.Invoice)
	t.print(w, "")
	if s.Forecast != nil {
		fmt.Fprint(w, "\nForecast to the cycle's end, if usage goes on as it has:\n\n")
		lines(s.Forecast.Lines, s.Forecast.Total).print(w, "")
	}
}

// moneyOf reads an amount in the server's answer. One that an older server leaves out counts as 0.
func moneyOf(text string) exact.Money {
	amount, _ := exact.ParseMoney(text)
	return amount
}

// addSettlement adds the rows that lead from what is due to what is outstanding.
func addSettlement(t *table, invoice api.Invoice) {
	if invoice.Kind == api.InvoiceKindCreditNote || invoice.Outstanding == "" {
		return
	}
	credited := moneyOf(invoice.Due).Sub(moneyOf(invoice.Outstanding))
	for _, payment := range invoice.Payments {
		t.row("", payment.Label(invoice.Zone()), "", "", "", payment.Amount)
		credited = credited.Sub(moneyOf(payment.Amount))
	}
	if credited.Sign() != 0 {
		t.row("", "Credit notes", "", "", "", credited.String())
	}
	if credited.Sign() != 0 || len(invoice.Payments) > 0 {
		t.row("", "Outstanding", "", "", "", invoice.Outstanding)
	}
}

const maxDocumentBytes = 1 << 30

func creditsCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "credits ACCOUNT",
		Short:   "Show what is left of an account's prepaid credit",
		Example: examples("invoices credits acme"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		credits, err := r.client.ListCredits(args[0], api.ListCreditsParams{}).Collect(ctx)
		t := newTable("CREDIT", ">AMOUNT", ">SPENT", ">LEFT", "", "EXPIRES (UTC)")
		return showList(r, "credits", credits, err, t, "No prepaid credit.", func(c api.CreditBalance) {
			expires := cmp.Or(formatDate(c.Expires), "never")
			if c.Expired {
				expires += " (expired)"
			}
			t.row(c.Name, c.Amount, c.Spent, c.Left, c.Currency, expires)
		})
	})
}

func followInvoices(ctx context.Context, r *remote, account string, history bool) error {
	events := r.client.ListLedgerEvents(api.ListLedgerEventsParams{Account: account, FromNow: !history})
	return followEvents(ctx, r, events, func(e api.LedgerEvent) string {
		kind := e.Type[strings.LastIndexByte(e.Type, '.')+1:]
		amount := e.Invoice.Total
		if kind == "payment" {
			amount = e.Payment.Amount
		}
		return fmt.Sprintf("%s  %s %s, %s %s", formatTime(e.Time), e.Invoice.Name(), kind, amount, e.Invoice.Currency)
	})
}
