package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func pruneCommand() *cobra.Command {
	var request api.PruneAccountsRequest
	command := remoteCommand(&cobra.Command{
		Use:     "prune ACCOUNT... --retention LENGTH",
		Short:   "Make old invoices final, and delete their records",
		Example: examples("prune acme --retention 400d"),
		Args:    cobra.MinimumNArgs(1),
		Long: "Prune does at once, for some accounts, what a server started with --retention does daily for all.\n" +
			"It can't be undone. It keeps whatever is unbilled or awaits an adjustment.",
	}, func(ctx context.Context, r *remote, accounts []string) error {
		request.Accounts = accounts
		pruned, err := r.client.PruneAccounts(ctx, request)
		t := newTable("ACCOUNT", "FINAL BEFORE (UTC)", ">DELETED", "HELD BECAUSE")
		err = showList(r, "accounts", pruned.Accounts, err, t, "", func(p api.Pruning) {
			t.row(p.Account, formatDate(p.Final), number(p.Deleted), p.Held)
		})
		for _, p := range pruned.Accounts {
			if p.Error != "" {
				err = errors.Join(err, fmt.Errorf("account %q: %s", p.Account, p.Error))
			}
		}
		return err
	})
	command.Flags().StringVar(&request.Retention, "retention", "",
		"how long after their invoice records are kept, such as 400d")
	markRequired(command, "retention")
	return command
}
