package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/market/bookstore"
)

func marketCommand() *cobra.Command {
	return commandGroup("market", "Trade unused capacity",
		supplyCommand(),
		pledgeCommand(),
		withdrawCommand(),
		offersCommand(),
		requestCommand(),
		acceptCommand(),
		counterCommand(),
		rejectCommand(),
		leasesCommand(),
		leaseCommand(),
		earningsCommand(),
		marketEventsCommand(),
	)
}

// marketView is remoteCommand for a command that can show the market as one account sees it.
func marketView(
	command *cobra.Command,
	run func(ctx context.Context, r *remote, account string, args []string) error,
) *cobra.Command {
	account := command.Flags().String("account", "",
		"see it as this account does (default: all that the token may see)")
	if command.Args == nil {
		command.Args = cobra.NoArgs
	}
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		return run(ctx, r, *account, args)
	})
}

func marketTime(at book.Time) string { return formatTime(at.Time()) }

func supplyCommand() *cobra.Command {
	return marketView(&cobra.Command{
		Use:     "supply",
		Short:   "Show what each contributor can spare, in unit-hours",
		Example: examples("market supply"),
	}, func(ctx context.Context, r *remote, account string, _ []string) error {
		stocks, err := getAll[book.Stock](ctx, r, "/v1/market/supply", queryOf("account", account))
		t := newTable("ACCOUNT", "USER", "RESOURCE", "SOURCE", ">PEAK", ">SPARE", ">LENT", ">FREE", "UNTIL (UTC)",
			">RATE", ">FLOOR", "", "NOTE")
		hours := func(p book.Profile) string { return shortDecimal(exact.Shown(p.UnitHours())) }
		const empty = "Nobody lends yet: give an account a market entry in the catalog, or use headroom market pledge."
		return showList(r, "supply", stocks, err, t, empty, func(s book.Stock) {
			source := cmp.Or(s.Pledge, "estimate")
			until := ""
			if s.Reserve {
				source += " (reserve)"
			}
			if len(s.Spare) > 0 {
				until = marketTime(s.Spare.Hull().End)
			}
			t.row(s.Account, s.User, s.Resource, source, s.Spare.Highest(s.Spare.Hull()).String(), hours(s.Spare),
				hours(s.Lent), hours(s.Free), until, s.Rate, s.Floor, s.Currency, s.Reason)
		})
	})
}

func itemsText(items []book.Item) string {
	parts := make([]string, len(items))
	for i, item := range items {
		parts[i] = item.Quantity.String() + " " + item.Resource
	}
	return strings.Join(parts, ", ")
}

func heldText(lease book.Lease) string {
	items := make([]book.Item, len(lease.Items))
	for i, held := range lease.Items {
		items[i] = held.Item
	}
	return itemsText(items)
}

func offerTable() (*table, func(book.Offer)) {
	t := newTable("OFFER", "CAPACITY", "FROM (UTC)", "TO", ">PRICE", "", "EXPIRES", "FOR")
	return t, func(o book.Offer) {
		t.row(o.ID, itemsText(o.Items), marketTime(o.Start), marketTime(o.End), o.Price.String(), o.Currency,
			marketTime(o.Expires), cmp.Or(o.Buyer, "anyone"))
	}
}

func offersCommand() *cobra.Command {
	return marketView(&cobra.Command{
		Use:     "offers",
		Short:   "List the open offers",
		Example: examples("market offers"),
	}, func(ctx context.Context, r *remote, account string, _ []string) error {
		offers, err := getAll[book.Offer](ctx, r, "/v1/market/offers", queryOf("account", account))
		t, row := offerTable()
		return showList(r, "offers", offers, err, t,
			"Nothing is on offer. An admin's headroom market supply says why.", row)
	})
}

func leasesCommand() *cobra.Command {
	var settled bool
	command := marketView(&cobra.Command{
		Use:     "leases",
		Short:   "List the leases",
		Example: examples("market leases --account globex"),
	}, func(ctx context.Context, r *remote, account string, _ []string) (err error) {
		leases := []book.Lease{}
		if settled {
			var reports []book.Event
			reports, err = getAll[book.Event](ctx, r, "/v1/market/settlements", queryOf("account", account))
			for _, report := range reports {
				leases = append(leases, *report.Lease)
			}
		} else {
			leases, err = getAll[book.Lease](ctx, r, "/v1/market/leases", queryOf("account", account))
		}
		t := newTable("LEASE", "STATE", "BUYER", "CAPACITY", "FROM (UTC)", "TO", ">PRICE", "")
		const empty = "No such lease. Open ones are listed without --settled, and past ones with it."
		return showList(r, "leases", leases, err, t, empty, func(l book.Lease) {
			t.row(l.ID, string(l.State), l.Buyer, heldText(l), marketTime(l.Start), marketTime(l.End), l.Price.String(),
				l.Currency)
		})
	})
	command.Flags().BoolVar(&settled, "settled", false, "list the settled ones instead of the open ones")
	return command
}

func leaseCommand() *cobra.Command {
	return marketView(&cobra.Command{
		Use:     "lease ID",
		Short:   "Show who lends what in a lease, and its settlement",
		Example: examples("market lease l13"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, account string, args []string) error {
		lease, err := get[book.Lease](ctx, r, route("/v1/market/leases/{}", args[0]), queryOf("account", account))
		return show(r, lease, err, func() { printLease(r.out, lease) })
	})
}

func printLease(w io.Writer, l book.Lease) {
	fmt.Fprintf(w, "Lease %s is %s, from %s to %s UTC.\n", l.ID, l.State, marketTime(l.Start), marketTime(l.End))
	if l.Buyer != "" {
		fmt.Fprintf(w, "%s has %s for %s %s.\n", printable(l.Buyer), printable(heldText(l)), l.Price, l.Currency)
	}
	fmt.Fprintln(w)
	shares := newTable("ACCOUNT", "USER", "ROLE", "RESOURCE", ">QUANTITY", "FROM", "TO", ">RATE", "")
	for _, item := range l.Items {
		for _, piece := range item.Delivered {
			shares.row(l.Buyer, "", "buyer", item.Resource, piece.Quantity.String(), marketTime(piece.Start),
				marketTime(piece.End))
		}
	}
	for _, s := range l.Shares {
		note := ""
		if s.Recalled {
			note = "recalled"
		}
		shares.row(cmp.Or(s.Account, "(broker)"), s.User, string(s.Source), s.Resource, s.Quantity.String(),
			marketTime(s.Start), marketTime(s.End), shortDecimal(s.Rate), note)
	}
	shares.print(w, "Nothing is lent.")
	fmt.Fprintln(w)
	entries := newTable("ACCOUNT", "USER", "LINE", "RESOURCE", ">QUANTITY", ">"+l.Currency)
	for _, e := range l.Entries {
		entries.row(cmp.Or(e.Account, "(broker)"), e.User, string(e.Kind), e.Resource, shortDecimal(e.Quantity),
			e.Amount.String())
	}
	entries.print(w, "Nothing is owed.")
}

func earningsCommand() *cobra.Command {
	return marketView(&cobra.Command{
		Use:     "earnings",
		Short:   "Show what accounts have earned and spent",
		Example: examples("market earnings"),
	}, func(ctx context.Context, r *remote, account string, _ []string) error {
		all, err := getAll[bookstore.Earnings](ctx, r, "/v1/market/earnings", queryOf("account", account))
		t := newTable("ACCOUNT", "CURRENCY", ">EARNED", ">SPENT", ">STILL TO EARN", ">STILL TO SPEND")
		return showList(r, "earnings", all, err, t, "Nothing has been leased yet.", func(e bookstore.Earnings) {
			t.row(cmp.Or(e.Account, "(broker)"), e.Currency, e.Earned.String(), e.Spent.String(), e.Earning.String(),
				e.Spending.String())
		})
	})
}

func marketEventsCommand() *cobra.Command {
	return marketView(&cobra.Command{
		Use:     "events",
		Short:   "List what has happened on the market",
		Example: examples("market events --account globex"),
	}, func(ctx context.Context, r *remote, account string, _ []string) error {
		events, err := getAll[book.Event](ctx, r, "/v1/market/events", queryOf("account", account))
		t := newTable(">NUMBER", "TIME (UTC)", "EVENT", "OF")
		shown := int64(0)
		return showList(r, "events", events, err, t, "Nothing has happened yet.", func(e book.Event) {
			var id string
			switch {
			case e.Number == shown:
				return // each party has a copy of the event, and one is enough
			case e.Offer != nil:
				id = e.Offer.ID
			case e.Pledge != nil:
				id = e.Pledge.ID
			case e.Lease != nil:
				id = e.Lease.ID
			}
			shown = e.Number
			t.row(number(e.Number), marketTime(e.Time), strings.TrimPrefix(string(e.Type), "headroom.market."), id)
		})
	})
}
