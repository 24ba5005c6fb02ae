package backend

import (
	"context"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Seal is the stretch of an account's history that retention has made final.
type Seal struct {
	Account string `json:"account"`
	StartMs int64  `json:"start_ms"`
	// Records and corrections dated from StartMs up to ClosedMs are refused.
	ClosedMs int64 `json:"closed_ms"`
	// Up to FinalMs, which follows once nothing is owed, invoices are never
	// rated again, sums are never rewritten, and records may be gone.
	FinalMs int64 `json:"final_ms"`
	// Shapes is, by resource, how those sums were measured.
	Shapes map[string]uint64 `json:"shapes,omitempty"`
	// Records and Superseded are the counts that they held.
	Records    uint64 `json:"records"`
	Superseded uint64 `json:"superseded"`
}

// Final returns the span whose invoices are final.
func (s Seal) Final() timeline.Span { return timeline.Span{Start: s.StartMs, End: s.FinalMs} }

// Frozen returns the whole blocks inside Final.
func (s Seal) Frozen() timeline.Span {
	return timeline.Span{
		Start: timeline.Ceil(s.StartMs, aggregate.BlockMs),
		End:   timeline.Floor(s.FinalMs, aggregate.BlockMs),
	}
}

// Seal returns an account's seal, which is zero if it has none.
func (t *Terms) Seal(account string) Seal { return t.seals[account] }

// Unsealed refuses a record that is dated in its account's sealed history.
func (t *Terms) Unsealed(record *usage.Record) error {
	if len(t.seals) == 0 {
		return nil
	}
	if seal := t.seals[record.Account]; seal.StartMs <= record.TimeMs && record.TimeMs < seal.ClosedMs {
		return fmt.Errorf("time %s is past retention: the account's usage before %s is final",
			timeline.Time(record.TimeMs).Format(time.RFC3339), timeline.Time(seal.ClosedMs).Format(time.RFC3339))
	}
	return nil
}

// Frozen returns each account's frozen blocks, and how many records they stand for and supersede in all.
func (t *Terms) Frozen() (spans store.Exclusions, records, superseded uint64) {
	spans = store.Exclusions{}
	for account, seal := range t.seals {
		if !seal.Frozen().Empty() {
			spans[account] = seal.Frozen()
			records = records + seal.Records
			superseded = superseded + seal.Superseded
		}
	}
	return spans, records, superseded
}

func (t *Terms) pruned(account string) query.Pruned {
	return query.Pruned{Span: t.seals[account].Frozen(), Shapes: t.seals[account].Shapes}
}

// UpdateSeal changes an account's seal, as bus.Update does, and returns once the account's meter has acted on it.
func (b *Backend) UpdateSeal(ctx context.Context, account string, change func(*Seal) error) (Seal, error) {
	seal, err := bus.Update(ctx, b.Bus, bus.State.Subject("seals", account), change)
	if err == nil {
		err = b.Instruct(ctx, account, Control{Refresh: true})
	}
	if err == nil {
		_, err = b.Read(ctx, account)
	}
	if err != nil {
		return seal, err
	}
	return seal, b.announceTerms(ctx)
}

func (b *Backend) readSeals(ctx context.Context, next *Terms) error {
	seen := next.sealsSeen
	return bus.Replay(ctx, b.Bus, bus.State.Under("seals"), seen, func(stored bus.Stored[Seal]) error {
		if next.sealsSeen == seen {
			next.seals = cloned(next.seals)
		}
		next.seals[stored.Data.Account] = stored.Data
		next.sealsSeen = stored.Sequence
		return nil
	})
}
