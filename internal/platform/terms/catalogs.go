package terms

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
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
	// Gzip keeps a large catalog within one NATS message.
	Gzip     []byte           `json:"gzip"`
	Meanings catalog.Meanings `json:"meanings"`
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
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, err = writer.Write(source)
	if err := errors.Join(err, writer.Close()); err != nil {
		return version, false, fmt.Errorf("compress the catalog: %w", err)
	}
	for {
		proposal, err := r.Propose(ctx, name, source)
		if err != nil {
			return version, false, err
		}
		if !proposal.Changed {
			return proposal.CatalogVersion, false, nil
		}
		next := proposal.stored
		next.AppliedBy = by
		next.Gzip = packed.Bytes()
		_, err = bus.Swap(ctx, r.bus, catalogSubject(next.Version), next, 0)
		if errors.Is(err, bus.ErrConflict) {
			continue // another writer has taken this version's number
		}
		if err != nil {
			return version, false, fmt.Errorf("store the catalog: %w", err)
		}
		r.parsed.Add(next.Version, proposal.Parsed)
		return next.CatalogVersion, true, r.announce(ctx)
	}
}

// CheckMeanings refuses a catalog that Apply would, for changing the kind or unit of a resource.
func (r *Registry) CheckMeanings(ctx context.Context, next *catalog.Catalog) error {
	last, err := bus.Last[storedCatalog](ctx, r.bus, bus.CatalogKey.Under())
	if err != nil {
		return err
	}
	if _, err := last.Data.Meanings.Extend(next); err != nil {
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
	if err := check(); err != nil {
		return err
	}
	if _, _, err := r.Apply(ctx, name, source, "start-up"); err != nil {
		return err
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
	reader, err := gzip.NewReader(bytes.NewReader(stored.Data.Gzip))
	if err != nil {
		return CatalogVersion{}, nil, fmt.Errorf("catalog version %d: %w", version, err)
	}
	source, err := io.ReadAll(reader)
	if err != nil {
		return CatalogVersion{}, nil, fmt.Errorf("catalog version %d: %w", version, err)
	}
	return stored.Data.CatalogVersion, source, nil
}

// Catalog returns a version as its file has it, without registered image versions.
func (r *Registry) Catalog(ctx context.Context, version int) (*catalog.Catalog, error) {
	if parsed, cached := r.parsed.Get(version); cached {
		return parsed, nil
	}
	_, source, err := r.CatalogSource(ctx, version)
	if err != nil {
		return nil, err
	}
	parsed, err := catalog.Parse(fmt.Sprintf("catalog version %d", version), source)
	if err != nil {
		return nil, err
	}
	r.parsed.Add(version, parsed)
	return parsed, nil
}

func (r *Registry) readCatalog(ctx context.Context, next *Snapshot) error {
	adopt := func(stored bus.Stored[CatalogVersion]) error {
		next.CatalogVersion = stored.Data
		next.seen.catalog = stored.Sequence
		return nil
	}
	if next.seen.catalog > 0 {
		return bus.Replay(ctx, r.bus, bus.CatalogKey.Under(), next.seen.catalog, adopt)
	}
	last, err := bus.Last[CatalogVersion](ctx, r.bus, bus.CatalogKey.Under())
	if err != nil {
		return err
	}
	return adopt(last)
}
