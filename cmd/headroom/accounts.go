package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func accountsCommand() *cobra.Command {
	return commandGroup("accounts", "Sign customers up, and change, cancel or resume their subscriptions",
		createAccountCommand(),
		showAccountCommand(),
		listAccountsCommand(),
		changePlanCommand(),
		cancelCommand(),
		resumeCommand(),
		addCreditCommand(),
		accountHistoryCommand(),
		importAccountsCommand(),
	)
}

func showAccountCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "show ACCOUNT",
		Short:   "Show an account's entry",
		Example: examples("accounts show acme"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		account, err := r.client.GetAccount(ctx, args[0])
		return show(r, account, err, func() { printAccount(r.out, args[0], account) })
	})
}

func listAccountsCommand() *cobra.Command {
	var params api.ListAccountsParams
	command := &cobra.Command{
		Use:     "list",
		Short:   "List the accounts, or search them",
		Example: examples("accounts list --search acme", "accounts list --plan standard --state paused"),
		Args:    cobra.NoArgs,
	}
	flags := command.Flags()
	flags.StringVar(&params.Search, "search", "", "only those with this `text` in their name, billing name or email")
	flags.StringVar(&params.Plan, "plan", "", "only those that are on this plan now")
	state := flags.String("state", "", "only those that are scheduled, active, paused or ended")
	return remoteCommand(command, func(ctx context.Context, r *remote, _ []string) error {
		params.State = api.AccountState(*state)
		accounts, err := r.client.ListAccounts(params).Collect(ctx)
		t := newTable("ACCOUNT", "STATE", "PLAN", "CURRENCY", "TIME ZONE", ">REVISION")
		return showList(r, "accounts", accounts, err, t, "No such accounts.", func(a api.AccountSummary) {
			switch {
			case a.Plan == "":
				t.row(a.Name, "unbilled")
			case a.Revision == 0:
				t.row(a.Name, string(a.State), a.Plan, a.Currency, a.Timezone, "file")
			default:
				t.row(a.Name, string(a.State), a.Plan, a.Currency, a.Timezone, number(a.Revision))
			}
		})
	})
}

func accountHistoryCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "history ACCOUNT",
		Short:   "List who changed what of an account",
		Example: examples("accounts history acme"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		revisions, err := r.client.ListAccountRevisions(args[0], api.ListAccountRevisionsParams{}).Collect(ctx)
		t := newTable(">REVISION", "TIME (UTC)", "BY", "CHANGE")
		var before []entryLine
		const empty = "The catalog file holds it: see headroom catalog versions."
		return showList(r, "revisions", revisions, err, t, empty, func(revision api.AccountRevision) {
			after := entryLines(revision.Entry)
			changes := slices.Concat(linesNotIn(after, before, "-"), linesNotIn(before, after, "+"))
			if len(changes) == 0 {
				changes = []string{"only the order or spelling"}
			}
			t.row(number(revision.Revision), formatTime(revision.Time), revision.By, changes[0])
			for _, change := range changes[1:] {
				t.row("", "", "", change)
			}
			before = after
		})
	})
}

// linesNotIn describes, each after a sign, the lines that other lacks.
func linesNotIn(other, lines []entryLine, sign string) (missing []string) {
	for _, line := range lines {
		if !slices.Contains(other, line) {
			missing = append(missing, fmt.Sprintf("%s %s %s", sign, line.key, line.value))
		}
	}
	return missing
}
