package terms

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// CatalogVersion is a catalog that has been applied. Versions count from 1 and never change.
type CatalogVersion struct {
	Version   int       `json:"version"`
	Digest    string    `json:"digest" doc:"SHA-256 of the file"`
	AppliedAt time.Time `json:"applied_at"`
	AppliedBy string    `json:"applied_by"`
}

type storedCatalog struct {
	CatalogVersion
	// Gzip is the file, unless that is in a number of Parts.
	Gzip        []byte           `json:"gzip"`
	Parts       int              `json:"parts,omitempty"`
	PartsDigest string           `json:"parts_digest,omitempty"`
	Meanings    catalog.Meanings `json:"meanings"`
	// KeptCurrencies is nil only in format 1.
	KeptCurrencies []keptCurrency `json:"kept_currencies"`
}

func catalogSubject(version int) string { return bus.CatalogKey.Subject(strconv.Itoa(version)) }

// Digest returns the SHA-256 of some bytes, in hex. It is how a catalog file is known.
func Digest(source []byte) string {
	sum := sha256.Sum256(source)
	return hex.EncodeToString(sum[:])
}

// Apply makes a file the next version of the catalog, unless it already is the
// present one. name is what its errors call it.
func (r *Registry) Apply(
	ctx context.Context,
	name string,
	source []byte,
	by string,
) (version CatalogVersion, changed bool, err error) {
	return r.ApplyIf(ctx, name, source, by, func(int) error { return nil })
}

// ApplyIf is Apply that first has check pass the version which the file would replace.
func (r *Registry) ApplyIf(
	ctx context.Context,
	name string,
	source []byte,
	by string,
	check func(present int) error,
) (version CatalogVersion, changed bool, err error) {
	parsed, err := r.parse(ctx, name, source)
	if err != nil {
		return version, false, err
	}
	if err := r.takeTurn(ctx); err != nil {
		return version, false, err
	}
	defer r.endTurn()
	err = r.write(ctx, func(present *Snapshot) error {
		if err := check(present.Version); err != nil {
			return err
		}
		proposal, err := r.propose(ctx, present, parsed)
		if err != nil {
			return err
		}
		version = proposal.CatalogVersion
		changed = proposal.Changed
		if !changed {
			return nil
		}
		next := proposal.stored
		next.AppliedBy = by
		version = next.CatalogVersion
		if err := r.pack(ctx, &next, source); err != nil {
			return err
		}
		return r.commitCatalog(ctx, present, next)
	})
	return version, changed && err == nil, err
}

// CheckFit refuses a catalog that Apply would, for what it does to stored records or to the accounts of the API.
func (r *Registry) CheckFit(ctx context.Context, next *catalog.Catalog) error {
	last, err := bus.Last[storedCatalog](ctx, r.bus, bus.CatalogKey.Under())
	if err != nil {
		return err
	}
	_, err = last.Data.Meanings.Extend(next)
	if err := errors.Join(err, r.Current().checkAccounts(next)); err != nil {
		return errs.Invalid("%w", err)
	}
	return nil
}

// ApplyAtStart is Apply for the file that a server is started with, once check has passed it.
// It does nothing if the last start had the same file, so that a restart never undoes an Apply.
func (r *Registry) ApplyAtStart(ctx context.Context, name string, source []byte, check func() error) error {
	last, err := bus.Last[string](ctx, r.bus, bus.StartupCatalogKey.Subject())
	if err != nil || last.Data == Digest(source) {
		return err
	}
	// The present version may still name accounts that have been imported since, for which Apply would refuse it.
	if r.Current().Digest != Digest(source) {
		if err := check(); err != nil {
			return err
		}
		if _, _, err := r.Apply(ctx, name, source, "start-up"); err != nil {
			return err
		}
	}
	return bus.Put(ctx, r.bus, bus.StartupCatalogKey.Subject(), Digest(source))
}

// CatalogVersions lists every version, oldest first.
func (r *Registry) CatalogVersions(ctx context.Context) ([]CatalogVersion, error) {
	versions := []CatalogVersion{}
	err := bus.Replay(ctx, r.bus, bus.CatalogKey.Under(), 0, func(stored bus.Stored[CatalogVersion]) error {
		versions = append(versions, stored.Data)
		return nil
	})
	return versions, err
}

// CatalogSource returns a version and its file.
func (r *Registry) CatalogSource(ctx context.Context, version int) (CatalogVersion, []byte, error) {
	stored, err := bus.Last[storedCatalog](ctx, r.bus, catalogSubject(version))
	if err != nil {
		return CatalogVersion{}, nil, err
	}
	if stored.Sequence == 0 {
		return CatalogVersion{}, nil, errs.NotFound("there is no catalog version %d", version)
	}
	source, err := r.unpack(ctx, &stored.Data)
	return stored.Data.CatalogVersion, source, err
}

// Catalog returns a version as its file has it, without registered image versions.
func (r *Registry) Catalog(ctx context.Context, version int) (*catalog.Catalog, error) {
	if parsed, cached := r.parsed.Get(version); cached {
		return parsed, nil
	}
	return once(&r.loading, "catalog", version, func() (*catalog.Catalog, error) { return r.loadCatalog(ctx, version) })
}

func (r *Registry) loadCatalog(ctx context.Context, version int) (*catalog.Catalog, error) {
	stored, source, err := r.CatalogSource(ctx, version)
	if err != nil {
		return nil, err
	}
	var parsed *catalog.Catalog
	if last := r.lastParsed.Load(); last != nil && last.digest == stored.Digest {
		parsed = last.catalog
	} else {
		parsed, err = catalog.ParseApplied(fmt.Sprintf("catalog version %d", version), source)
	}
	if err != nil {
		return nil, err
	}
	r.parsed.Add(version, parsed)
	for r.parsed.Len() > 2 && accountsIn(r.parsed.Values()) > cachedAccounts {
		r.parsed.RemoveOldest()
	}
	return parsed, nil
}

func accountsIn(catalogs []*catalog.Catalog) (count int) {
	for _, c := range catalogs {
		count += len(c.FileAccounts())
	}
	return count
}

// once lets the callers that want the same thing of a version at the same time share the work.
func once[T any](group *singleflight.Group, what string, version int, load func() (T, error)) (T, error) {
	shared, err, _ := group.Do(what+strconv.Itoa(version), func() (any, error) { return load() })
	if errors.Is(err, context.Canceled) {
		return load() // it may have been another caller that left
	}
	loaded, _ := shared.(T)
	return loaded, err //nolint:wrapcheck // The error is that of load.
}

// NamedSince returns, for each of some accounts that the present file names, when the versions began to name it.
func (r *Registry) NamedSince(ctx context.Context, accounts []string) ([]time.Time, error) {
	since := make([]time.Time, len(accounts))
	named := make([]int, len(accounts))
	for i := range named {
		named[i] = i
	}
	for version := r.Current().Version; version > 0 && len(named) > 0; version-- {
		c, err := r.Catalog(ctx, version)
		if err != nil {
			return nil, err
		}
		appliedAt, err := r.appliedAt(ctx, version)
		if err != nil {
			return nil, err
		}
		// An account may have left the file since the caller looked, and then goes by the version before.
		named = slices.DeleteFunc(named, func(i int) bool { return !since[i].IsZero() && !c.InFile(accounts[i]) })
		for _, i := range named {
			since[i] = appliedAt
		}
	}
	return since, nil
}

func (r *Registry) appliedAt(ctx context.Context, version int) (time.Time, error) {
	if at, cached := r.applied.Get(version); cached {
		return at, nil
	}
	stored, err := bus.Last[CatalogVersion](ctx, r.bus, catalogSubject(version))
	if err == nil {
		r.applied.Add(version, stored.Data.AppliedAt)
	}
	return stored.Data.AppliedAt, err
}

func (r *Registry) readCatalog(ctx context.Context, next *Snapshot) error {
	adopt := func(stored bus.Stored[CatalogVersion]) error {
		next.CatalogVersion = stored.Data
		next.seen.catalog = stored.Sequence
		return nil
	}
	if next.seen.catalog > 0 {
		return bus.Replay(ctx, r.bus, bus.CatalogKey.Under(), max(next.seen.catalog, r.searched), adopt)
	}
	last, err := bus.Last[CatalogVersion](ctx, r.bus, bus.CatalogKey.Under())
	if err != nil {
		return err
	}
	return adopt(last)
}
