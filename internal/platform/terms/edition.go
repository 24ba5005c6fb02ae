package terms

import (
	"cmp"
	"context"
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// Edition names one account's terms at one time, for good. An invoice is rated under the one that it names.
type Edition struct {
	// Catalog is a version of the catalog.
	Catalog int
	// Revision is that of the account in the API, or 0 if the API didn't hold it.
	Revision int
}

// Compare orders an account's editions by time.
func (e Edition) Compare(other Edition) int {
	return cmp.Or(cmp.Compare(e.Catalog, other.Catalog), cmp.Compare(e.Revision, other.Revision))
}

// Edition returns an account's present one.
func (s *Snapshot) Edition(account string) Edition {
	edition := Edition{Catalog: s.Version}
	if entry := s.entries.Get(account); entry != nil {
		edition.Revision = entry.Revision
	}
	return edition
}

// Archive looks up the editions of accounts.
type Archive struct {
	registry *Registry
	// proposed, unless nil, adds editions that have not been stored.
	proposed *Proposal
}

// Archive returns the editions that have been stored.
func (r *Registry) Archive() Archive { return Archive{registry: r} }

// Archive returns the editions as they would be.
func (p *Proposal) Archive() Archive { return Archive{registry: p.registry, proposed: p} }

// Catalog returns a catalog that has an edition of one account, and no registered image versions.
func (a Archive) Catalog(ctx context.Context, account string, edition Edition) (*catalog.Catalog, error) {
	file, err := a.file(ctx, edition.Catalog)
	if err != nil || edition.Revision == 0 {
		return file, err
	}
	entry, err := a.entry(ctx, account, edition.Revision)
	if err != nil {
		return nil, err
	}
	if _, err := entry.Under(file); err != nil {
		return nil, fmt.Errorf("revision %d doesn't fit catalog version %d: %w", edition.Revision, edition.Catalog, err)
	}
	return file.WithEntries(catalog.Entries{}.With(entry)), nil
}

// Credits returns an account's credits in an edition, each in its lasting currency. Callers must not change them.
func (a Archive) Credits(ctx context.Context, account string, edition Edition) ([]catalog.Credit, error) {
	if edition.Revision == 0 {
		all, err := a.fileCredits(ctx, edition.Catalog)
		if err != nil {
			return nil, err
		}
		return all.Of(account), nil
	}
	entry, err := a.entry(ctx, account, edition.Revision)
	if err != nil || len(entry.CreditCurrencies) == 0 {
		return nil, err
	}
	c, err := a.Catalog(ctx, account, edition)
	if err != nil {
		return nil, err
	}
	own, _ := c.Account(account)
	return own.Credits, nil
}

func (a Archive) file(ctx context.Context, version int) (*catalog.Catalog, error) {
	if a.proposed != nil && version == a.proposed.Version {
		return a.proposed.parsed, nil
	}
	return a.registry.Catalog(ctx, version)
}

func (a Archive) fileCredits(ctx context.Context, version int) (*Credits, error) {
	if a.proposed != nil && version == a.proposed.Version {
		return a.proposed.credits, nil
	}
	return a.registry.Credits(ctx, version)
}

func (a Archive) entry(ctx context.Context, account string, revision int) (*catalog.Entry, error) {
	if a.proposed != nil && a.proposed.Edition(account).Revision == revision {
		return a.proposed.entries.Get(account), nil
	}
	return a.registry.entryAt(ctx, account, revision)
}
