package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func auditCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "audit [ACCOUNT]",
		Short:   "Rate issued invoices again from their records",
		Long:    "Audit bypasses the stored sums, and exits with status 1 on a difference that no adjustment covers.",
		Example: examples("audit acme"),
	}
	account := accountArgument(command)
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		audit, err := r.client.AuditInvoices(ctx, api.AuditInvoicesParams{Account: account(args)})
		err = show(r, audit, err, func() {
			t := newTable("INVOICE", "VERDICT", ">BILLED", ">RECORDS", ">DUE BILLED", ">DUE BY RECORDS", "", "CAUSE")
			for _, f := range audit.Findings {
				name := strings.TrimSuffix(f.Account+"/"+number(f.Invoice), "/0")
				verdict := strings.ReplaceAll(string(f.Verdict), "_", " ")
				t.row(name, verdict, f.Billed, f.Rated,
					f.BilledDue, f.RatedDue, f.Currency, f.Cause)
			}
			t.print(r.out, "")
			fmt.Fprintf(r.out, "Invoices rated again: %d. Differences: %d. Awaiting an adjustment: %d.\n",
				audit.Invoices, audit.Differences, len(audit.Findings)-audit.Differences)
		})
		if err == nil && audit.Differences > 0 {
			return exitError(1)
		}
		return err
	})
}
