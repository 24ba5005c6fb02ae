package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/services/gateway"
)

// correctionFlags declares what all corrections take, and returns how to read it.
func correctionFlags(command *cobra.Command, kind string) func() gateway.CorrectionRequest {
	request := gateway.CorrectionRequest{Kind: kind}
	flags := command.Flags()
	flags.StringVar(&request.Reason, "reason", "", "why, for the record")
	flags.StringVar(&request.Resource, "resource", "", "only records of this resource")
	flags.String("cloud", "", "only records from this cloud")
	flags.String("source", "", "only records from this source")
	required(command, "reason")
	return func() gateway.CorrectionRequest {
		request.Cloud = given(command, "cloud")
		request.Source = given(command, "source")
		return request
	}
}

// given returns a flag's value if it was set, even to nothing.
func given(command *cobra.Command, name string) *string {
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

func correct(ctx context.Context, r *remote, request gateway.CorrectionRequest) error {
	done, err := call[corrections.Correction](ctx, r, http.MethodPost, "/v1/corrections", request)
	return show(r, done, err, func() {
		fmt.Fprintf(r.out, "Correction %s (%s) applies to %d records.\n", done.ID, done.Kind, done.Voided)
	})
}

func voidCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "void ACCOUNT ID... --reason TEXT",
		Short: "Withdraw records by their ids",
		Args:  cobra.MinimumNArgs(2),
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
		Use:   "amend ACCOUNT ID --quantity N --reason TEXT",
		Short: "Replace a record with a changed copy",
		Args:  cobra.ExactArgs(2),
	}
	flags := correctionFlags(command, corrections.Amend)
	var set gateway.Amendment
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
		request.Set.User = given(command, "user")
		return correct(ctx, r, request)
	})
}

func restateCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "restate FILE --source NAME --from TIME --to TIME --reason TEXT",
		Short: "Replace a source's range of time with a file",
		Args:  cobra.ExactArgs(1),
		Long: "Restate withdraws every record of a source in a range (UTC unless it has an offset), and stores the file's instead.\n" +
			"It checks the whole file first. If it is interrupted, run it again.",
	}
	flags := correctionFlags(command, corrections.Restate)
	var options files.Options
	var account, from, to string
	options.AddFlags(command.Flags())
	command.Flags().StringVar(&account, "account", "", "only this account's records")
	command.Flags().StringVar(&from, "from", "", "the start of the range")
	command.Flags().StringVar(&to, "to", "", "the end of the range, which is not in it")
	required(command, "source", "from", "to")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) (err error) {
		s := restatement{remote: r, path: args[0], options: options, request: flags()}
		s.request.Account = account
		s.request.From, err = timeFlag("from", from)
		if err != nil {
			return err
		}
		s.request.To, err = timeFlag("to", to)
		if err != nil {
			return err
		}
		return s.run(ctx)
	})
}

type restatement struct {
	*remote
	path    string
	options files.Options
	request gateway.CorrectionRequest
	catalog *catalog.Catalog
}

const restateBytes = 1 << 20

func (s *restatement) run(ctx context.Context) error {
	if info, err := os.Stat(s.path); err != nil || !info.Mode().IsRegular() {
		return errors.Join(fmt.Errorf("%s is read twice, so it must be an ordinary file", s.path), err)
	}
	text, err := get[gateway.CatalogText](ctx, s.remote, "/v1/catalog", nil)
	if err != nil {
		return err
	}
	s.catalog, err = catalog.Parse("the server's catalog", []byte(text.YAML))
	if err != nil {
		return err
	}
	if err := s.read(ctx, func([]byte) error { return nil }); err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	done, err := call[corrections.Correction](ctx, s.remote, http.MethodPost, "/v1/corrections", s.request)
	if err != nil {
		return err
	}
	result := struct {
		corrections.Correction
		Stored int `json:"stored"`
	}{Correction: done}
	err = s.read(ctx, func(batch []byte) error {
		receipt, err := s.post(ctx, done.ID, batch)
		result.Stored += receipt.Accepted
		if err == nil && len(receipt.Rejected) > 0 {
			err = errors.New(receipt.Rejected[0].Reason)
		}
		return err
	})
	if err != nil {
		return fmt.Errorf(
			"the old records are withdrawn but only %d new ones are stored, so run this again: %w",
			result.Stored,
			err,
		)
	}
	return show(s.remote, result, nil, func() {
		fmt.Fprintf(s.out, "Correction %s withdrew %d records and stored %d.\n", done.ID, done.Voided, result.Stored)
	})
}

func (s *restatement) post(ctx context.Context, id string, batch []byte) (gateway.Receipt, error) {
	return backoff.RetryWithData(func() (gateway.Receipt, error) {
		receipt, err := decoded[gateway.Receipt](
			s.exchange(ctx, http.MethodPost, route("/v1/corrections/{}/usage", id), "application/x-protobuf", batch),
		)
		if !worthRetrying(err) {
			err = backoff.Permanent(err)
		}
		return receipt, err
	}, backoff.WithContext(backoff.NewExponentialBackOff(backoff.WithMaxElapsedTime(5*time.Minute)), ctx))
}

// read passes the file on in protobuf batches, and fails if any row would be refused.
func (s *restatement) read(ctx context.Context, send func(batch []byte) error) error {
	var batch []byte
	refused := newRowReporter(os.Stderr)
	checker := usage.Checker{Catalog: s.catalog, NowMs: time.Now().UnixMilli()}
	err := files.ReadFile(ctx, s.path, s.options, func(row files.Row) error {
		row.Identify(query.Resource(s.catalog, row.Record.Resource).Kind)
		if row.Err == nil {
			_, err := checker.Check(&row.Record)
			row.Err = cmp.Or(err, s.request.Admit(&row.Record))
		}
		if row.Err != nil {
			refused.report(s.path, row.Line, row.Err)
			return nil
		}
		batch = usage.AppendBatch(batch, &row.Record)
		if len(batch) < restateBytes {
			return nil
		}
		defer func() { batch = nil }()
		return send(batch)
	})
	if err == nil && refused.count > 0 {
		err = fmt.Errorf("rows refused: %d", refused.count)
	}
	if err != nil || len(batch) == 0 {
		return err
	}
	return send(batch)
}

func correctionsCommand() *cobra.Command {
	return remoteCommand(
		&cobra.Command{Use: "corrections", Short: "List who changed which records, and why", Args: cobra.NoArgs},
		func(ctx context.Context, r *remote, _ []string) error {
			all, err := getAll[corrections.Correction](ctx, r, "/v1/corrections", nil)
			t := newTable("ID", "TIME (UTC)", "KIND", "ACCOUNT", "OF", ">RECORDS", "BY", "REASON")
			return showList(
				r,
				"corrections",
				all,
				err,
				t,
				"No record has been corrected.",
				func(c corrections.Correction) {
					of := strings.Join(c.IDs, ", ")
					if c.Kind == corrections.Restate {
						of = fmt.Sprintf("source %q, %s to %s", *c.Source, day(c.From), day(c.To))
					}
					t.row(c.ID, moment(c.Time), c.Kind, c.Account, of, number(c.Voided), c.By, c.Reason)
				},
			)
		},
	)
}
