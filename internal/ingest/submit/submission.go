package submit

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Submission gathers checked records for the usage stream. It is not safe for concurrent use.
type Submission struct {
	// Backfill marks the records as history, which raises no live alert.
	Backfill bool
	// Correction, if set, is the id of the correction whose replacements the records are.
	Correction string
	// Stage keeps a correction's records from counting until it is committed.
	Stage bool
	// ExpectBytes is a guess at the size of the records, which saves growing buffers.
	ExpectBytes int
	// Checker may be adjusted before the first Add.
	Checker usage.Checker

	submitter *Submitter
	refreshed bool
	// open holds each partition's unfinished message, and full the finished ones.
	open  [][]byte
	full  []bus.Intake
	bytes int
}

// NewSubmission returns an empty Submission that checks records as a server does.
func (s *Submitter) NewSubmission() *Submission {
	return &Submission{
		submitter: s,
		open:      make([][]byte, s.bus.Partitions),
		Checker:   usage.Checker{Catalog: s.terms.Current().Catalog, NowMs: s.now().UnixMilli()},
	}
}

// Add takes a record, converting its quantity in place, or returns why it is refused.
func (s *Submission) Add(ctx context.Context, record *usage.Record) error {
	value, err := s.Checker.Check(record)
	if err != nil && errors.Is(err, usage.ErrUnknownResource) && !s.refreshed {
		// The catalog may have been applied through another replica a moment ago.
		s.refreshed = true
		if fresh, failure := s.submitter.terms.Refresh(ctx); failure == nil {
			s.Checker = usage.Checker{Catalog: fresh.Catalog, NowMs: s.Checker.NowMs}
			value, err = s.Checker.Check(record)
		}
	}
	if err == nil {
		err = s.submitter.terms.Current().CheckRetention(record)
	}
	if err != nil {
		return err
	}
	if record.Unit != "" {
		record.Quantity = value.String()
		record.Unit = ""
	}
	partition := s.submitter.bus.Partition(record.Account)
	if s.open[partition] == nil {
		s.open[partition] = make([]byte, 0, min(s.ExpectBytes/len(s.open), maxMessageBytes))
	}
	before := len(s.open[partition])
	s.open[partition] = usage.AppendBatch(s.open[partition], record)
	s.bytes += len(s.open[partition]) - before
	if len(s.open[partition]) >= maxMessageBytes {
		s.finishMessage(partition)
	}
	return nil
}

func (s *Submission) finishMessage(partition int) {
	if len(s.open[partition]) > 0 {
		s.full = append(s.full, bus.Intake{Partition: partition, Data: s.open[partition]})
		s.open[partition] = nil
	}
}

// Bytes returns the size of what has been added since the last Commit.
func (s *Submission) Bytes() int { return s.bytes }

// Take returns the messages that hold the records, and empties the Submission.
func (s *Submission) Take() ([]bus.Intake, error) {
	for partition := range s.open {
		s.finishMessage(partition)
	}
	messages := s.full
	s.full = nil
	s.bytes = 0
	for i := range messages {
		message := &messages[i]
		switch {
		case s.Correction != "":
			control := Control{Correction: s.Correction, Batch: message.Data}
			if s.Stage {
				control = Control{Correction: s.Correction, Stage: message.Data}
			}
			data, err := json.Marshal(control)
			if err != nil {
				return nil, fmt.Errorf("encode a correction's records: %w", err)
			}
			message.Kind = bus.Control
			message.Data = data
		case s.Backfill:
			message.Kind = bus.Backfill
		default:
			message.Kind = bus.Checked
		}
	}
	return messages, nil
}

// Commit returns once the records are on disk, and empties the Submission.
// After an error some may be stored; sending them all again is harmless.
func (s *Submission) Commit(ctx context.Context) error {
	bytes := s.bytes
	messages, err := s.Take()
	if len(messages) == 0 {
		return err
	}
	return s.submitter.write(ctx, messages, bytes)
}
