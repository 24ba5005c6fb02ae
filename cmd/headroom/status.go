package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/pkg/api"
)

func statusCommand() *cobra.Command {
	var strict strictness
	command := remoteCommand(&cobra.Command{
		Use:     "status",
		Short:   "Account for every record that the server has received, and say what looks wrong",
		Example: examples("status"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		s, err := r.client.GetStatus(ctx)
		if err != nil {
			return err
		}
		review, reviewErr := r.client.GetWarnings(ctx)
		result := struct {
			api.Status
			api.Review
		}{s, review}
		err = errors.Join(show(r, result, nil, func() { printStatus(r, s) }), strict.reportReview(review, reviewErr))
		if !s.Balanced {
			err = errors.Join(err,
				errors.New("the sums in ClickHouse don't hold what the meters stored: run headroom audit"))
		}
		return err
	})
	strict.add(command)
	return command
}

func printStatus(r *remote, s api.Status) {
	fmt.Fprintf(r.out, "Catalog version %d. Lag %v. Buffer %s of %s.\n\n", s.Catalog.Version,
		time.Duration(s.LagMs)*time.Millisecond, humanize.IBytes(s.BufferBytes),
		humanize.IBytes(uint64(s.BufferLimitBytes)))
	t := newTable("RECORDS", ">")
	t.row("  counted", number(s.Counted))
	t.row("+ duplicate", number(s.Duplicate))
	t.row("+ rejected", number(s.Rejected))
	t.row("+ unbilled", number(s.Unbilled))
	t.row("+ pending", number(s.Pending))
	t.row("= received", number(s.Received))
	t.print(r.out, "")
	if s.Partial {
		fmt.Fprintln(r.out, "\nMore is pending than there was time to count.")
	}
	if len(s.UnbilledUsage) == 0 {
		return
	}
	fmt.Fprintln(r.out)
	t = newTable("UNBILLED ACCOUNT", "RESOURCE", ">RECORDS", "WHY")
	for _, u := range s.UnbilledUsage {
		t.row(u.Account, u.Resource, number(u.Records), u.Reason)
	}
	t.print(r.out, "")
}
