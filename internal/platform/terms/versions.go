package terms

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// This file reads past versions of the catalog, and keeps a bounded number of them in memory.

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
