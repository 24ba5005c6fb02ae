package backend

import (
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	// maxMessageBytes fits NATS's default limit of 1 MB, even in base64 and with one more record.
	maxMessageBytes   = 512 << 10
	maxWaitingCommits = 256
	maxCommitBytes    = 8 << 20
)

// Submission gathers checked records for the usage stream. It is not safe for concurrent use.
type Submission struct {
	// Backfill marks the records as history, which raises no live alert.
	Backfill bool
	// Correction, if set, is the id of the correction whose replacements the records are.
	Correction string
	// ExpectBytes is a guess at the size of the records, which saves growing buffers.
	ExpectBytes int
	// Checker may be adjusted before the first Add.
	Checker usage.Checker

	backend   *Backend
	refreshed bool
	// open holds each partition's unfinished message, and full the finished ones.
	open  [][]byte
	full  []bus.Intake
	bytes int
}

// NewSubmission returns an empty Submission that checks records as a server does.
func (b *Backend) NewSubmission() *Submission {
	return &Submission{
		backend: b, open: make([][]byte, b.Bus.Partitions),
		Checker: usage.Checker{Catalog: b.Terms().Catalog, NowMs: b.NowMs()},
	}
}

// Add takes a record, converting its quantity in place, or returns why it is refused.
func (s *Submission) Add(ctx context.Context, record *usage.Record) error {
	value, err := s.Checker.Check(record)
	if err != nil && errors.Is(err, usage.ErrUnknownResource) && !s.refreshed {
		// The catalog may have been applied through another replica a moment ago.
		s.refreshed = true
		if terms, failure := s.backend.Refresh(ctx); failure == nil {
			s.Checker = usage.Checker{Catalog: terms.Catalog, NowMs: s.Checker.NowMs}
			value, err = s.Checker.Check(record)
		}
	}
	if err == nil {
		err = s.backend.Terms().Unsealed(record)
	}
	if err != nil {
		return err
	}
	if record.Unit != "" {
		record.Quantity = value.String()
		record.Unit = ""
	}
	partition := s.backend.Bus.Partition(record.Account)
	if s.open[partition] == nil {
		s.open[partition] = make([]byte, 0, min(s.ExpectBytes/len(s.open), maxMessageBytes))
	}
	before := len(s.open[partition])
	s.open[partition] = usage.AppendBatch(s.open[partition], record)
	s.bytes += len(s.open[partition]) - before
	if len(s.open[partition]) >= maxMessageBytes {
		s.seal(partition)
	}
	return nil
}

func (s *Submission) seal(partition int) {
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
		s.seal(partition)
	}
	messages := s.full
	s.full = nil
	s.bytes = 0
	for i := range messages {
		message := &messages[i]
		switch {
		case s.Correction != "":
			data, err := json.Marshal(Control{Correction: s.Correction, Batch: message.Data})
			if err != nil {
				return nil, err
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
	c := &commit{messages: messages, bytes: bytes, done: make(chan error, 1)}
	select {
	case s.backend.commits <- c:
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-c.done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

type commit struct {
	messages []bus.Intake
	bytes    int
	done     chan error
}

// commitAll joins the commits that queued up during the last one, since
// JetStream syncs the disk once a message however little is in it.
func (b *Backend) commitAll(ctx context.Context) {
	for {
		var group []*commit
		select {
		case c := <-b.commits:
			group = append(group, c)
		case <-ctx.Done():
			return
		}
		messages := group[0].messages
		bytes := group[0].bytes
		for len(b.commits) > 0 && bytes < maxCommitBytes {
			c := <-b.commits
			group = append(group, c)
			messages = append(messages, c.messages...)
			bytes = bytes + c.bytes
		}
		err := b.Bus.Submit(ctx, join(messages, bytes)...)
		for _, c := range group {
			c.done <- err
		}
	}
}

// join packs messages of a total size into few: one if they fit, and otherwise as few for each partition as do.
func join(messages []bus.Intake, bytes int) []bus.Intake {
	if len(messages) > 1 && bytes <= maxMessageBytes &&
		!slices.ContainsFunc(messages, func(m bus.Intake) bool { return m.Kind != bus.Checked }) {
		shared := bus.Intake{Partition: bus.Shared, Kind: bus.Checked, Data: make([]byte, 0, bytes)}
		for _, message := range messages {
			shared.Data = append(shared.Data, message.Data...)
		}
		return []bus.Intake{shared}
	}
	var joined []bus.Intake
	lastOf := map[int]int{}
	for _, message := range messages {
		if at, found := lastOf[message.Partition]; found {
			if last := &joined[at]; last.Kind == message.Kind && last.Kind != bus.Control &&
				len(last.Data)+len(message.Data) <= maxMessageBytes {
				last.Data = append(last.Data, message.Data...)
				continue
			}
		}
		lastOf[message.Partition] = len(joined)
		joined = append(joined, message)
	}
	return joined
}
