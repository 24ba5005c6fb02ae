package meter

import (
	"context"
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// This file finds what has gone stale without any new record.

// markReconfigured marks all the records of each resource that the catalog now
// measures differently from one of some earlier versions.
func (p *pass) markReconfigured(ctx context.Context, stale staleBlocks, earlier []*catalog.Catalog) error {
	present := p.terms.Catalog
	reconfigured := map[string]bool{}
	// A formula's units of work are found by way of their records, which may be of any resource.
	everything := false
	for _, c := range earlier {
		for _, name := range slices.Concat(c.ResourceNames(), present.ResourceNames()) {
			if query.ConfigHash(c, name) != query.ConfigHash(present, name) {
				reconfigured[name] = true
				everything = everything || query.Resource(present, name).Kind == catalog.Work
			}
		}
		// The step's length is in every hash, even that of a resource which neither version has.
		everything = everything || c.StepMs != present.StepMs
	}
	if len(reconfigured) == 0 && !everything {
		return nil
	}
	extents, err := p.store.WeeklyExtents(ctx, 0)
	if err != nil {
		return fmt.Errorf("find the records of reconfigured resources: %w", err)
	}
	for _, extent := range extents {
		if p.assignment.Owns(extent.Account) && (everything || reconfigured[extent.Resource]) {
			stale.mark(extent.Key(), query.Affected(query.Resource(present, extent.Resource), extent))
		}
	}
	return nil
}

// markInsideHorizon marks what has come inside the horizon since it was at beforeMs.
func (p *pass) markInsideHorizon(ctx context.Context, stale staleBlocks, beforeMs int64) error {
	if beforeMs == 0 || beforeMs == p.view.HorizonMs {
		return nil
	}
	var holdMs int64
	for _, resource := range p.terms.Catalog.Resources {
		holdMs = max(holdMs, resource.HoldMs)
	}
	// The local day that the old horizon cut through has no windows yet.
	opened := timeline.Span{Start: beforeMs - timeline.Day - 2*timeline.Hour, End: p.view.HorizonMs}
	extents, err := p.store.WeeklyExtents(ctx, opened.Start-holdMs)
	if err != nil {
		return fmt.Errorf("find the records that reach past the old horizon: %w", err)
	}
	for _, extent := range extents {
		span := query.Affected(query.Resource(p.terms.Catalog, extent.Resource), extent)
		span.End = max(span.End, extent.EndMs+1) // an end may close a unit of work
		if p.assignment.Owns(extent.Account) {
			stale.mark(extent.Key(), span.Clip(opened))
		}
	}
	return nil
}

// markChangedLimits marks the windows that were computed against other limits than those now in force.
func (p *pass) markChangedLimits(ctx context.Context, changes catalog.Changes) error {
	// Beyond this many, naming the accounts costs more than it saves.
	const mostNamed = 10_000
	accounts := changes.Named
	if changes.All || changes.Unnamed || len(accounts) > mostNamed {
		accounts = nil
	} else if len(accounts) == 0 {
		return nil
	}
	stored, err := p.store.WindowTerms(ctx, accounts...)
	if err != nil {
		return fmt.Errorf("find the windows whose limits have changed: %w", err)
	}
	for _, days := range stored {
		key := store.Key{Account: days.Account, Resource: days.Resource}
		if !p.assignment.Owns(key.Account) || days.Terms == query.Fingerprint(p.terms.Catalog, key) {
			continue
		}
		clock := p.terms.Of(key.Account).Account.Clock
		p.days.mark(key, timeline.Span{
			Start: clock.At(calendar.Local(days.FirstMs)),
			End:   clock.At(calendar.Local(days.LastMs + timeline.Day)),
		})
	}
	return nil
}
