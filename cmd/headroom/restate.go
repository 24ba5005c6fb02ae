package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/services/gateway"
)

func restateCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "restate FILE --source NAME --from TIME --to TIME --reason TEXT",
		Short: "Replace a source's range of time with a file",
		Example: examples("records restate march.csv --source export --from 2026-03-01 --to 2026-04-01 \\\n" +
			"    --reason 'the export was wrong'"),
		Args: cobra.ExactArgs(1),
		Long: "Restate withdraws every record of a source in a range (UTC unless it has an offset), and stores the\n" +
			"file's instead. It checks the whole file first. If it is interrupted, run it again.",
	}
	flags := correctionFlags(command, corrections.Restate)
	var options files.Options
	var account, from, to string
	options.AddFlags(command.Flags())
	command.Flags().StringVar(&account, "account", "", "only this account's records")
	command.Flags().StringVar(&from, "from", "", "the start of the range")
	command.Flags().StringVar(&to, "to", "", "the end of the range, which is not in it")
	markRequired(command, "source", "from", "to")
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

// restatement reads its file twice: first to check every row, and then, once the old records are withdrawn, to
// send the new ones.
type restatement struct {
	*remote
	path    string
	options files.Options
	request gateway.CorrectionRequest
	catalog *catalog.Catalog
}

// restateBatchBytes is the size at which a batch is sent.
const restateBatchBytes = 1 << 20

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
		return fmt.Errorf("the old records are withdrawn but only %d new ones are stored, so run this again: %w",
			result.Stored, err)
	}
	return show(s.remote, result, nil, func() {
		fmt.Fprintf(s.out, "Correction %s withdrew %d records and stored %d.\n", done.ID, done.Voided, result.Stored)
	})
}

func (s *restatement) post(ctx context.Context, id string, batch []byte) (gateway.Receipt, error) {
	path := route("/v1/corrections/{}/usage", id)
	return backoff.RetryWithData(func() (gateway.Receipt, error) {
		receipt, err := decoded[gateway.Receipt](s.send(ctx, http.MethodPost, path, "application/x-protobuf", batch))
		if !retryable(err) {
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
		if row.Err == nil {
			batch = usage.AppendBatch(batch, &row.Record)
		} else {
			refused.report(s.path, row.Line, row.Err)
		}
		if len(batch) < restateBatchBytes {
			return nil
		}
		full := batch
		batch = nil
		return send(full)
	})
	if err == nil && refused.count > 0 {
		err = fmt.Errorf("rows refused: %d", refused.count)
	}
	if err != nil || len(batch) == 0 {
		return err
	}
	return send(batch)
}
