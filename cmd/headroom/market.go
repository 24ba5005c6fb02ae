package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math/big"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/pkg/api"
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

// unitHours sums capacity over time.
func unitHours(pieces []api.Capacity) string {
	sum := new(big.Rat)
	for _, piece := range pieces {
		hours := big.NewRat(piece.End.UnixMilli()-piece.Start.UnixMilli(), timeline.Hour)
		sum.Add(sum, hours.Mul(hours, exact.ReadShown(piece.Quantity)))
	}
	return shortDecimal(exact.Shown(sum))
}

func peak(pieces []api.Capacity) string {
	highest := "0"
	for _, piece := range pieces {
		if exact.ReadShown(piece.Quantity).Cmp(exact.ReadShown(highest)) > 0 {
			highest = piece.Quantity
		}
	}
	return highest
}

func supplyCommand() *cobra.Command {
	return marketView(&cobra.Command{
		Use:     "supply",
		Short:   "Show what each contributor can spare, in unit-hours",
		Example: examples("market supply"),
	}, func(ctx context.Context, r *remote, account string, _ []string) error {
		stocks, err := r.client.ListSupply(api.ListSupplyParams{Account: account}).Collect(ctx)
		t := newTable("ACCOUNT", "USER", "RESOURCE", "SOURCE", ">PEAK", ">SPARE", ">LENT", ">FREE", "UNTIL (UTC)",
			">RATE", ">FLOOR", "", "NOTE")
		const empty = "Nobody lends yet: give an account a market entry in the catalog, or use headroom market pledge."
		return showList(r, "supply", stocks, err, t, empty, func(s api.Supply) {
			source := cmp.Or(s.Pledge, "estimate")
			until := ""
			if s.Reserve {
				source += " (reserve)"
			}
			if len(s.Spare) > 0 {
				until = formatTime(s.Spare[len(s.Spare)-1].End)
			}
			t.row(s.Account, s.User, s.Resource, source, peak(s.Spare), unitHours(s.Spare),
				unitHours(s.Lent), unitHours(s.Free), until, s.Rate, s.Floor, s.Currency, s.Reason)
		})
	})
}

func itemsText(items []api.MarketItem) string {
	parts := make([]string, len(items))
	for i, item := range items {
		parts[i] = item.Quantity + " " + item.Resource
	}
	return strings.Join(parts, ", ")
}

func heldText(lease api.Lease) string {
	items := make([]api.MarketItem, len(lease.Items))
	for i, held := range lease.Items {
		items[i] = api.MarketItem{Resource: held.Resource, Quantity: held.Quantity}
	}
	return itemsText(items)
}

func offerTable() (*table, func(api.Offer)) {
	t := newTable("OFFER", "CAPACITY", "FROM (UTC)", "TO", ">PRICE", "", "EXPIRES", "FOR")
	return t, func(o api.Offer) {
		t.row(o.ID, itemsText(o.Items), formatTime(o.Start), formatTime(o.End), o.Price, o.Currency,
			formatTime(o.Expires), cmp.Or(o.Buyer, "anyone"))
	}
}

func offersCommand() *cobra.Command {
	return marketView(&cobra.Command{
		Use:     "offers",
		Short:   "List the open offers",
		Example: examples("market offers"),
	}, func(ctx context.Context, r *remote, account string, _ []string) error {
		offers, err := r.client.ListOffers(api.ListOffersParams{Account: account}).Collect(ctx)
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
		leases := []api.Lease{}
		if settled {
			var reports []api.MarketEvent
			reports, err = r.client.ListSettlements(api.ListSettlementsParams{Account: account}).Collect(ctx)
			for _, report := range reports {
				leases = append(leases, *report.Lease)
			}
		} else {
			leases, err = r.client.ListLeases(api.ListLeasesParams{Account: account}).Collect(ctx)
		}
		t := newTable("LEASE", "STATE", "BUYER", "CAPACITY", "FROM (UTC)", "TO", ">PRICE", "")
		const empty = "No such lease. Open ones are listed without --settled, and past ones with it."
		return showList(r, "leases", leases, err, t, empty, func(l api.Lease) {
			t.row(l.ID, string(l.State), l.Buyer, heldText(l), formatTime(l.Start), formatTime(l.End), l.Price,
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
		lease, err := r.client.GetLease(ctx, args[0], api.GetLeaseParams{Account: account})
		return show(r, lease, err, func() { printLease(r.out, lease) })
	})
}

func printLease(w io.Writer, l api.Lease) {
	fmt.Fprintf(w, "Lease %s is %s, from %s to %s UTC.\n", l.ID, l.State, formatTime(l.Start), formatTime(l.End))
	if l.Buyer != "" {
		fmt.Fprintf(w, "%s has %s for %s %s.\n", printable(l.Buyer), printable(heldText(l)), l.Price, l.Currency)
	}
	fmt.Fprintln(w)
	shares := newTable("ACCOUNT", "USER", "ROLE", "RESOURCE", ">QUANTITY", "FROM", "TO", ">RATE", "")
	for _, item := range l.Items {
		for _, piece := range item.Delivered {
			shares.row(l.Buyer, "", "buyer", item.Resource, piece.Quantity, formatTime(piece.Start),
				formatTime(piece.End))
		}
	}
	for _, s := range l.Shares {
		note := ""
		if s.Recalled {
			note = "recalled"
		}
		shares.row(cmp.Or(s.Account, "(broker)"), s.User, string(s.Source), s.Resource, s.Quantity,
			formatTime(s.Start), formatTime(s.End), shortDecimal(s.Rate), note)
	}
	shares.print(w, "Nothing is lent.")
	fmt.Fprintln(w)
	entries := newTable("ACCOUNT", "USER", "LINE", "RESOURCE", ">QUANTITY", ">"+l.Currency)
	for _, e := range l.Entries {
		entries.row(cmp.Or(e.Account, "(broker)"), e.User, string(e.Kind), e.Resource, shortDecimal(e.Quantity),
			e.Amount)
	}
	entries.print(w, "Nothing is owed.")
}

func earningsCommand() *cobra.Command {
	return marketView(&cobra.Command{
		Use:     "earnings",
		Short:   "Show what accounts have earned and spent",
		Example: examples("market earnings"),
	}, func(ctx context.Context, r *remote, account string, _ []string) error {
		all, err := r.client.ListEarnings(api.ListEarningsParams{Account: account}).Collect(ctx)
		t := newTable("ACCOUNT", "CURRENCY", ">EARNED", ">SPENT", ">STILL TO EARN", ">STILL TO SPEND")
		return showList(r, "earnings", all, err, t, "Nothing has been leased yet.", func(e api.MarketEarnings) {
			t.row(cmp.Or(e.Account, "(broker)"), e.Currency, e.Earned, e.Spent, e.Earning,
				e.Spending)
		})
	})
}

func marketEventsCommand() *cobra.Command {
	return marketView(&cobra.Command{
		Use:     "events",
		Short:   "List what has happened on the market",
		Example: examples("market events --account globex"),
	}, func(ctx context.Context, r *remote, account string, _ []string) error {
		events, err := r.client.ListMarketEvents(api.ListMarketEventsParams{Account: account}).Collect(ctx)
		t := newTable(">NUMBER", "TIME (UTC)", "EVENT", "OF")
		shown := int64(0)
		return showList(r, "events", events, err, t, "Nothing has happened yet.", func(e api.MarketEvent) {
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
			t.row(number(e.Number), formatTime(e.Time), strings.TrimPrefix(string(e.Type), "headroom.market."), id)
		})
	})
}
