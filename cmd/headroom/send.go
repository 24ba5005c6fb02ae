package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/metering/usagepb"
	"github.com/headroom-metering/headroom/pkg/api"
	"github.com/headroom-metering/headroom/pkg/client"
)

func sendCommand() *cobra.Command {
	var s sender
	command := remoteCommand(&cobra.Command{
		Use:     "send FILE...",
		Short:   "Send usage files to a server",
		Example: examples("send usage.csv", "send --backfill --set cloud=aws --column account=Customer history.csv"),
		Args:    cobra.MinimumNArgs(1),
		Long: "Send returns once the server has every record on disk. Sending a file again is harmless.\n" +
			"A row that is refused is reported and the rest are sent. The exit status is then 1,\n" +
			"unless --skip-invalid.",
	}, s.run)
	s.options.AddFlags(command.Flags())
	command.Flags().BoolVar(&s.backfill, "backfill", false, "the records are history: raise no live alert")
	command.Flags().BoolVar(&s.skipInvalid, "skip-invalid", false, "exit with 0 even if some rows are refused")
	command.Flags().DurationVar(&s.retryFor, "retry-for", 5*time.Minute,
		"how long to keep trying a server that is away or full")
	return command
}

type sender struct {
	options               files.Options
	backfill, skipInvalid bool
	retryFor              time.Duration

	// mutex guards refused and positions, which the client's goroutine also uses.
	mutex   sync.Mutex
	refused *rowReporter
	// positions is a ring buffer of the file and line of each record sent. It is longer than the client's queue, so
	// a refused record's entry is still there.
	positions []rowPosition
	sent      int64
}

type rowPosition struct {
	path string
	line int
}

const (
	sendBatch     = 10_000
	sendQueue     = 4
	positionsKept = (sendQueue + 4) * sendBatch
)

func resourceKinds(ctx context.Context, r *remote) (map[string]catalog.Kind, error) {
	resources, err := r.client.ListResources(api.ListResourcesParams{}).Collect(ctx)
	kinds := map[string]catalog.Kind{}
	for _, resource := range resources {
		kinds[resource.Name] = catalog.Kind(resource.Kind)
	}
	return kinds, err
}

func (s *sender) run(ctx context.Context, r *remote, paths []string) error {
	if err := s.options.Validate(); err != nil {
		return err
	}
	kinds, err := resourceKinds(ctx, r)
	if err != nil {
		return err
	}
	progress := newProgress(ctx)
	s.refused = newRowReporter(progress)
	s.positions = make([]rowPosition, positionsKept)
	s.options.Notice = func(message string) { fmt.Fprintln(progress, "note:", message) }
	r.http.Timeout = time.Minute
	c, err := client.New(client.Options{
		URL:           r.url,
		Token:         r.token,
		HTTPClient:    r.http,
		Backfill:      s.backfill,
		RetryFor:      s.retryFor,
		BatchRecords:  sendBatch,
		QueuedBatches: sendQueue,
		OnRefused: func(refusal client.Refusal) {
			s.mutex.Lock()
			defer s.mutex.Unlock()
			from := s.positions[refusal.Sequence%positionsKept]
			s.refused.report(from.path, from.line, errors.New(refusal.Reason))
		},
		OnRetry: func(cause error, wait time.Duration) {
			fmt.Fprintf(progress, "trying again in %v: %v\n", wait.Round(time.Millisecond), cause)
		},
	})
	if err != nil {
		return err
	}
	for i := 0; i < len(paths) && err == nil; i++ {
		s.options.Progress = progress.track(paths[i])
		err = files.ReadFile(ctx, paths[i], s.options, func(row files.Row) error {
			row.Identify(kinds[row.Record.Resource])
			return s.send(ctx, c, rowPosition{paths[i], row.Line}, &row)
		})
	}
	err = cmp.Or(err, c.Close(ctx))
	progress.close()
	result := struct {
		Accepted int64 `json:"accepted"`
		Refused  int   `json:"refused"`
	}{c.Stats().Accepted, s.refused.count}
	err = errors.Join(err, show(r, result, nil, func() {
		fmt.Fprintf(r.out, "Stored %d records; refused %d.\n", result.Accepted, result.Refused)
	}))
	if err == nil && result.Refused > 0 && !s.skipInvalid {
		return exitError(1)
	}
	return err
}

func (s *sender) send(ctx context.Context, c *client.Client, from rowPosition, row *files.Row) error {
	if row.Err == nil {
		s.mutex.Lock()
		s.positions[s.sent%positionsKept] = from
		s.mutex.Unlock()
		row.Err = c.Send(ctx, usagepb.Message(&row.Record))
		if row.Err == nil {
			s.sent++
		}
		if !errors.Is(row.Err, client.ErrRecord) {
			return row.Err
		}
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.refused.report(from.path, from.line, row.Err)
	return nil
}

// progress shows how far files have been read: as bars on a terminal, and otherwise as a line every few seconds.
type progress struct {
	io.Writer
	bars *mpb.Progress
	bar  *mpb.Bar
}

func newProgress(ctx context.Context) *progress {
	p := &progress{Writer: os.Stderr}
	if term.IsTerminal(int(os.Stderr.Fd())) {
		p.bars = mpb.NewWithContext(ctx, mpb.WithOutput(os.Stderr), mpb.WithWidth(40))
		p.Writer = p.bars
	}
	return p
}

func (p *progress) track(path string) func(done, total int64) {
	if p.bars == nil {
		shown := time.Now()
		return func(done, total int64) {
			if time.Since(shown) > 5*time.Second && total > 0 {
				shown = time.Now()
				fmt.Fprintf(p, "%s: %d%%\n", path, 100*done/total)
			}
		}
	}
	p.finish()
	p.bar = p.bars.AddBar(0, mpb.PrependDecorators(decor.Name(path+" ")), mpb.AppendDecorators(decor.Percentage()))
	return func(done, total int64) {
		p.bar.SetTotal(total, false)
		p.bar.SetCurrent(done)
	}
}

func (p *progress) finish() {
	if p.bar != nil {
		p.bar.SetTotal(-1, true)
	}
}

func (p *progress) close() {
	p.finish()
	if p.bars != nil {
		p.bars.Wait()
	}
}
