// Package terms keeps everything in force that is not usage: the catalog's versions, the accounts and
// image versions beside it, the limits shifted by leases, and the history that retention has made final.
package terms

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/batch"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/wakeup"
)

// Snapshot is the terms at one moment. It never changes, so it can be shared freely.
type Snapshot struct {
	// CatalogVersion is zero, and Catalog empty, until a catalog is applied.
	CatalogVersion
	// Catalog includes the accounts of the API, and the registered image versions.
	Catalog *catalog.Catalog

	// IDHorizonMs is the time before which a record's id may have been pruned. The records themselves then tell.
	IDHorizonMs int64

	// shifts is by account, then by the subject that holds them. It lacks those of final time.
	shifts   map[string]map[string][]margin.Shift
	releases map[string]catalog.Version
	marks    map[string]RetentionMark
	entries  catalog.Entries
	// committed is the last catalog in the accounts' stream, if any.
	committed *storedCatalog
	seen      sequences
}

// sequences holds the last stream sequence that was read of each kind of document.
type sequences struct{ catalog, shifts, releases, marks, idHorizon, accounts uint64 }

// Under returns the terms with another catalog, to which the API's accounts and image versions are added.
func (s *Snapshot) Under(c *catalog.Catalog) *Snapshot {
	next := *s
	next.Catalog = c.WithVersions(slices.Collect(maps.Values(s.releases))...).WithEntries(s.entries)
	return &next
}

// Revision grows whenever leases or registered image versions change.
func (s *Snapshot) Revision() uint64 { return max(s.seen.shifts, s.seen.releases) }

// OnlyAccountsDiffer reports whether nothing but accounts of the API has changed since earlier terms.
func (s *Snapshot) OnlyAccountsDiffer(before *Snapshot) bool {
	seen := before.seen
	seen.accounts = s.seen.accounts
	return seen == s.seen
}

// Of returns an account's terms. One that the catalog doesn't cover has no limits and no cycles.
func (s *Snapshot) Of(account string) margin.Terms {
	own := margin.NewTerms(s.Catalog, account)
	for _, shifts := range s.shifts[account] {
		own.Shifts = append(own.Shifts, shifts...)
	}
	return own
}

// Registry stores the terms in JetStream, and keeps a snapshot of them in memory.
type Registry struct {
	bus *bus.Bus
	now func() time.Time

	current atomic.Pointer[Snapshot]
	// refreshing also guards searched, which is how far the state stream has been read for documents of any kind.
	refreshing sync.Mutex
	searched   uint64

	// turn is held by the one goroutine that is writing a catalog or accounts.
	turn  chan struct{}
	queue chan *queuedWrite

	loading    singleflight.Group
	lastParsed atomic.Pointer[parsedFile]
	revisions  *lru.Cache[revisionKey, *catalog.Entry]
	// These caches are by version.
	parsed  *lru.Cache[int, *catalog.Catalog]
	credits *lru.Cache[int, *Credits]
	added   *lru.Cache[int, map[string]int64]
	applied *lru.Cache[int, time.Time]
}

// These bound the versions of the catalog that are kept in memory: parsed whole, or only a few facts of each.
const (
	cachedCatalogs = 16
	cachedFacts    = 256
	// cachedAccounts bounds the accounts in those parsed files, unless there are only two.
	cachedAccounts = 200_000
	// cachedRevisions bounds the accounts' earlier revisions.
	cachedRevisions = 10_000
)

// NewRegistry returns a registry whose snapshot is empty until Refresh is called.
func NewRegistry(b *bus.Bus, now func() time.Time) *Registry {
	r := &Registry{bus: b, now: now, turn: make(chan struct{}, 1), queue: make(chan *queuedWrite, bus.MaxAtomic)}
	// A cache can only fail for a size below 1.
	r.parsed, _ = lru.New[int, *catalog.Catalog](cachedCatalogs)
	r.credits, _ = lru.New[int, *Credits](cachedFacts)
	r.added, _ = lru.New[int, map[string]int64](cachedFacts)
	r.applied, _ = lru.New[int, time.Time](cachedFacts)
	r.revisions, _ = lru.New[revisionKey, *catalog.Entry](cachedRevisions)
	r.current.Store(&Snapshot{Catalog: &catalog.Catalog{StepMs: timeline.Minute}})
	return r
}

// Current returns the terms as last read. While Watch runs and NATS is reachable, that is at most a second ago.
func (r *Registry) Current() *Snapshot { return r.current.Load() }

// Refresh returns the terms with every change stored so far. If there is none, it returns the same Snapshot as before.
func (r *Registry) Refresh(ctx context.Context) (*Snapshot, error) {
	return batch.Do(ctx, "refresh the terms", struct{}{},
		func(ctx context.Context, callers []struct{}) ([]*Snapshot, error) {
			current, err := r.refresh(ctx)
			if err != nil {
				return nil, fmt.Errorf("read the terms: %w", err)
			}
			return slices.Repeat([]*Snapshot{current}, len(callers)), nil
		})
}

func (r *Registry) refresh(ctx context.Context) (*Snapshot, error) {
	r.refreshing.Lock()
	defer r.refreshing.Unlock()
	before := r.Current()
	next := new(*before)
	searched, err := r.readDocuments(ctx, next)
	// The accounts come after the catalog, so that none needs a plan that it has dropped.
	// One may need a later catalog, though, and then both are read again.
	for err == nil {
		var checkedUnder int
		checkedUnder, err = r.readAccounts(ctx, next)
		if err != nil || checkedUnder <= next.Version {
			break
		}
		searched, err = r.readDocuments(ctx, next)
	}
	switch {
	case err != nil:
		return nil, err
	case next.seen == before.seen:
		next = before
	case next.OnlyAccountsDiffer(before) || next.Version == 0:
		next.Catalog = next.Catalog.WithEntries(next.entries)
	default:
		parsed, err := r.Catalog(ctx, next.Version)
		if err != nil {
			return nil, err
		}
		next = next.Under(parsed)
	}
	r.searched = searched
	r.current.Store(next)
	return next, nil
}

// readDocuments reads what is new in the state stream, and returns a sequence up to which it has read all.
func (r *Registry) readDocuments(ctx context.Context, next *Snapshot) (uint64, error) {
	end, err := r.bus.LastSequence(ctx, bus.State)
	if err != nil || end == r.searched {
		return end, err
	}
	for _, read := range []func(context.Context, *Snapshot) error{
		r.readCatalog, r.readShifts, r.readReleases, r.readRetentionMarks, r.readIDHorizon,
	} {
		if err := read(ctx, next); err != nil {
			return 0, err
		}
	}
	return end, nil
}

const changedSignal = "terms"

// announce has every process read the terms again, and returns once this one has.
func (r *Registry) announce(ctx context.Context) error {
	_ = r.bus.Signal(changedSignal, nil) // the others also look every second
	_, err := r.Refresh(ctx)
	return err
}

// Watch keeps the snapshot fresh until ctx ends or something fails.
func (r *Registry) Watch(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changed := wakeup.New()
	if err := r.bus.OnSignal(ctx, changedSignal, func([]byte) { changed.Notify() }); err != nil {
		return err
	}
	for {
		if err := changed.Wait(ctx, time.Second); err != nil {
			return err
		}
		if _, err := r.Refresh(ctx); err != nil {
			return err
		}
	}
}

// cloned is maps.Clone that never returns nil. A map is cloned before it changes, since older snapshots share it.
func cloned[V any](m map[string]V) map[string]V {
	clone := make(map[string]V, len(m))
	maps.Copy(clone, m)
	return clone
}
