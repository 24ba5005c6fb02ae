package backend

import (
	"context"
	"encoding/json"
	"time"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Status accounts for every record that the usage stream has taken:
// Received = Counted + Duplicate + Rejected + Unbilled + Pending.
type Status struct {
	Catalog  CatalogVersion `json:"catalog"`
	Received uint64         `json:"received"`
	Counted  uint64         `json:"counted"`
	// Duplicate records repeated an id, or have been restated or voided.
	Duplicate uint64 `json:"duplicate"`
	// Rejected counts those published to NATS. Over HTTP a record is refused before it is received.
	Rejected uint64 `json:"rejected"`
	Unbilled uint64 `json:"unbilled"`
	Pending  uint64 `json:"pending"`
	// Balanced is false if the sums in ClickHouse hold other than what the meters say they stored.
	Balanced bool `json:"balanced"`
	// Partial is set if the backlog was too long to count, so that Received and Pending are too low.
	Partial bool `json:"partial,omitempty"`
	Backlog
	// UnbilledUsage says what is unbilled and why, up to 1,000 entries.
	UnbilledUsage []Unbilled `json:"unbilled_usage"`
}

// Backlog is what waits in the usage stream.
type Backlog struct {
	// LagMs is the age of the oldest message that is not yet in the sums.
	LagMs            int64  `json:"lag_ms"`
	BufferBytes      uint64 `json:"buffer_bytes"`
	BufferLimitBytes int64  `json:"buffer_limit_bytes"`
}

const (
	statusPatience = 2 * time.Second
	shownUnbilled  = 1000
)

// Backlog measures the usage stream.
func (b *Backend) Backlog(ctx context.Context) (Backlog, error) {
	stream, err := b.Bus.UsageState(ctx)
	if err != nil {
		return Backlog{}, err
	}
	backlog := Backlog{BufferBytes: stream.State.Bytes, BufferLimitBytes: stream.Config.MaxBytes}
	for partition := 0; partition <= b.Bus.Strays() && stream.State.Msgs > 0; partition++ {
		progress, err := b.Progress(ctx, partition)
		if err != nil {
			return backlog, err
		}
		next, err := b.Bus.Next(ctx, partition, progress.Data.Sequence)
		if err != nil {
			return backlog, err
		}
		if next.Sequence != 0 {
			backlog.LagMs = max(backlog.LagMs, time.Since(next.Time).Milliseconds())
		}
	}
	return backlog, nil
}

// Status gives the meters a moment to catch up, and then counts.
func (b *Backend) Status(ctx context.Context) (Status, error) {
	patient, cancel := context.WithTimeout(ctx, statusPatience)
	_, _ = b.SettleAll(patient) // what they haven't reached is pending
	cancel()
	terms := b.Terms()
	status := Status{Catalog: terms.CatalogVersion}
	progress := make([]Progress, b.Bus.Strays()+1)
	var counts Counts
	for partition := range progress {
		stored, err := b.Progress(ctx, partition)
		if err != nil {
			return status, err
		}
		progress[partition] = stored.Data
		counts = counts.Plus(stored.Data.Counts)
	}
	census, err := b.census(ctx, terms, progress)
	if err != nil {
		return status, err
	}
	waiting, err := b.countWaiting(ctx, progress, &status)
	if err != nil {
		return status, err
	}
	// The sums are written before the progress, so they may already hold some of what is waiting.
	stored := counts.Received - counts.Rejected - counts.Repeated
	summed := census.standing + census.superseded
	status.Balanced = summed == stored || summed > stored && b.moved(ctx, progress, waiting)
	status.Received = counts.Received + waiting
	status.Rejected = counts.Rejected
	status.Duplicate = counts.Repeated + census.superseded
	if status.Balanced {
		status.Received = max(status.Received, counts.Rejected+counts.Repeated+summed)
		waiting = status.Received - counts.Rejected - counts.Repeated - summed
	}
	for _, unbilled := range census.unbilled {
		status.Unbilled += unbilled.Records
	}
	status.Counted = census.standing - status.Unbilled
	status.Pending = waiting
	status.UnbilledUsage = census.unbilled[:min(len(census.unbilled), shownUnbilled)]
	status.Backlog, err = b.Backlog(ctx)
	return status, err
}

// moved reports whether the meters have, or had, work beyond some progress.
func (b *Backend) moved(ctx context.Context, before []Progress, waiting uint64) bool {
	for partition := 0; partition < len(before) && waiting == 0; partition++ {
		if now, err := b.Progress(ctx, partition); err != nil || now.Data != before[partition] {
			return true
		}
	}
	return waiting > 0
}

func (b *Backend) countWaiting(ctx context.Context, progress []Progress, status *Status) (uint64, error) {
	var count uint64
	deadline := time.Now().Add(statusPatience)
	for partition, passed := range progress {
		for after := passed.Sequence; !status.Partial; status.Partial = time.Now().After(deadline) {
			message, err := b.Bus.Next(ctx, partition, after)
			if err != nil {
				return 0, err
			}
			after = message.Sequence
			if after == 0 {
				break
			}
			var control Control
			if message.Kind == bus.Control && json.Unmarshal(message.Data, &control) == nil {
				message.Data = control.Batch
			}
			err = ReadPublished(message.Data, func(_ int, record *usage.Record, _ error) {
				if message.Partition != bus.Shared || b.Bus.Partition(record.Account) == partition {
					count++
				}
			})
			if err != nil {
				count++
			}
		}
	}
	return count, nil
}
