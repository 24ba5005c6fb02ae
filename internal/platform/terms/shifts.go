package terms

import (
	"context"
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// ResourceSpan is a span of an account's use of a resource.
type ResourceSpan struct {
	Account  string `json:"account"`
	Resource string `json:"resource"`
	StartMs  int64  `json:"start_ms"`
	EndMs    int64  `json:"end_ms"`
}

// Span returns the time that it covers.
func (r ResourceSpan) Span() timeline.Span { return timeline.Span{Start: r.StartMs, End: r.EndMs} }

// storedShifts is what one lease does to one account's limits.
type storedShifts struct {
	Account  string        `json:"account"`
	Revision int64         `json:"revision"`
	Shifts   []storedShift `json:"shifts"`
	// Touched covers the shifts of every revision, so that a retry also recomputes what an earlier one changed.
	Touched []ResourceSpan `json:"touched"`
}

type storedShift struct {
	ResourceSpan
	User  string `json:"user,omitempty"`
	Delta string `json:"delta"`
	Lent  bool   `json:"lent,omitempty"`
}

func (s *storedShifts) parse() ([]margin.Shift, error) {
	shifts := make([]margin.Shift, len(s.Shifts))
	for i, shift := range s.Shifts {
		delta, err := exact.ParseQuantity(shift.Delta)
		if err != nil {
			return nil, fmt.Errorf("a lease's change of limit: %w", err)
		}
		shifts[i] = margin.Shift{
			Resource: shift.Resource, Span: shift.Span(), User: shift.User, Delta: delta, Lent: shift.Lent,
		}
	}
	return shifts, nil
}

func (s *storedShifts) touch(span ResourceSpan) {
	for i := range s.Touched {
		if known := &s.Touched[i]; known.Resource == span.Resource {
			known.StartMs = min(known.StartMs, span.StartMs)
			known.EndMs = max(known.EndMs, span.EndMs)
			return
		}
	}
	s.Touched = append(s.Touched, span)
}

// SetShifts replaces what one lease does to an account's limits, unless that revision or a later one is stored.
// Revisions count from 1. It returns the spans whose windows the caller must have the meter recompute.
func (r *Registry) SetShifts(
	ctx context.Context,
	account, lease string,
	revision int64,
	shifts []margin.Shift,
) ([]ResourceSpan, error) {
	document, err := bus.Update(ctx, r.bus, bus.ShiftsKey.Subject(account, lease), func(document *storedShifts) error {
		if document.Revision >= revision {
			return bus.ErrStop
		}
		document.Account = account
		document.Revision = revision
		document.Shifts = nil
		for _, shift := range shifts {
			span := ResourceSpan{account, shift.Resource, shift.Span.Start, shift.Span.End}
			document.Shifts = append(document.Shifts, storedShift{span, shift.User, shift.Delta.String(), shift.Lent})
			document.touch(span)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("store the limits of lease %s: %w", lease, err)
	}
	return document.Touched, r.announce(ctx)
}

func (r *Registry) readShifts(ctx context.Context, next *Snapshot) error {
	copied := map[string]bool{}
	after := max(next.seen.shifts, r.searched)
	return bus.Replay(ctx, r.bus, bus.ShiftsKey.Under(), after, func(stored bus.Stored[storedShifts]) error {
		account := stored.Data.Account
		if len(copied) == 0 {
			next.shifts = cloned(next.shifts)
		}
		if !copied[account] {
			next.shifts[account] = cloned(next.shifts[account])
			copied[account] = true
		}
		shifts, err := stored.Data.parse()
		if err != nil {
			return fmt.Errorf("%s: %w", stored.Subject, err)
		}
		next.shifts[account][stored.Subject] = shifts
		if len(shifts) == 0 {
			delete(next.shifts[account], stored.Subject)
		}
		next.seen.shifts = stored.Sequence
		return nil
	})
}
