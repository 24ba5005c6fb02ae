package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/pkg/api"
)

func restateCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "restate FILE... --source NAME --from TIME --to TIME --reason TEXT",
		Short: "Replace a source's range of time with files",
		Example: examples("records restate march.csv --source export --from 2026-03-01 --to 2026-04-01 \\\n" +
			"    --reason 'the export was wrong'"),
		Args: cobra.MinimumNArgs(1),
		Long: "Restate withdraws every record of a source in a range (UTC unless it has an offset), and stores the\n" +
			"files' instead. That is one step: if any row is refused, or it is interrupted, nothing has changed.",
	}
	flags := correctionFlags(command, corrections.Restate)
	var options files.Options
	var account, from, to string
	options.AddFlags(command.Flags())
	command.Flags().StringVar(&account, "account", "", "only this account's records")
	command.Flags().StringVar(&from, "from", "", "the start of the range")
	command.Flags().StringVar(&to, "to", "", "the end of the range, which is not in it")
	var commit api.CommitRequest
	command.Flags().BoolVar(&commit.AllowEmpty, "allow-empty", false, "go on even if there is no record to withdraw")
	markRequired(command, "source", "from", "to")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) (err error) {
		s := restatement{remote: r, paths: args, commit: commit, options: options, request: flags()}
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

// restatement stages its files on the server, which changes nothing, and then commits them in one step.
type restatement struct {
	*remote
	paths   []string
	options files.Options
	request api.CorrectionRequest
	commit  api.CommitRequest
	catalog *catalog.Catalog
}

// restateBatchBytes is the size at which a batch is sent.
const restateBatchBytes = 1 << 20

func (s *restatement) run(ctx context.Context) (err error) {
	var result struct {
		api.Correction
		Stored int `json:"stored"`
	}
	result.Correction, result.Stored, err = s.stage(ctx)
	if err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	result.Correction, err = s.client.CommitRestatement(ctx, result.ID, s.commit)
	if errors.Is(err, api.ErrUnavailable) {
		return fmt.Errorf("the restatement happened either wholly or not at all, so run this again: %w", err)
	}
	if err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	return show(s.remote, result, nil, func() {
		fmt.Fprintf(s.out, "Correction %s withdrew %d records and stored %d.\n",
			result.ID, result.Voided, result.Stored)
	})
}

// stage begins the correction, sends every file to it, and returns it with the number of records sent.
func (s *restatement) stage(ctx context.Context) (begun api.Correction, staged int, err error) {
	if err := s.options.Validate(); err != nil {
		return begun, 0, err
	}
	text, err := s.client.GetCatalog(ctx, api.GetCatalogParams{})
	if err != nil {
		return begun, 0, err
	}
	s.catalog, err = catalog.ParseApplied("the server's catalog", []byte(text.YAML))
	if err != nil {
		return begun, 0, err
	}
	s.request.Atomic = true
	begun, err = s.client.CorrectUsage(ctx, s.request)
	if err != nil {
		return begun, 0, err
	}
	if begun.Voided == 0 && !s.commit.AllowEmpty {
		return begun, 0, fmt.Errorf("source %q has no records to withdraw in that range, so the files would only "+
			"add to the usage: check --source, --from and --to, or give --allow-empty", *s.request.Source)
	}
	patient, err := api.New(api.Options{URL: s.url, Token: s.token, HTTPClient: s.http, RetryFor: 5 * time.Minute})
	if err != nil {
		return begun, 0, err
	}
	err = s.read(ctx, func(batch []byte) error {
		body := api.Body{ContentType: "application/x-protobuf", Data: batch}
		receipt, err := patient.RestateEncodedUsage(ctx, begun.ID, body, api.RestateUsageParams{})
		staged += receipt.Accepted
		if err == nil && len(receipt.Rejected) > 0 {
			err = errors.New(receipt.Rejected[0].Reason)
		}
		return err
	})
	return begun, staged, err
}

// read passes the files on in protobuf batches. It reports every row that would be refused, and then fails.
func (s *restatement) read(ctx context.Context, send func(batch []byte) error) error {
	var batch []byte
	refused := newRowReporter(os.Stderr)
	checker := usage.Checker{Catalog: s.catalog, NowMs: time.Now().UnixMilli()}
	target := corrections.Target{
		Account:  s.request.Account,
		Resource: s.request.Resource,
		Cloud:    s.request.Cloud,
		Source:   s.request.Source,
		From:     s.request.From,
		To:       s.request.To,
	}
	for _, path := range s.paths {
		err := files.ReadFile(ctx, path, s.options, func(row files.Row) error {
			row.Identify(query.Resource(s.catalog, row.Record.Resource).Kind)
			if row.Err == nil {
				_, err := checker.Check(&row.Record)
				row.Err = cmp.Or(err, target.Admit(&row.Record))
			}
			if row.Err != nil {
				refused.report(path, row.Line, row.Err)
			}
			if refused.count > 0 {
				return nil
			}
			batch = usage.AppendBatch(batch, &row.Record)
			if len(batch) < restateBatchBytes {
				return nil
			}
			full := batch
			batch = nil
			return send(full)
		})
		if err != nil {
			return err
		}
	}
	if refused.count > 0 {
		return fmt.Errorf("rows refused: %d", refused.count)
	}
	if len(batch) == 0 {
		return nil
	}
	return send(batch)
}
