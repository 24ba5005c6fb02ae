package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/outgoing"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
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
	var input uploadFlags
	var account, from, to string
	input.add(command)
	command.Flags().StringVar(&account, "account", "", "only this account's records")
	command.Flags().StringVar(&from, "from", "", "the start of the range")
	command.Flags().StringVar(&to, "to", "", "the end of the range, which is not in it")
	var commit api.CommitRequest
	command.Flags().BoolVar(&commit.AllowEmpty, "allow-empty", false, "go on even if there is no record to withdraw")
	markRequired(command, "source", "from", "to")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) (err error) {
		request := flags()
		request.Account = account
		request.From, err = timeFlag("from", from)
		if err != nil {
			return err
		}
		request.To, err = timeFlag("to", to)
		if err != nil {
			return err
		}
		u, err := input.open(ctx, r, args)
		if err != nil {
			return unchanged(err)
		}
		defer u.close()
		return restate(ctx, u, request, commit)
	})
}

func unchanged(err error) error { return fmt.Errorf("nothing was changed: %w", err) }

func restate(ctx context.Context, u *upload, request api.CorrectionRequest, commit api.CommitRequest) error {
	request.Atomic = true
	begun, err := u.client.CorrectUsage(ctx, request)
	if err != nil {
		return unchanged(err)
	}
	if begun.Voided == 0 && !commit.AllowEmpty {
		return unchanged(fmt.Errorf("source %q has no records to withdraw in that range, so the files would only "+
			"add to the usage: check --source, --from and --to, or give --allow-empty", *request.Source))
	}
	target := corrections.Target{
		Account:  request.Account,
		Resource: request.Resource,
		Cloud:    request.Cloud,
		Source:   request.Source,
		From:     request.From,
		To:       request.To,
	}
	check := u.checker()
	err = u.read(ctx, func(row *files.Row) error { return cmp.Or(check(&row.Record), target.Admit(&row.Record)) })
	if err == nil && u.refused.count > 0 {
		err = fmt.Errorf("rows refused: %d", u.refused.count)
	}
	if err == nil {
		err = u.strict.report(u.progress, u.warnings)
	}
	if err != nil {
		return unchanged(err)
	}
	result, err := u.commit(ctx, begun.ID, commit, 5*time.Minute)
	u.progress.close()
	return show(u.remote, result, err, func() {
		fmt.Fprintf(u.out, "Correction %s withdrew %d records and stored %d.\n", result.ID, result.Voided,
			result.Stored)
	})
}

// restated is a restatement that has been committed.
type restated struct {
	api.Correction
	Stored int `json:"stored"`
}

// commit stages the records for a restatement, which changes nothing, and then commits them in one step.
func (u *upload) commit(
	ctx context.Context, id string, options api.CommitRequest, retryFor time.Duration,
) (result restated, err error) {
	patient, err := u.patient(retryFor)
	if err != nil {
		return result, unchanged(err)
	}
	err = u.replay(func(chunk outgoing.Chunk) error {
		body := api.Body{ContentType: "application/x-protobuf", Data: chunk.Batch}
		receipt, err := patient.RestateEncodedUsage(ctx, id, body, api.RestateUsageParams{})
		result.Stored += receipt.Accepted
		if err == nil && len(receipt.Rejected) > 0 {
			at := chunk.Places[receipt.Rejected[0].Index]
			err = fmt.Errorf("%s:%d: %s", u.paths[at.Input], at.Line, receipt.Rejected[0].Reason)
		}
		return err
	})
	if err != nil {
		return result, unchanged(err)
	}
	result.Correction, err = u.client.CommitRestatement(ctx, id, options)
	if errors.Is(err, api.ErrUnavailable) {
		return result, fmt.Errorf("the restatement happened either wholly or not at all, so run this again: %w", err)
	}
	if err != nil {
		return result, unchanged(err)
	}
	return result, nil
}
