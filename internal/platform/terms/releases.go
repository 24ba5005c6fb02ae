package terms

import (
	"context"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Release is an image version registered outside the catalog.
type Release struct {
	Image    string    `json:"image"`
	Version  string    `json:"version"`
	Released time.Time `json:"released"`
	Patches  int       `json:"patches"`
	Digest   string    `json:"digest"`
	Location string    `json:"location"`
	// MaintenanceCost is a decimal per 30 days, or empty if unstated.
	MaintenanceCost string `json:"maintenance_cost"`
	// Removed withdraws the version. Its document stays, so that every replica reads of the removal.
	Removed bool `json:"removed"`
}

// UpdateRelease changes a version's entry in the registry, as bus.Update does.
func (r *Registry) UpdateRelease(
	ctx context.Context,
	image, version string,
	change func(*Release) error,
) (Release, error) {
	release, err := bus.Update(ctx, r.bus, bus.ReleaseKey.Subject(image, version), change)
	if err != nil {
		return release, err
	}
	return release, r.announce(ctx)
}

func (r *Registry) readReleases(ctx context.Context, next *Snapshot) error {
	before := next.seen.releases
	after := max(before, r.searched)
	return bus.Replay(ctx, r.bus, bus.ReleaseKey.Under(), after, func(stored bus.Stored[Release]) (err error) {
		if next.seen.releases == before {
			next.releases = cloned(next.releases)
		}
		next.seen.releases = stored.Sequence
		release := stored.Data
		if release.Removed {
			delete(next.releases, stored.Subject)
			return nil
		}
		version := catalog.Version{
			Image:      release.Image,
			Name:       release.Version,
			ReleasedMs: release.Released.UnixMilli(),
			Patches:    release.Patches,
		}
		if release.MaintenanceCost != "" {
			version.MaintenanceCost, err = exact.ParseDecimal(release.MaintenanceCost)
			if err != nil {
				return fmt.Errorf("%s: maintenance cost: %w", stored.Subject, err)
			}
		}
		next.releases[stored.Subject] = version
		return nil
	})
}
