package terms

import (
	"context"
	"errors"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// Proposal is a catalog file that has passed every check for becoming the next version, and has not been applied.
type Proposal struct {
	// Snapshot and Credits are the terms as they would be.
	*Snapshot
	Credits *Credits
	// Present is the terms that it would replace.
	Present *Snapshot
	// Changed is false if the file already is the present version.
	Changed bool

	// Parsed is the file without the registered image versions.
	Parsed *catalog.Catalog
	stored storedCatalog
}

// Propose checks a file against the versions so far. name is what its errors call it.
func (r *Registry) Propose(ctx context.Context, name string, source []byte) (*Proposal, error) {
	parsed, err := catalog.Parse(name, source)
	if err != nil {
		return nil, errs.Invalid("%w", err)
	}
	present, err := r.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	credits, err := r.Credits(ctx, present.Version)
	if err != nil {
		return nil, err
	}
	p := &Proposal{Snapshot: present, Credits: credits, Present: present, Parsed: parsed}
	if present.Digest == Digest(source) {
		return p, nil
	}
	last, err := bus.Last[storedCatalog](ctx, r.bus, catalogSubject(present.Version))
	if err != nil {
		return nil, err
	}
	p.Changed = true
	p.Snapshot = present.Under(parsed)
	p.CatalogVersion = CatalogVersion{Version: present.Version + 1, Digest: Digest(source), AppliedAt: r.now().UTC()}
	p.Credits = newCredits(parsed)
	kept, currencyErr := p.Credits.inherit(credits)
	meanings, meaningErr := last.Data.Meanings.Extend(parsed)
	if err := errors.Join(meaningErr, currencyErr); err != nil {
		return nil, errs.Invalid("%s: %w", name, err)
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
			stored, _, err := r.CatalogSource(ctx, version)
			if err != nil {
				return nil, err
			}
			added[name] = stored.AppliedAt.UnixMilli()
		}
	}
	r.added.Add(version, added)
	return added, nil
}
