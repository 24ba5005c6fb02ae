package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/pkg/api"
)

// intervalFlags are --from and --to, in UTC unless they have an offset.
type intervalFlags struct{ from, to string }

func addInterval(command *cobra.Command) *intervalFlags {
	f := &intervalFlags{}
	command.Flags().StringVar(&f.from, "from", "",
		"the start: a `time` such as 2026-03-01T14:00, in UTC unless it has an offset")
	command.Flags().StringVar(&f.to, "to", "", "the `time` to end at")
	return f
}

func (f *intervalFlags) read() (start, end time.Time, err error) {
	start, startErr := timeFlag("from", f.from)
	end, endErr := timeFlag("to", f.to)
	return start, end, cmp.Or(startErr, endErr)
}

func parseItems(args []string) (items []api.MarketItem, err error) {
	for _, arg := range args {
		at := strings.LastIndexByte(arg, '=')
		if at < 0 {
			return nil, fmt.Errorf("%q is not RESOURCE=QUANTITY, such as vcpu=10", arg)
		}
		quantity, err := book.ParseQuantity(arg[at+1:])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", arg, err)
		}
		items = append(items, api.MarketItem{Resource: arg[:at], Quantity: quantity.String()})
	}
	return items, nil
}

// orderFlags declares the flags that all orders share. The function that it returns reads them, and the
// RESOURCE=QUANTITY arguments, into order.
func orderFlags(command *cobra.Command, order *api.Order) func(items []string) error {
	command.Args = cobra.MinimumNArgs(1)
	command.Flags().StringVar(&order.Account, "account", "", "the buyer (default: the token's account)")
	interval := addInterval(command)
	return func(items []string) (err error) {
		order.Start, order.End, err = interval.read()
		if err != nil {
			return err
		}
		order.Items, err = parseItems(items)
		return err
	}
}

func showOutcome(r *remote, outcome api.OrderOutcome, err error) error {
	err = show(r, outcome, err, func() { printOutcome(r, outcome) })
	if err == nil && outcome.Result == api.OrderResultShort {
		return exitError(1)
	}
	return err
}

func printOutcome(r *remote, outcome api.OrderOutcome) {
	switch outcome.Result {
	case api.OrderResultLeased:
		printLease(r.out, *outcome.Lease)
	case api.OrderResultShort:
		fmt.Fprintln(r.out, "That can't be met.")
		t := newTable("RESOURCE", ">SHORT BY", "FROM (UTC)", "TO")
		for _, short := range outcome.Shortfalls {
			t.row(short.Resource, short.Quantity, formatTime(short.Start), formatTime(short.End))
		}
		t.print(r.out, "")
	case api.OrderResultCountered, api.OrderResultOffered:
		if outcome.Result == api.OrderResultCountered {
			fmt.Fprintln(r.out, "That is too low. This is the lowest price:")
		}
		t, row := offerTable()
		row(*outcome.Offer)
		t.print(r.out, "")
		fmt.Fprintln(r.out, "Take it with: headroom market accept", outcome.Offer.ID)
	}
}

func requestCommand() *cobra.Command {
	var order api.Order
	command := &cobra.Command{
		Use:     "request RESOURCE=QUANTITY...",
		Short:   "Ask for an offer, or hear what is missing",
		Example: examples("market request vcpu=8 --from 2027-03-01T14:00 --to 2027-03-01T16:00"),
	}
	read := orderFlags(command, &order)
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		if err := read(args); err != nil {
			return err
		}
		outcome, err := r.client.RequestCapacity(ctx, order)
		return showOutcome(r, outcome, err)
	})
}

// leasingFlags is orderFlags for an order that can make a lease.
func leasingFlags(command *cobra.Command, order *api.Order) func(items []string) error {
	command.Flags().StringVar(&order.Key, "key", "", "a name for the order, which makes it safe to repeat")
	return orderFlags(command, order)
}

func acceptCommand() *cobra.Command {
	var order api.Order
	command := &cobra.Command{
		Use:     "accept OFFER [RESOURCE=QUANTITY...]",
		Short:   "Lease all or part of an offer",
		Example: examples("market accept o2 vcpu=4 --account globex"),
	}
	read := leasingFlags(command, &order)
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		if err := read(args[1:]); err != nil {
			return err
		}
		outcome, err := r.client.AcceptOffer(ctx, args[0], order)
		return showOutcome(r, outcome, err)
	})
}

func counterCommand() *cobra.Command {
	var order api.Order
	command := &cobra.Command{
		Use:     "counter OFFER [RESOURCE=QUANTITY...]",
		Short:   "Bid another price for all or part of an offer",
		Example: examples("market counter o2 --price 1.50"),
	}
	command.Flags().StringVar(&order.Price, "price", "", "the bid, for all that is named")
	markRequired(command, "price")
	read := leasingFlags(command, &order)
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		if err := read(args[1:]); err != nil {
			return err
		}
		outcome, err := r.client.CounterOffer(ctx, args[0], order)
		return showOutcome(r, outcome, err)
	})
}

func rejectCommand() *cobra.Command {
	var order api.Order
	command := remoteCommand(&cobra.Command{
		Use:     "reject OFFER",
		Short:   "Turn an offer down",
		Example: examples("market reject o2"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		offer, err := r.client.RejectOffer(ctx, args[0], order)
		return show(r, offer, err, func() { fmt.Fprintf(r.out, "Rejected offer %s.\n", offer.ID) })
	})
	command.Flags().StringVar(&order.Account, "account", "", "the buyer (default: the token's account)")
	return command
}

func pledgeCommand() *cobra.Command {
	var pledge api.Pledge
	command := &cobra.Command{
		Use:     "pledge ACCOUNT RESOURCE=QUANTITY",
		Short:   "Offer an account's capacity outright",
		Example: examples("market pledge acme vcpu=20 --from 2027-03-01T14:00 --to 2027-03-01T16:00"),
		Args:    cobra.ExactArgs(2),
	}
	flags := command.Flags()
	interval := addInterval(command)
	flags.StringVar(&pledge.User, "user", "", "lend this user's capacity")
	flags.StringVar(&pledge.Floor, "floor", "", "the lowest price per unit-hour (default 0)")
	flags.StringVar(&pledge.Rate, "rate", "", "the asking price per unit-hour (default: what the account itself pays)")
	flags.BoolVar(&pledge.Reserve, "reserve", false, "keep it for failover")
	period := flags.String("period", "", "the `duration` in which it is paid, such as 15m (default: its whole length)")
	markRequired(command, "from", "to")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		items, err := parseItems(args[1:])
		if err != nil {
			return err
		}
		pledge.Start, pledge.End, err = interval.read()
		if err != nil {
			return err
		}
		if *period != "" {
			pledge.PeriodMs, err = calendar.ParseDuration(*period)
			if err != nil {
				return fmt.Errorf("--period: %w", err)
			}
		}
		pledge.Account = args[0]
		pledge.Resource = items[0].Resource
		pledge.Quantity = items[0].Quantity
		made, err := r.client.MakePledge(ctx, pledge)
		return show(r, made, err, func() {
			fmt.Fprintf(r.out, "Pledge %s: %s from %s to %s UTC, at %s per unit-hour and no less than %s.\n",
				made.ID, printable(itemsText(items)), formatTime(made.Start), formatTime(made.End), made.Rate,
				made.Floor)
		})
	})
}

func withdrawCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "withdraw PLEDGE",
		Short:   "Withdraw what is not yet leased of a pledge",
		Example: examples("market withdraw p7"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		pledge, err := r.client.WithdrawPledge(ctx, args[0])
		return show(r, pledge, err, func() { fmt.Fprintf(r.out, "Withdrew pledge %s.\n", pledge.ID) })
	})
}
