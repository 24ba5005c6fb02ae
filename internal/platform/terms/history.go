package terms

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// This file keeps the leases of final time out of memory. Only a question about that time needs them.

// finalMarginMs keeps the leases of the local day that the end of the final time may cut through.
const finalMarginMs = 2 * timeline.Day

// covers reports whether all that a lease ever did to an account is well inside its final time.
func (m RetentionMark) covers(shifts []margin.Shift) bool {
	final := timeline.Span{Start: m.StartMs, End: m.FinalMs - finalMarginMs}
	return m.FinalMs > 0 && len(shifts) > 0 &&
		!slices.ContainsFunc(shifts, func(s margin.Shift) bool { return s.Span.Clip(final) != s.Span })
}

// dropFinalShifts removes an account's final leases from a snapshot that is being built.
func (s *Snapshot) dropFinalShifts(account string) {
	live := cloned(s.shifts[account])
	maps.DeleteFunc(live, func(_ string, shifts []margin.Shift) bool { return s.marks[account].covers(shifts) })
	s.shifts[account] = live
}

// ArchiveShifts moves an account's final leases to where a process that starts doesn't read them.
func (r *Registry) ArchiveShifts(ctx context.Context, mark RetentionMark) error {
	err := bus.Replay(ctx, r.bus, bus.ShiftsKey.Under(mark.Account), 0, func(stored bus.Stored[storedShifts]) error {
		shifts, err := stored.Data.parse()
		if err != nil || !mark.covers(shifts) {
			return err
		}
		archived := bus.FinalShiftsKey.Subject() + strings.TrimPrefix(stored.Subject, bus.ShiftsKey.Subject())
		if err := bus.Put(ctx, r.bus, archived, stored.Data); err != nil {
			return err
		}
		return r.bus.Delete(ctx, stored.Subject)
	})
	if err != nil {
		return fmt.Errorf("archive the final leases: %w", err)
	}
	return nil
}

// WithHistory returns a snapshot of one account, which also has the leases of its final time.
func (r *Registry) WithHistory(ctx context.Context, s *Snapshot, account string) (*Snapshot, error) {
	if s.marks[account].FinalMs == 0 {
		return s, nil
	}
	all := map[string][]margin.Shift{}
	// A lease that is being archived is written before it is deleted, so in this order it is never missed.
	for _, key := range []bus.Key{bus.ShiftsKey, bus.FinalShiftsKey} {
		err := bus.Replay(ctx, r.bus, key.Under(account), 0, func(stored bus.Stored[storedShifts]) (err error) {
			all[strings.TrimPrefix(stored.Subject, key.Subject())], err = stored.Data.parse()
			return err
		})
		if err != nil {
			return nil, fmt.Errorf("read the final leases: %w", err)
		}
	}
	whole := *s
	whole.shifts = map[string]map[string][]margin.Shift{account: all}
	return &whole, nil
}
