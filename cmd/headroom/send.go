package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/outgoing"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/metering/usagepb"
	"github.com/headroom-metering/headroom/internal/metering/warning"
	"github.com/headroom-metering/headroom/pkg/api"
	"github.com/headroom-metering/headroom/pkg/client"
)

func sendCommand() *cobra.Command {
	var s sender
	var input uploadFlags
	var replace bool
	command := remoteCommand(&cobra.Command{
		Use:   "send FILE...",
		Short: "Send usage files to a server",
		Example: examples("send usage.csv", "send --backfill --set cloud=aws --column account=Customer history.csv",
			"send --replace exports/2026-03"),
		Args: cobra.MinimumNArgs(1),
		Long: "Send returns once the server has every record on disk. Sending a file again is harmless.\n" +
			"A row that is refused is reported and the rest are sent. The exit status is then 1,\n" +
			"unless --skip-invalid. It reads all the files first, so with --strict a warning leaves them all unsent.",
	}, func(ctx context.Context, r *remote, paths []string) (err error) {
		s.upload, err = input.open(ctx, r, paths)
		if err != nil {
			return err
		}
		defer s.close()
		if replace {
			return s.runReplace(ctx)
		}
		return s.run(ctx)
	})
	input.add(command)
	command.Flags().BoolVar(&replace, "replace", false,
		"the files are a cloud's export: replace, in one step, what is stored for its billing account and period")
	command.Flags().BoolVar(&s.backfill, "backfill", false, "the records are history: raise no live alert")
	command.Flags().BoolVar(&s.skipInvalid, "skip-invalid", false, "exit with 0 even if some rows are refused")
	command.Flags().DurationVar(&s.retryFor, "retry-for", 5*time.Minute,
		"how long to keep trying a server that is away or full")
	return command
}

type sender struct {
	*upload
	backfill, skipInvalid bool
	retryFor              time.Duration

	// mutex guards refused and places, which the client's goroutine also uses.
	mutex sync.Mutex
	// places is a ring buffer of the file and line of each record sent. It is longer than the client's queue, so
	// a refused record's entry is still there.
	places []warning.Place
	sent   int64
}

type sendResult struct {
	Accepted   int64             `json:"accepted"`
	Refused    int               `json:"refused"`
	Warnings   []warning.Warning `json:"warnings"`
	Correction *api.Correction   `json:"correction,omitempty"`
}

const (
	sendBatch  = 10_000
	sendQueue  = 4
	placesKept = (sendQueue + 4) * sendBatch
	// briefComparison is how long files that need not be compared wait for it.
	briefComparison = 10 * time.Second
)

func (s *sender) run(ctx context.Context) error {
	readErr := s.read(ctx, func(*files.Row) error { return nil })
	// The files before an unreadable one are sent, unless they may be some parts of an export.
	if _, ofFile := errors.AsType[*files.Error](readErr); readErr != nil && (!ofFile || s.careful()) {
		return fmt.Errorf("nothing was sent: %w", readErr)
	}
	if err := s.review(ctx); err != nil {
		return fmt.Errorf("nothing was sent: %w", err)
	}
	accepted, err := s.sendAll(ctx)
	s.progress.close()
	result := sendResult{Accepted: accepted, Refused: s.refused.count, Warnings: s.warnings}
	err = errors.Join(readErr, err, show(s.remote, result, nil, func() {
		fmt.Fprintf(s.out, "Stored %d records; refused %d.\n", result.Accepted, result.Refused)
	}))
	if err == nil && result.Refused > 0 && !s.skipInvalid {
		return exitError(1)
	}
	return err
}

// careful reports whether the files may only be sent once every check has been made. Others are sent even to a
// server that can't compare them, since it takes usage while its meters or its database are away.
func (s *sender) careful() bool { return bool(s.strict) || len(s.survey.Bills) > 0 }

// review prints the warnings, and returns an error if the files must not be sent.
func (s *sender) review(ctx context.Context) error {
	compared, err := s.compare(ctx)
	if err != nil && s.careful() {
		return err
	}
	if err != nil {
		s.progress.note(describeError(err))
	}
	more, err := s.survey.Judge(compared)
	s.warnings = warning.Merge(s.warnings, more)
	return cmp.Or(err, s.strict.report(s.progress, s.warnings))
}

func (s *sender) compare(ctx context.Context) (compared api.UsageComparison, err error) {
	if s.survey.Empty() {
		return compared, nil
	}
	asker := s.client
	if s.careful() {
		asker, err = s.patient(s.retryFor)
	} else {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, briefComparison)
		defer cancel()
	}
	if err == nil {
		compared, err = asker.CompareUsage(ctx, s.survey.Sample())
	}
	if err != nil {
		return compared, fmt.Errorf("the files could not be compared with what is stored: %w", err)
	}
	return compared, nil
}

func (s *sender) sendAll(ctx context.Context) (accepted int64, err error) {
	s.places = make([]warning.Place, placesKept)
	s.http.Timeout = time.Minute
	c, err := client.New(client.Options{
		URL:           s.url,
		Token:         s.token,
		HTTPClient:    s.http,
		Backfill:      s.backfill,
		RetryFor:      s.retryFor,
		BatchRecords:  sendBatch,
		QueuedBatches: sendQueue,
		OnRefused: func(refusal client.Refusal) {
			s.mutex.Lock()
			defer s.mutex.Unlock()
			s.refuse(s.places[refusal.Sequence%placesKept], errors.New(refusal.Reason))
		},
		OnRetry: s.noteRetry,
	})
	if err != nil {
		return 0, err
	}
	err = s.replay(func(chunk outgoing.Chunk) (failure error) {
		err := usage.ReadBatch(chunk.Batch, func(index int, record *usage.Record, err error) {
			if failure == nil {
				failure = s.send(ctx, c, chunk.Places[index], record, err)
			}
		})
		return cmp.Or(err, failure)
	})
	err = cmp.Or(err, c.Close(ctx))
	return c.Stats().Accepted, err
}

// send queues a record, or reports why it is refused. It returns only an error that is not the record's fault.
func (s *sender) send(ctx context.Context, c *client.Client, at warning.Place, record *usage.Record, err error) error {
	if err == nil {
		s.mutex.Lock()
		s.places[s.sent%placesKept] = at
		s.mutex.Unlock()
		err = c.Send(ctx, usagepb.Message(record))
		if err == nil {
			s.sent++
		}
		if !errors.Is(err, client.ErrRecord) {
			return err
		}
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.refuse(at, err)
	return nil
}

func (s *sender) refuse(at warning.Place, reason error) {
	s.refused.report(s.paths[at.Input], at.Line, reason)
}
