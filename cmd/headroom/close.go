package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/services/gateway"
)

func closeCommand() *cobra.Command {
	var order gateway.CloseOrder
	command := &cobra.Command{
		Use:   "close [ACCOUNT]",
		Short: "Issue the drafts of cycles that have ended",
		Long: "Close issues the invoice of every cycle that has ended, without waiting for its grace period.\n" +
			"Cycles that ended before the deployment knew the account close only this way, so load their usage first.",
		Example: examples("invoices close", "invoices close acme --through 2026-04-01"),
	}
	account := accountArgument(command)
	command.Flags().StringVar(&order.Through, "through", "", "leave open the cycles that end after this `date`")
	command.Flags().BoolVar(&order.Adjust, "adjust", false,
		"rate every issued cycle again, and bill adjustments and postings now")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		order.Account = account(args)
		closed, err := call[invoicing.Closed](ctx, r, http.MethodPost, "/v1/invoices/close", order)
		return showClosed(r, closed, err)
	})
}

func showClosed(r *remote, closed invoicing.Closed, err error) error {
	err = show(r, closed, err, func() {
		list := make([]invoicing.Statement, len(closed.Invoices))
		for i, invoice := range closed.Invoices {
			list[i].Invoice = invoice
		}
		printStatements(r.out, list, "Nothing was issued.")
		printFailures(os.Stderr, closed.Failures, "")
	})
	if err == nil && len(closed.Failures) > 0 {
		return exitError(1)
	}
	return err
}

func printFailures(w io.Writer, failures []invoicing.Failure, empty string) {
	t := newTable("FAILING ACCOUNT", "SINCE (UTC)", "CAUSE")
	for _, failure := range failures {
		t.row(failure.Account, formatTime(failure.Since), failure.Error)
	}
	t.print(w, empty)
}

func failuresCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "failures",
		Short:   "List the accounts that could not be billed",
		Example: examples("invoices failures"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		failures, err := getAll[invoicing.Failure](ctx, r, "/v1/invoices/failures", nil)
		return show(r, map[string][]invoicing.Failure{"failures": failures}, err, func() {
			printFailures(r.out, failures, "No account is failing.")
		})
	})
}

func voidInvoiceCommand() *cobra.Command {
	var order gateway.VoidOrder
	command := invoiceCommand(&cobra.Command{
		Use:     "void INVOICE --reason TEXT",
		Short:   "Reverse an invoice with a credit note",
		Example: examples("invoices void acme/3 --reason 'wrong price'"),
	}, func(ctx context.Context, r *remote, path string, _ []string) error {
		note, err := call[ledger.Invoice](ctx, r, http.MethodPost, path+"/void", order)
		return show(r, note, err, func() { printStatement(r.out, invoicing.Statement{Invoice: note}) })
	})
	command.Flags().StringVar(&order.Reason, "reason", "", "why, which the credit note states")
	markRequired(command, "reason")
	return command
}

func reissueCommand() *cobra.Command {
	return invoiceCommand(&cobra.Command{
		Use:     "reissue INVOICE",
		Short:   "Bill a voided invoice's time under the present catalog",
		Example: examples("invoices reissue acme/3"),
	}, func(ctx context.Context, r *remote, path string, _ []string) error {
		closed, err := callEmpty[invoicing.Closed](ctx, r, http.MethodPost, path+"/reissue")
		return showClosed(r, closed, err)
	})
}

func paidCommand() *cobra.Command {
	var payment gateway.Payment
	command := invoiceCommand(&cobra.Command{
		Use:     "paid INVOICE",
		Short:   "Mark an invoice paid",
		Example: examples("invoices paid acme/3 --reference transfer-1042"),
	}, func(ctx context.Context, r *remote, path string, _ []string) error {
		invoice, err := call[ledger.Invoice](ctx, r, http.MethodPost, path+"/paid", payment)
		return show(r, invoice, err, func() {
			fmt.Fprintf(r.out, "%s is paid: %s %s.\n", printable(invoice.Name()), invoice.Due, invoice.Currency)
		})
	})
	command.Flags().StringVar(&payment.Reference, "reference", "", "the payment's name in your own system")
	return command
}
