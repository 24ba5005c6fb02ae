package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/outgoing"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/warning"
	"github.com/headroom-metering/headroom/pkg/api"
)

// runReplace is send --replace: a restatement of the bills that the files cover.
func (s *sender) runReplace(ctx context.Context) error {
	begun, err := s.beginReplacing(ctx)
	if err != nil {
		return unchanged(err)
	}
	done, err := s.commit(ctx, begun.ID, api.CommitRequest{AllowEmpty: true}, s.retryFor)
	s.progress.close()
	result := sendResult{
		Accepted:   int64(done.Stored),
		Refused:    s.refused.count,
		Warnings:   s.warnings,
		Correction: &done.Correction,
	}
	return show(s.remote, result, err, func() {
		fmt.Fprintf(s.out, "Stored %d records; refused %d. They replace %d of %s (correction %s).\n",
			result.Accepted, result.Refused, done.Voided, printable(outgoing.DescribeBills(done.Bills)), done.ID)
	})
}

// beginReplacing reads and checks the files, and begins their restatement.
func (s *sender) beginReplacing(ctx context.Context) (begun api.Correction, err error) {
	if err := s.readExport(ctx); err != nil {
		return begun, err
	}
	compared, err := s.compare(ctx)
	if err != nil {
		return begun, err
	}
	request := api.CorrectionRequest{
		Kind:   corrections.Restate,
		Atomic: true,
		Source: new(""),
		Bills:  s.survey.Bills,
		Reason: fmt.Sprintf("send --replace %.400s", s.paths[0]),
	}
	request.From, request.To = s.survey.Range()
	request.Files, err = s.survey.Superseded(compared)
	if err != nil {
		return begun, err
	}
	begun, err = s.client.CorrectUsage(ctx, request)
	if err != nil {
		return begun, err
	}
	s.warnings = warning.Merge(s.warnings, s.survey.JudgeReplacement(compared, uint64(s.spool.Records), begun.Voided))
	return begun, s.strict.report(s.progress, s.warnings)
}

func (s *sender) readExport(ctx context.Context) error {
	if s.onlyResources {
		return errors.New("--replace withdraws records, which takes an admin's token")
	}
	check := s.checker()
	others := 0
	err := s.read(ctx, func(row *files.Row) error {
		if !row.Export {
			others++
			return nil
		}
		return check(&row.Record)
	})
	switch {
	case err != nil:
		return err
	case others > 0:
		return fmt.Errorf("--replace is for clouds' exports, and %d of the records are from another kind of file. "+
			"Use headroom records restate for those", others)
	case s.refused.count > 0 && !s.skipInvalid:
		return fmt.Errorf("rows refused: %d; fix them, or go on without them with --skip-invalid", s.refused.count)
	case s.spool.Records == 0:
		return errors.New("the files hold no usage, so they don't say which bill to replace")
	}
	return nil
}
