package terms

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// RetentionMark says how much of an account's history retention has made final.
type RetentionMark struct {
	Account string `json:"account"`
	StartMs int64  `json:"start_ms"`
	// ClosedMs moves first: records and corrections dated from StartMs up to it are refused.
	ClosedMs int64 `json:"closed_ms"`
	// FinalMs follows once nothing is owed for that time. Up to it, invoices are never rated again, sums are never
	// rewritten, and records may be gone.
	FinalMs int64 `json:"final_ms"`
	// ConfigHashes is, by resource, how those sums were measured.
	ConfigHashes map[string]uint64 `json:"shapes,omitempty"`
	// Records and Superseded are the counts that those sums held.
	Records    uint64 `json:"records"`
	Superseded uint64 `json:"superseded"`
	// Unbilled lists those of the Records that no invoice billed. They are kept.
	Unbilled []UnbilledSpan `json:"unbilled,omitempty"`
}

// UnbilledSpan is the records of a resource in a pause, or in the time of an invoice whose catalog lacks that resource.
type UnbilledSpan struct {
	ResourceSpan
	Records uint64 `json:"records"`
	Paused  bool   `json:"paused,omitempty"`
}

// Closed returns the span that takes no more records or corrections.
func (m RetentionMark) Closed() timeline.Span {
	return timeline.Span{Start: m.StartMs, End: m.ClosedMs}
}

// Final returns the span whose invoices are final.
func (m RetentionMark) Final() timeline.Span { return timeline.Span{Start: m.StartMs, End: m.FinalMs} }

// Pruned returns the whole blocks inside Final, whose records may be gone.
func (m RetentionMark) Pruned() timeline.Span {
	return timeline.Span{
		Start: timeline.Ceil(m.StartMs, aggregate.BlockMs),
		End:   timeline.Floor(m.FinalMs, aggregate.BlockMs),
	}
}

// RetentionMark returns an account's mark, which is zero if it has none.
func (s *Snapshot) RetentionMark(account string) RetentionMark { return s.marks[account] }

// RetentionMarks yields an account's mark if it has one, or with no name, every account's in order.
func (s *Snapshot) RetentionMarks(account string) iter.Seq[RetentionMark] {
	accounts := []string{account}
	if account == "" {
		accounts = slices.Sorted(maps.Keys(s.marks))
	}
	return func(yield func(RetentionMark) bool) {
		for _, name := range accounts {
			if mark, marked := s.marks[name]; marked && !yield(mark) {
				return
			}
		}
	}
}

// CheckRetention refuses a record that could change the closed part of its account's history. That is one dated
// in it, and one dated before it that can reach forward: a level, a counter, or a part of a unit of work.
func (s *Snapshot) CheckRetention(record *usage.Record) error {
	if len(s.marks) == 0 {
		return nil
	}
	mark := s.marks[record.Account]
	if record.TimeMs >= mark.ClosedMs {
		return nil
	}
	resource := s.Catalog.Resources[record.Resource]
	if record.TimeMs < mark.StartMs && record.Work == "" && resource != nil && resource.Kind == catalog.Amount {
		return nil
	}
	return fmt.Errorf("time %s is past retention: the account's usage before %s is final",
		timeline.Time(record.TimeMs).Format(time.RFC3339), timeline.Time(mark.ClosedMs).Format(time.RFC3339))
}

// Pruned returns each account's pruned span. It also returns how many records, in effect and superseded, all those
// spans held.
func (s *Snapshot) Pruned() (spans store.Exclusions, records, superseded uint64) {
	spans = store.Exclusions{}
	for account, mark := range s.marks {
		if !mark.Pruned().Empty() {
			spans[account] = mark.Pruned()
			records += mark.Records
			superseded += mark.Superseded
		}
	}
	return spans, records, superseded
}

// UpdateRetentionMark changes an account's mark, as bus.Update does. The account's meter may not have read it yet.
func (r *Registry) UpdateRetentionMark(
	ctx context.Context,
	account string,
	change func(*RetentionMark) error,
) (RetentionMark, error) {
	mark, err := bus.Update(ctx, r.bus, bus.RetentionMarkKey.Subject(account), change)
	if err != nil {
		return mark, fmt.Errorf("store the retention mark: %w", err)
	}
	return mark, r.announce(ctx)
}

func (r *Registry) readRetentionMarks(ctx context.Context, next *Snapshot) error {
	before := next.seen.marks
	after := max(before, r.searched)
	return bus.Replay(ctx, r.bus, bus.RetentionMarkKey.Under(), after, func(stored bus.Stored[RetentionMark]) error {
		if next.seen.marks == before {
			next.marks = cloned(next.marks)
			next.shifts = cloned(next.shifts)
		}
		next.marks[stored.Data.Account] = stored.Data
		next.dropFinalShifts(stored.Data.Account)
		next.seen.marks = stored.Sequence
		return nil
	})
}
