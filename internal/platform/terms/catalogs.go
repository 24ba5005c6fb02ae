package terms

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strconv"
	"time"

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
