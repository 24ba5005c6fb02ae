package meter

import (
	"context"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// This file finds what has gone stale without any new record.

// markReshaped marks all the records of each resource that the catalog now
// measures differently from one of some earlier versions.
func (f *fold) markReshaped(ctx context.Context, marked stale, versions map[int]bool) error {
	now := f.terms.Catalog
	var earlier []*catalog.Catalog
	for version := range versions {
		if version == f.terms.Version || version == 0 {
			continue // without a catalog every record was refused
		}
		c, err := f.Catalog(ctx, version)
		if err != nil {
			return err
		}
		earlier = append(earlier, c)
	}
	reshaped := func(name string) bool {
		return slices.ContainsFunc(
			earlier,
			func(c *catalog.Catalog) bool { return query.Shape(c, name) != query.Shape(now, name) },
		)
	}
	some := false
	everything := false
	for _, c := range append(earlier, now) {
		for name := range c.Resources {
			// A formula's units of work are found by way of their records, of whatever resource.
			some = some || reshaped(name)
			everything = everything || reshaped(name) && query.Resource(now, name).Kind == catalog.Work
		}
	}
	if !some {
		return nil
	}
	extents, err := f.Store.Extents(ctx, 0)
	for _, extent := range extents {
		if f.owns(extent.Account) && (everything || reshaped(extent.Resource)) {
			marked.mark(
				store.Key{Account: extent.Account, Resource: extent.Resource},
				query.Reach(query.Resource(now, extent.Resource), extent),
			)
		}
	}
	return err
}

// markBeyond marks what has come inside the horizon since it stood at beforeMs.
func (f *fold) markBeyond(ctx context.Context, marked stale, beforeMs int64) error {
	if beforeMs == 0 || beforeMs == f.view.HorizonMs {
		return nil
	}
	var holdMs int64
	for _, resource := range f.terms.Catalog.Resources {
		holdMs = max(holdMs, resource.HoldMs)
	}
	// The day that the old horizon cut through has no windows yet.
	opened := timeline.Span{Start: beforeMs - timeline.Day - 2*timeline.Hour, End: f.view.HorizonMs}
	extents, err := f.Store.Extents(ctx, opened.Start-holdMs)
	for _, extent := range extents {
		span := query.Reach(query.Resource(f.terms.Catalog, extent.Resource), extent)
		span.End = max(span.End, extent.EndMs+1) // an end may close a unit of work
		if f.owns(extent.Account) {
			marked.mark(store.Key{Account: extent.Account, Resource: extent.Resource}, span.Clip(opened))
		}
	}
	return err
}

// markRelimited marks the windows that were cut against other limits than those now in force.
func (f *fold) markRelimited(ctx context.Context) error {
	stored, err := f.Store.WindowTerms(ctx)
	for _, days := range stored {
		if f.owns(days.Account) && days.Terms != f.terms.Fingerprint(days.Account, days.Resource) {
			clock := f.terms.Of(days.Account).Account.Clock
			f.days.mark(store.Key{Account: days.Account, Resource: days.Resource}, timeline.Span{
				Start: clock.At(
					calendar.Local(days.FirstMs),
				),
				End: clock.At(calendar.Local(days.LastMs + timeline.Day)),
			})
		}
	}
	return err
}
