package terms

import (
	"context"
	"errors"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// Proposal is a catalog file, or a change to an account, that has passed every check and has not been stored.
type Proposal struct {
	// Snapshot is the terms as they would be, and Present those that they would replace.
	*Snapshot
	Present *Snapshot
	// Changed is false if they are the same.
	Changed bool

	registry *Registry
	// parsed is the file without the registered image versions, and credits that file's.
	parsed  *catalog.Catalog
	credits *Credits
	// One of these is what would be stored.
	stored   storedCatalog
	revision *AccountRevision
}

// parsedFile is a catalog file that is valid in itself.
type parsedFile struct {
	name, digest string
	catalog      *catalog.Catalog
}

// Parse reads a catalog file that may refer to the accounts of the API. name is what its errors call it.
func (r *Registry) Parse(ctx context.Context, name string, source []byte) (*catalog.Catalog, error) {
	file, err := r.parse(ctx, name, source)
	return file.catalog, err
}

// parse remembers the last file, since applying one looks at it several times, and a large one takes seconds.
func (r *Registry) parse(ctx context.Context, name string, source []byte) (parsedFile, error) {
	file := parsedFile{name: name, digest: Digest(source)}
	if last := r.lastParsed.Load(); last != nil && last.digest == file.digest {
		file.catalog = last.catalog
		return file, nil
	}
	present, err := r.Refresh(ctx)
	if err != nil {
		return file, err
	}
	file.catalog, err = catalog.ParseBeside(name, source, present.entries)
	if err != nil {
		return file, errs.Invalid("%w", err)
	}
	r.lastParsed.Store(&file)
	return file, nil
}

// Propose checks a file against the versions so far. name is what its errors call it.
func (r *Registry) Propose(ctx context.Context, name string, source []byte) (*Proposal, error) {
	file, err := r.parse(ctx, name, source)
	if err != nil {
		return nil, err
	}
	present, err := r.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	return r.propose(ctx, present, file)
}

func (r *Registry) propose(ctx context.Context, present *Snapshot, file parsedFile) (*Proposal, error) {
	parsed := file.catalog
	if err := present.checkAccounts(parsed); err != nil {
		return nil, errs.Invalid("%s: %w", file.name, err)
	}
	credits, err := r.Credits(ctx, present.Version)
	if err != nil {
		return nil, err
	}
	p := &Proposal{Snapshot: present, Present: present, registry: r, credits: credits, parsed: parsed}
	if present.Digest == file.digest {
		return p, nil
	}
	last, err := bus.Last[storedCatalog](ctx, r.bus, catalogSubject(present.Version))
	if err != nil {
		return nil, err
	}
	p.Changed = true
	p.Snapshot = present.Under(parsed)
	p.CatalogVersion = CatalogVersion{Version: present.Version + 1, Digest: file.digest, AppliedAt: r.now().UTC()}
	p.credits = newCredits(parsed)
	kept, currencyErr := p.credits.inherit(credits)
	meanings, meaningErr := last.Data.Meanings.Extend(parsed)
	if err := errors.Join(meaningErr, currencyErr); err != nil {
		return nil, errs.Invalid("%s: %w", file.name, err)
	}
	p.stored = storedCatalog{
		CatalogVersion: p.CatalogVersion, Meanings: meanings, KeptCurrencies: append([]keptCurrency{}, kept...),
	}
	return p, nil
}

// ResourcesAdded returns when each resource of a version last entered the catalog.
// One that every version has had is left out.
func (r *Registry) ResourcesAdded(ctx context.Context, version int) (map[string]int64, error) {
	if version <= 1 {
		return nil, nil
	}
	if added, cached := r.added.Get(version); cached {
		return added, nil
	}
	earlier, err := r.ResourcesAdded(ctx, version-1)
	if err != nil {
		return nil, err
	}
	before, err := r.Catalog(ctx, version-1)
	if err != nil {
		return nil, err
	}
	after, err := r.Catalog(ctx, version)
	if err != nil {
		return nil, err
	}
	added := cloned(earlier)
	for name := range after.Resources {
		if before.Resources[name] == nil {
			appliedAt, err := r.appliedAt(ctx, version)
			if err != nil {
				return nil, err
			}
			added[name] = appliedAt.UnixMilli()
		}
	}
	r.added.Add(version, added)
	return added, nil
}
