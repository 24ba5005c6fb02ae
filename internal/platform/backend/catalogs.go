package backend

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"strconv"
	"sync"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/bus"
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
	Gzip []byte `json:"gzip"`
	// Meanings holds the kind and unit of every resource that any version so far has had.
	Meanings map[string]string `json:"meanings"`
}

var allCatalogs = bus.State.Under("catalog")

func catalogSubject(version int) string { return bus.State.Subject("catalog", strconv.Itoa(version)) }

// Digest returns the digest by which a catalog file is known.
func Digest(source []byte) string {
	sum := sha256.Sum256(source)
	return hex.EncodeToString(sum[:])
}

// Apply makes a file the next version of the catalog, unless it already is the
// present one. name is what its errors call it.
func (b *Backend) Apply(
	ctx context.Context,
	name string,
	source []byte,
	by string,
) (version CatalogVersion, changed bool, err error) {
	parsed, err := catalog.Parse(name, source)
	if err != nil {
		return version, false, Errorf(ErrInvalid, "%w", err)
	}
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	if _, err := writer.Write(source); errors.Join(err, writer.Close()) != nil {
		return version, false, err
	}
	for {
		last, err := bus.Last[storedCatalog](ctx, b.Bus, allCatalogs)
		if err != nil || last.Data.Digest == Digest(source) {
			return last.Data.CatalogVersion, false, err
		}
		next := storedCatalog{Gzip: packed.Bytes(), CatalogVersion: CatalogVersion{
			Version: last.Data.Version + 1, Digest: Digest(source), AppliedAt: b.Now().UTC(), AppliedBy: by,
		}}
		next.Meanings, err = extendMeanings(last.Data.Meanings, parsed)
		if err != nil {
			return version, false, Errorf(ErrInvalid, "%s: %w", name, err)
		}
		_, err = bus.Swap(ctx, b.Bus, catalogSubject(next.Version), next, 0)
		if errors.Is(err, bus.ErrConflict) {
			continue
		}
		if err != nil {
			return version, false, err
		}
		b.versions.keep(next.Version, parsed)
		return next.CatalogVersion, true, b.announceTerms(ctx)
	}
}

// ApplyAtStart is Apply for the file that a server is started with, once vet
// has passed it. It does nothing if the last start had the same, so that a
// restart never undoes an Apply.
func (b *Backend) ApplyAtStart(ctx context.Context, name string, source []byte, vet func() error) error {
	subject := bus.State.Subject("started-with")
	last, err := bus.Last[string](ctx, b.Bus, subject)
	if err != nil || last.Data == Digest(source) {
		return err
	}
	if err := vet(); err != nil {
		return err
	}
	if _, _, err := b.Apply(ctx, name, source, "start-up"); err != nil {
		return err
	}
	return bus.Put(ctx, b.Bus, subject, Digest(source))
}

// extendMeanings refuses a catalog under which stored records would mean
// something else, even by way of a version that dropped their resource.
func extendMeanings(before map[string]string, next *catalog.Catalog) (map[string]string, error) {
	meanings := map[string]string{}
	maps.Copy(meanings, before)
	var problems []error
	for _, name := range next.ResourceNames() {
		resource := next.Resources[name]
		meanings[name] = fmt.Sprintf("kind %s and unit %q", resource.Kind, resource.Unit)
		if was, known := before[name]; known && was != meanings[name] {
			problems = append(
				problems,
				fmt.Errorf(
					"resource %q has %s, which its stored records rely on: give the changed resource a new name",
					name,
					was,
				),
			)
		}
	}
	return meanings, errors.Join(problems...)
}

// CatalogVersions lists every version, oldest first.
func (b *Backend) CatalogVersions(ctx context.Context) ([]CatalogVersion, error) {
	versions := []CatalogVersion{}
	err := bus.Replay(ctx, b.Bus, allCatalogs, 0, func(stored bus.Stored[CatalogVersion]) error {
		versions = append(versions, stored.Data)
		return nil
	})
	return versions, err
}

// CatalogSource returns a version and its file.
func (b *Backend) CatalogSource(ctx context.Context, version int) (CatalogVersion, []byte, error) {
	stored, err := bus.Last[storedCatalog](ctx, b.Bus, catalogSubject(version))
	if err != nil {
		return CatalogVersion{}, nil, err
	}
	if stored.Sequence == 0 {
		return CatalogVersion{}, nil, Errorf(ErrNotFound, "there is no catalog version %d", version)
	}
	reader, err := gzip.NewReader(bytes.NewReader(stored.Data.Gzip))
	if err != nil {
		return CatalogVersion{}, nil, fmt.Errorf("catalog version %d: %w", version, err)
	}
	source, err := io.ReadAll(reader)
	return stored.Data.CatalogVersion, source, err
}

// Catalog returns a version as its file has it, without registered image versions.
func (b *Backend) Catalog(ctx context.Context, version int) (*catalog.Catalog, error) {
	if parsed := b.versions.find(version); parsed != nil {
		return parsed, nil
	}
	_, source, err := b.CatalogSource(ctx, version)
	if err != nil {
		return nil, err
	}
	parsed, err := catalog.Parse(fmt.Sprintf("catalog version %d", version), source)
	if err == nil {
		b.versions.keep(version, parsed)
	}
	return parsed, err
}

const cachedVersions = 16

type versionCache struct {
	mutex  sync.Mutex
	parsed map[int]*catalog.Catalog
}

func (c *versionCache) find(version int) *catalog.Catalog {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.parsed[version]
}

func (c *versionCache) keep(version int, parsed *catalog.Catalog) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.parsed == nil || len(c.parsed) == cachedVersions {
		c.parsed = map[int]*catalog.Catalog{}
	}
	c.parsed[version] = parsed
}
