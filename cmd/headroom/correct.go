package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/outgoing"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/pkg/api"
)

// correctionFlags declares the flags that all corrections share. The function that it returns makes a request of them.
func correctionFlags(command *cobra.Command, kind string) func() api.CorrectionRequest {
	request := api.CorrectionRequest{Kind: kind}
	flags := command.Flags()
	flags.StringVar(&request.Reason, "reason", "", "why, which is stored with the correction")
	flags.StringVar(&request.Resource, "resource", "", "only records of this resource")
	flags.String("cloud", "", "only records from this cloud")
	flags.String("source", "", "only records from this source")
	markRequired(command, "reason")
	return func() api.CorrectionRequest {
		request.Cloud = changedValue(command, "cloud")
		request.Source = changedValue(command, "source")
		return request
	}
}

// changedValue returns a flag's value, which may be empty, or nil if the flag was not given.
func changedValue(command *cobra.Command, name string) *string {
	if flag := command.Flag(name); flag.Changed {
		return new(flag.Value.String())
	}
	return nil
}

// timeFlag reads a time in RFC 3339, or a date or date and time in UTC. An empty one is zero.
func timeFlag(name, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	atMs, err := httpapi.Moment("--"+name, text, calendar.Clock{}, 0)
	return timeline.Time(atMs), err
}

func correct(ctx context.Context, r *remote, request api.CorrectionRequest) error {
	done, err := r.client.CorrectUsage(ctx, request)
	return show(r, done, err, func() {
		fmt.Fprintf(r.out, "Correction %s (%s) applies to %d records.\n", done.ID, done.Kind, done.Voided)
	})
}

func voidCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "void ACCOUNT ID... --reason TEXT",
		Short:   "Withdraw records by their ids",
		Example: examples("records void acme call-17 call-18 --reason 'test traffic'"),
		Args:    cobra.MinimumNArgs(2),
	}
	flags := correctionFlags(command, corrections.Void)
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		request := flags()
		request.Account = args[0]
		request.IDs = args[1:]
		return correct(ctx, r, request)
	})
}

func amendCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "amend ACCOUNT ID --quantity N --reason TEXT",
		Short:   "Replace a record with a changed copy",
		Example: examples("records amend acme call-17 --quantity 250 --reason miscounted"),
		Args:    cobra.ExactArgs(2),
	}
	flags := correctionFlags(command, corrections.Amend)
	var set api.Amendment
	var at, end string
	command.Flags().StringVar(&set.Quantity, "quantity", "", "the new quantity")
	command.Flags().StringVar(&set.Unit, "unit", "", "its unit, if not the resource's own")
	command.Flags().StringVar(&at, "time", "", "the new time")
	command.Flags().StringVar(&end, "end", "", "the new end")
	command.Flags().String("user", "", "the new user")
	command.Flags().StringToStringVar(&set.Attributes, "attribute", nil, "a new attribute, as `NAME=VALUE`")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) (err error) {
		request := flags()
		request.Account = args[0]
		request.IDs = args[1:]
		request.Set = set
		request.Set.Time, err = timeFlag("time", at)
		if err != nil {
			return err
		}
		request.Set.End, err = timeFlag("end", end)
		if err != nil {
			return err
		}
		request.Set.User = changedValue(command, "user")
		return correct(ctx, r, request)
	})
}

func correctionsCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "corrections",
		Short:   "List who changed which records, and why",
		Example: examples("records corrections"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		all, err := r.client.ListCorrections(api.ListCorrectionsParams{}).Collect(ctx)
		t := newTable("ID", "TIME (UTC)", "KIND", "ACCOUNT", "OF", ">RECORDS", "BY", "REASON")
		return showList(r, "corrections", all, err, t, "No record has been corrected.", func(c api.Correction) {
			of := strings.Join(c.IDs, ", ")
			if len(c.Bills) > 0 {
				of = outgoing.DescribeBills(c.Bills)
			} else if c.Kind == corrections.Restate {
				of = fmt.Sprintf("source %q, %s to %s", *c.Source, formatDate(c.From), formatDate(c.To))
			}
			t.row(c.ID, formatTime(c.Time), c.Kind, c.Account, of, number(c.Voided), c.By, c.Reason)
		})
	})
}
