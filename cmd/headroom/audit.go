package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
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
		audit, err := get[invoicing.Audit](ctx, r, "/v1/audit", queryOf("account", account(args)))
		err = show(r, audit, err, func() {
			t := newTable("INVOICE", "VERDICT", ">BILLED", ">RECORDS", ">DUE BILLED", ">DUE BY RECORDS", "", "CAUSE")
			for _, f := range audit.Findings {
				name := strings.TrimSuffix(f.Account+"/"+number(f.Invoice), "/0")
				verdict := strings.ReplaceAll(string(f.Verdict), "_", " ")
				t.row(name, verdict, f.Billed.String(), f.Rated.String(),
					f.BilledDue.String(), f.RatedDue.String(), f.Currency, f.Cause)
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
