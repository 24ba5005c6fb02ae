package main

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func deliveriesCommand() *cobra.Command {
	var receiver, state string
	var limit int
	command := remoteCommand(&cobra.Command{
		Use:     "deliveries",
		Short:   "List what the notifier has sent, and failed to send",
		Example: examples("deliveries --state failed"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		params := api.ListDeliveriesParams{Receiver: receiver, State: api.DeliveryState(state)}
		page, err := r.client.ListDeliveries(params).Page(ctx, "", limit)
		return showDeliveries(r, page.Items, err, "There are no such deliveries.")
	})
	command.Flags().StringVar(&receiver, "receiver", "", "only this receiver's")
	command.Flags().StringVar(&state, "state", "", "only those that are retrying, delivered, failed or queued")
	command.Flags().IntVar(&limit, "limit", 50, "how many of the newest to list")
	command.AddCommand(resendCommand())
	return command
}

func showDeliveries(r *remote, deliveries []api.Delivery, err error, empty string) error {
	t := newTable("TIME (UTC)", "ID", "RECEIVER", "STATE", ">TRIES", "TYPE", "ACCOUNT", "DETAIL")
	return showList(r, "deliveries", deliveries, err, t, empty, func(d api.Delivery) {
		receiver := strings.TrimSpace(d.Receiver + " " + d.Recipient)
		t.row(d.Time.Format(time.DateTime), d.ID, receiver, string(d.State), number(d.Attempts), d.Type, d.Account,
			cmp.Or(d.Error, d.Summary))
	})
}

func resendCommand() *cobra.Command {
	var receiver string
	var failed bool
	command := remoteCommand(&cobra.Command{
		Use:     "resend [ID...]",
		Short:   "Send deliveries again",
		Example: examples("deliveries resend --failed --receiver erp"),
	}, func(ctx context.Context, r *remote, ids []string) error {
		if failed == (len(ids) > 0) {
			return errors.New("give either the deliveries' ids or --failed")
		}
		if failed {
			params := api.ListDeliveriesParams{Receiver: receiver, State: api.DeliveryStateFailed}
			found, err := r.client.ListDeliveries(params).Collect(ctx)
			if err != nil {
				return err
			}
			// In the events' order, so that an alert doesn't resolve before it fires.
			slices.SortFunc(found, func(a, b api.Delivery) int { return cmp.Compare(a.Sequence, b.Sequence) })
			for _, d := range found {
				ids = append(ids, d.ID)
			}
		}
		queued := []api.Delivery{}
		for _, id := range ids {
			d, err := r.client.ResendDelivery(ctx, id)
			if err != nil {
				return err
			}
			queued = append(queued, d)
		}
		return showDeliveries(r, queued, nil, "No delivery has failed.")
	})
	command.Flags().BoolVar(&failed, "failed", false, "resend all that have failed")
	command.Flags().StringVar(&receiver, "receiver", "", "with --failed, only this receiver's")
	return command
}
