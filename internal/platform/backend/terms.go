package backend

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Terms is everything in force that is not usage: the catalog, the image
// versions registered beside it, the limits shifted by leases, and the history
// sealed by retention. It never changes.
type Terms struct {
	// CatalogVersion is zero, and Catalog empty, until a catalog is applied.
	CatalogVersion
	// Catalog includes the registered image versions.
	Catalog *catalog.Catalog

	// shifts is by account, then by the subject that holds them.
	shifts   map[string]map[string][]margin.Shift
	releases map[string]catalog.Version
	seals    map[string]Seal
	// These are the last sequences read of each kind.
	catalogSeen, shiftsSeen, releasesSeen, sealsSeen uint64
}

func noTerms() *Terms {
	return &Terms{Catalog: &catalog.Catalog{StepMs: timeline.Minute}}
}

// Under returns the terms with another catalog, to which the registered image versions are added.
func (t *Terms) Under(c *catalog.Catalog) *Terms {
	next := *t
	next.Catalog = c.WithVersions(slices.Collect(maps.Values(t.releases))...)
	return &next
}

// Revision grows whenever leases or registered image versions change.
func (t *Terms) Revision() uint64 { return max(t.shiftsSeen, t.releasesSeen) }

// Of returns an account's terms. One that the catalog doesn't cover has no limits and no cycles.
func (t *Terms) Of(account string) margin.Terms {
	terms := margin.NewTerms(t.Catalog, account)
	for _, shifts := range t.shifts[account] {
		terms.Shifts = append(terms.Shifts, shifts...)
	}
	return terms
}

// Terms returns the terms as last read, which is at most a second ago while NATS is reachable.
func (b *Backend) Terms() *Terms { return b.terms.Load() }

// Refresh returns the terms with every change stored so far.
func (b *Backend) Refresh(ctx context.Context) (*Terms, error) {
	b.refreshing.Lock()
	defer b.refreshing.Unlock()
	before := b.Terms()
	next := *before
	if err := b.readCatalog(ctx, &next); err != nil {
		return nil, err
	}
	if err := b.readShifts(ctx, &next); err != nil {
		return nil, err
	}
	if err := b.readReleases(ctx, &next); err != nil {
		return nil, err
	}
	if err := b.readSeals(ctx, &next); err != nil {
		return nil, err
	}
	if next.catalogSeen == before.catalogSeen && next.sealsSeen == before.sealsSeen &&
		next.Revision() == before.Revision() {
		return before, nil
	}
	terms := &next
	if next.Version > 0 {
		parsed, err := b.Catalog(ctx, next.Version)
		if err != nil {
			return nil, err
		}
		terms = next.Under(parsed)
	}
	b.terms.Store(terms)
	return terms, nil
}

func (b *Backend) readCatalog(ctx context.Context, next *Terms) error {
	take := func(stored bus.Stored[CatalogVersion]) error {
		next.CatalogVersion = stored.Data
		next.catalogSeen = stored.Sequence
		return nil
	}
	if next.catalogSeen > 0 {
		return bus.Replay(ctx, b.Bus, allCatalogs, next.catalogSeen, take)
	}
	last, err := bus.Last[CatalogVersion](ctx, b.Bus, allCatalogs)
	if err != nil {
		return err
	}
	return take(last)
}

const termsSignal = "terms"

func (b *Backend) announceTerms(ctx context.Context) error {
	_ = b.Bus.Signal(termsSignal, nil) // the others also look every second
	_, err := b.Refresh(ctx)
	return err
}

func (b *Backend) watchTerms(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changed := NewWakeup()
	err := b.Bus.OnSignal(ctx, termsSignal, func([]byte) { changed.Call() })
	for err == nil {
		err = changed.Wait(ctx, time.Second)
		if err == nil {
			_, err = b.Refresh(ctx)
		}
	}
	return err
}

type storedShifts struct {
	Account  string        `json:"account"`
	Revision int64         `json:"revision"`
	Shifts   []storedShift `json:"shifts"`
	// Touched covers every revision's shifts, so that a retry still mends what an earlier one moved.
	Touched []Stretch `json:"touched"`
}

type storedShift struct {
	Stretch
	User  string `json:"user,omitempty"`
	Delta string `json:"delta"`
	Lent  bool   `json:"lent,omitempty"`
}

func (s *storedShifts) touch(stretch Stretch) {
	for i := range s.Touched {
		if known := &s.Touched[i]; known.Resource == stretch.Resource {
			known.StartMs = min(known.StartMs, stretch.StartMs)
			known.EndMs = max(known.EndMs, stretch.EndMs)
			return
		}
	}
	s.Touched = append(s.Touched, stretch)
}

// SetShifts replaces what one lease does to an account's limits, unless that revision, which
// counts from 1, or a later one is stored. It has the meter mend the windows. Call it again until it succeeds.
func (b *Backend) SetShifts(ctx context.Context, account, lease string, revision int64, shifts []margin.Shift) error {
	document, err := bus.Update(
		ctx,
		b.Bus,
		bus.State.Subject("shifts", account, lease),
		func(document *storedShifts) error {
			if document.Revision >= revision {
				return bus.ErrStop
			}
			document.Account = account
			document.Revision = revision
			document.Shifts = nil
			for _, shift := range shifts {
				stretch := Stretch{account, shift.Resource, shift.Span.Start, shift.Span.End}
				document.Shifts = append(
					document.Shifts,
					storedShift{stretch, shift.User, shift.Delta.String(), shift.Lent},
				)
				document.touch(stretch)
			}
			return nil
		},
	)
	if err != nil {
		return err
	}
	if err := b.Instruct(ctx, account, Control{Mend: document.Touched}); err != nil {
		return err
	}
	return b.announceTerms(ctx)
}

func (b *Backend) readShifts(ctx context.Context, next *Terms) error {
	copied := map[string]bool{}
	return bus.Replay(
		ctx,
		b.Bus,
		bus.State.Under("shifts"),
		next.shiftsSeen,
		func(stored bus.Stored[storedShifts]) error {
			account := stored.Data.Account
			if len(copied) == 0 {
				next.shifts = cloned(next.shifts)
			}
			if !copied[account] {
				next.shifts[account] = cloned(next.shifts[account])
				copied[account] = true
			}
			shifts := make([]margin.Shift, len(stored.Data.Shifts))
			for i, shift := range stored.Data.Shifts {
				delta, err := exact.ParseQuantity(shift.Delta)
				if err != nil {
					return err
				}
				shifts[i] = margin.Shift{
					Resource: shift.Resource,
					Span:     timeline.Span{Start: shift.StartMs, End: shift.EndMs},
					User:     shift.User,
					Delta:    delta,
					Lent:     shift.Lent,
				}
			}
			next.shifts[account][stored.Subject] = shifts
			next.shiftsSeen = stored.Sequence
			return nil
		},
	)
}

// cloned is maps.Clone that never returns nil.
func cloned[V any](m map[string]V) map[string]V {
	clone := make(map[string]V, len(m))
	maps.Copy(clone, m)
	return clone
}

// Fingerprint stands for the catalog's part in an account's windows of a
// resource. Leases are left out: SetShifts has just their own days mended.
func (t *Terms) Fingerprint(account, resource string) string {
	return margin.NewTerms(t.Catalog, account).Fingerprint(query.Resource(t.Catalog, resource))
}
