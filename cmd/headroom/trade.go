package main

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/market/book"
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

func (f *intervalFlags) read() (book.Interval, error) {
	startMs, startErr := httpapi.Moment("--from", f.from, calendar.Clock{}, 0)
	endMs, endErr := httpapi.Moment("--to", f.to, calendar.Clock{}, 0)
	return book.Interval{Start: book.Time(startMs), End: book.Time(endMs)}, cmp.Or(startErr, endErr)
}

func parseItems(args []string) (items []book.Item, err error) {
	for _, arg := range args {
		at := strings.LastIndexByte(arg, '=')
		if at < 0 {
			return nil, fmt.Errorf("%q is not RESOURCE=QUANTITY, such as vcpu=10", arg)
		}
		quantity, err := book.ParseQuantity(arg[at+1:])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", arg, err)
		}
		items = append(items, book.Item{Resource: arg[:at], Quantity: quantity})
	}
	return items, nil
}

// orderCommand makes a command that posts an order. If path has a {}, the first argument is an offer's id and fills it.
func orderCommand(command *cobra.Command, path string, order *book.Order) *cobra.Command {
	command.Args = cobra.MinimumNArgs(1)
	command.Flags().StringVar(&order.Account, "account", "", "the buyer (default: the token's account)")
	flags := addInterval(command)
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		target := route(path, args[0])
		if target != path {
			args = args[1:]
		}
		interval, err := flags.read()
		if err != nil {
			return err
		}
		order.Items, err = parseItems(args)
		if err != nil {
			return err
		}
		order.Start = interval.Start
		order.End = interval.End
		outcome, err := call[book.Outcome](ctx, r, http.MethodPost, target, order)
		err = show(r, outcome, err, func() { printOutcome(r, outcome) })
		if err == nil && outcome.Result == book.Short {
			return exitError(1)
		}
		return err
	})
}

func printOutcome(r *remote, outcome book.Outcome) {
	switch outcome.Result {
	case book.Leased:
		printLease(r.out, *outcome.Lease)
	case book.Short:
		fmt.Fprintln(r.out, "That can't be met.")
		t := newTable("RESOURCE", ">SHORT BY", "FROM (UTC)", "TO")
		for _, short := range outcome.Shortfalls {
			t.row(short.Resource, short.Quantity.String(), marketTime(short.Start), marketTime(short.End))
		}
		t.print(r.out, "")
	case book.Countered, book.Offered:
		if outcome.Result == book.Countered {
			fmt.Fprintln(r.out, "That is too low. This is the lowest price:")
		}
		t, row := offerTable()
		row(*outcome.Offer)
		t.print(r.out, "")
		fmt.Fprintln(r.out, "Take it with: headroom market accept", outcome.Offer.ID)
	}
}

func requestCommand() *cobra.Command {
	return orderCommand(&cobra.Command{
		Use:     "request RESOURCE=QUANTITY...",
		Short:   "Ask for an offer, or hear what is missing",
		Example: examples("market request vcpu=8 --from 2027-03-01T14:00 --to 2027-03-01T16:00"),
	}, "/v1/market/requests", &book.Order{})
}

func leasingCommand(command *cobra.Command, path string, order *book.Order) *cobra.Command {
	command.Flags().StringVar(&order.Key, "key", "", "a name for the order, which makes it safe to repeat")
	return orderCommand(command, path, order)
}

func acceptCommand() *cobra.Command {
	return leasingCommand(&cobra.Command{
		Use:     "accept OFFER [RESOURCE=QUANTITY...]",
		Short:   "Lease all or part of an offer",
		Example: examples("market accept o2 vcpu=4 --account globex"),
	}, "/v1/market/offers/{}/accept", &book.Order{})
}

func counterCommand() *cobra.Command {
	order := &book.Order{}
	command := &cobra.Command{
		Use:     "counter OFFER [RESOURCE=QUANTITY...]",
		Short:   "Bid another price for all or part of an offer",
		Example: examples("market counter o2 --price 1.50"),
	}
	command.Flags().StringVar(&order.Price, "price", "", "the bid, for all that is named")
	markRequired(command, "price")
	return leasingCommand(command, "/v1/market/offers/{}/counter", order)
}

func rejectCommand() *cobra.Command {
	var order book.Order
	command := remoteCommand(&cobra.Command{
		Use:     "reject OFFER",
		Short:   "Turn an offer down",
		Example: examples("market reject o2"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		offer, err := call[book.Offer](ctx, r, http.MethodPost, route("/v1/market/offers/{}/reject", args[0]), order)
		return show(r, offer, err, func() { fmt.Fprintf(r.out, "Rejected offer %s.\n", offer.ID) })
	})
	command.Flags().StringVar(&order.Account, "account", "", "the buyer (default: the token's account)")
	return command
}

func pledgeCommand() *cobra.Command {
	var pledge book.Pledge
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
		pledge.Interval, err = interval.read()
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
		made, err := call[book.Pledge](ctx, r, http.MethodPost, "/v1/market/pledges", pledge)
		return show(r, made, err, func() {
			fmt.Fprintf(r.out, "Pledge %s: %s from %s to %s UTC, at %s per unit-hour and no less than %s.\n",
				made.ID, printable(itemsText(items)), marketTime(made.Start), marketTime(made.End), made.Rate,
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
		pledge, err := callEmpty[book.Pledge](ctx, r, http.MethodDelete, route("/v1/market/pledges/{}", args[0]))
		return show(r, pledge, err, func() { fmt.Fprintf(r.out, "Withdrew pledge %s.\n", pledge.ID) })
	})
}
