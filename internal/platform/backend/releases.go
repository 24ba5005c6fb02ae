package backend

import (
	"context"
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
	// Removed withdraws the version. Its document stays, so that every replica hears of it.
	Removed bool `json:"removed"`
}

// AllReleases is the filter for every Release.
var AllReleases = bus.State.Under("releases")

// UpdateRelease changes a version's entry in the registry, as bus.Update does.
func (b *Backend) UpdateRelease(
	ctx context.Context,
	image, version string,
	change func(*Release) error,
) (Release, error) {
	release, err := bus.Update(ctx, b.Bus, bus.State.Subject("releases", image, version), change)
	if err != nil {
		return release, err
	}
	return release, b.announceTerms(ctx)
}

func (b *Backend) readReleases(ctx context.Context, next *Terms) error {
	seen := next.releasesSeen
	return bus.Replay(ctx, b.Bus, AllReleases, seen, func(stored bus.Stored[Release]) (err error) {
		if next.releasesSeen == seen {
			next.releases = cloned(next.releases)
		}
		release := stored.Data
		version := catalog.Version{
			Image:      release.Image,
			Name:       release.Version,
			ReleasedMs: release.Released.UnixMilli(),
			Patches:    release.Patches,
		}
		if release.MaintenanceCost != "" {
			version.MaintenanceCost, err = exact.ParseDecimal(release.MaintenanceCost)
		}
		next.releases[stored.Subject] = version
		next.releasesSeen = stored.Sequence
		if release.Removed {
			delete(next.releases, stored.Subject)
		}
		return err
	})
}
