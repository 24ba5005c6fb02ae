package images

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/images/maintenance"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/imageprice"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// Service works on the images of a deployment.
type Service struct {
	Bus   *bus.Bus
	Store *store.Store
	Terms *terms.Registry
	Usage *query.Reader
	Now   func() time.Time

	served servedAccounts
}

// Version is a release, from the catalog's file or from the registry, with its price today.
type Version struct {
	Image           string    `json:"image"`
	Version         string    `json:"version"`
	Released        time.Time `json:"released"`
	AgeDays         int64     `json:"age_days"`
	Price           string    `json:"price" doc:"Of a unit-hour today"`
	Patches         int       `json:"patches"`
	MaintenanceCost string    `json:"maintenance_cost,omitempty" doc:"Per 30 days"`
	Digest          string    `json:"digest,omitempty"`
	Location        string    `json:"location,omitempty"`
	Registered      bool      `json:"registered" doc:"False if the catalog's file lists it"`
}

// registered returns a version's entry, which is empty if it has none.
func (svc *Service) registered(ctx context.Context, image, version string) (terms.Release, error) {
	stored, err := bus.Last[terms.Release](ctx, svc.Bus, bus.ReleaseKey.Subject(image, version))
	if stored.Data.Removed {
		return terms.Release{}, err
	}
	return stored.Data, err
}

// catalogs returns the present catalog as its file has it, and with the registered versions.
func (svc *Service) catalogs(ctx context.Context) (file, whole *catalog.Catalog, err error) {
	terms, err := svc.Terms.Refresh(ctx)
	if err != nil {
		return nil, nil, err
	}
	if terms.Version == 0 {
		return terms.Catalog, terms.Catalog, nil
	}
	file, err = svc.Terms.Catalog(ctx, terms.Version)
	return file, terms.Catalog, err
}

// names returns the one image asked for, or all.
func names(c *catalog.Catalog, asked string) ([]string, error) {
	all := slices.Sorted(maps.Keys(c.Images))
	if asked == "" {
		return all, nil
	}
	if c.Images[asked] == nil {
		return nil, errs.NotFound("the catalog has no image %.100q, only %q: give it a curve or points there first",
			asked,
			all,
		)
	}
	return []string{asked}, nil
}

// Versions lists the versions of one image, or with no name, of all, oldest first.
func (svc *Service) Versions(ctx context.Context, asked string) ([]Version, error) {
	file, whole, err := svc.catalogs(ctx)
	if err != nil {
		return nil, err
	}
	list, err := names(whole, asked)
	versions := []Version{}
	nowMs := svc.Now().UnixMilli()
	for _, name := range list {
		for _, v := range whole.Images[name].Releases() {
			entry, err := svc.registered(ctx, name, v.Name)
			if err != nil {
				return nil, err
			}
			_, listed := file.Images[name].Versions[v.Name]
			version := Version{
				Image:      name,
				Version:    v.Name,
				Released:   timeline.Time(v.ReleasedMs),
				AgeDays:    imageprice.Age(v.ReleasedMs, nowMs),
				Patches:    v.Patches,
				Price:      exact.Shown(whole.Images[name].Price(v, nowMs)),
				Digest:     entry.Digest,
				Location:   entry.Location,
				Registered: !listed,
			}
			if v.MaintenanceCost != nil {
				version.MaintenanceCost = exact.Shown(v.MaintenanceCost)
			}
			versions = append(versions, version)
		}
	}
	return versions, err
}

// changeable fails unless the registry may change the version. The image must be in the catalog, and the version not.
func (svc *Service) changeable(ctx context.Context, image, version string) error {
	if image == "" || version == "" || len(version) > catalog.MaxNameBytes {
		return errs.Invalid("an image and a version of 1 to %d bytes are needed",
			catalog.MaxNameBytes,
		)
	}
	file, _, err := svc.catalogs(ctx)
	if err == nil {
		_, err = names(file, image)
	}
	if err != nil {
		return err
	}
	if _, listed := file.Images[image].Versions[version]; listed {
		return errs.Conflict("%s:%s is listed in the catalog's file: change it there",
			image,
			version,
		)
	}
	return nil
}

// Release registers a version, by default as of now. Repeating it changes nothing,
// and changing it is refused, since its date sets prices.
func (svc *Service) Release(ctx context.Context, release terms.Release) (terms.Release, error) {
	if err := svc.changeable(ctx, release.Image, release.Version); err != nil {
		return release, err
	}
	if release.MaintenanceCost != "" {
		cost, err := exact.ParseDecimal(release.MaintenanceCost)
		if err != nil || cost.Sign() < 0 {
			return release, errs.Invalid("the maintenance cost %.60q is not a decimal of 0 or more",
				release.MaintenanceCost,
			)
		}
		release.MaintenanceCost = exact.Shown(cost)
	}
	stored, err := svc.Terms.UpdateRelease(ctx, release.Image, release.Version, func(entry *terms.Release) error {
		asked := release
		if entry.Version == "" || entry.Removed {
			*entry = asked
			if asked.Released.IsZero() {
				entry.Released = timeline.Time(svc.Now().UnixMilli())
			}
			return nil
		}
		if asked.Released.IsZero() || asked.Released.Equal(entry.Released) {
			asked.Released = entry.Released
		}
		if asked != *entry {
			return errs.Conflict(
				"%s:%s is already released, with other details: remove it first, or choose another name", entry.Image,
				entry.Version)
		}
		return bus.ErrStop
	})
	if err != nil {
		return stored, err
	}
	return stored, svc.announce(ctx, Released, stored)
}

// announce publishes a change to the registry, unless the version's last event already
// reports it. So retrying a request publishes an event that was lost, and never a duplicate.
func (svc *Service) announce(ctx context.Context, kind string, release terms.Release) error {
	subject := bus.Images.Subject("versions", release.Image, release.Version)
	last, err := bus.Last[Event](ctx, svc.Bus, subject)
	if err != nil || last.Type == kind {
		return err
	}
	event := Event{
		ID:      svc.id(subject, last.ID),
		Type:    kind,
		Time:    svc.Now().UTC(),
		Image:   release.Image,
		Release: &release,
	}
	return bus.Publish(ctx, svc.Bus, bus.Event[Event]{
		Subject: subject, Type: kind, ID: event.ID, Time: event.Time, Data: event,
	})
}

// Removal asks for a registered version to be withdrawn.
type Removal struct {
	Image, Version string
	// Force removes it even though usage that is not yet invoiced would lose its price.
	Force bool
}

// Remove withdraws a version that no contract covers. Issued invoices keep its price.
func (svc *Service) Remove(ctx context.Context, removal Removal) (release terms.Release, err error) {
	if err := svc.changeable(ctx, removal.Image, removal.Version); err != nil {
		return release, err
	}
	if !removal.Force {
		if err := svc.checkInvoiced(ctx, removal); err != nil {
			return release, err
		}
	}
	err = svc.eachContract(ctx, "", func(c Contract, s maintenance.Schedule) error {
		if c.Image == removal.Image && slices.Contains(c.covering(s, svc.Now().UnixMilli()), removal.Version) {
			return errCovered(c, removal.Version)
		}
		return nil
	})
	if err != nil {
		return release, err
	}
	release, err = svc.Terms.UpdateRelease(ctx, removal.Image, removal.Version, func(entry *terms.Release) error {
		entry.Removed = true
		if entry.Version == "" {
			return errs.NotFound("the image %s has no version %q", removal.Image, removal.Version)
		}
		return nil
	})
	if err != nil {
		return release, err
	}
	return release, svc.announce(ctx, Removed, release)
}

func (svc *Service) checkInvoiced(ctx context.Context, removal Removal) error {
	if _, err := svc.Usage.WaitAll(ctx); err != nil {
		return err
	}
	uses, err := svc.Store.ImageUses(ctx, removal.Image, removal.Version)
	if err != nil {
		return err
	}
	for _, use := range uses {
		book, err := ledger.Load(ctx, svc.Bus, use.Account)
		if err != nil {
			return err
		}
		used := timeline.Span{Start: use.FirstMs, End: max(use.LastMs+1, use.EndMs)}
		covered := book.Covered(0)
		subscribed := svc.Terms.Current().Of(use.Account).Account.SubscribedIn(used)
		if slices.ContainsFunc(subscribed, func(span timeline.Span) bool { return !covered.Covers(span) }) {
			return errs.Conflict(
				"account %q has used %s:%s in a cycle that is not invoiced yet, "+
					"and would not be billed for it: wait, or force the removal",
				use.Account,
				removal.Image,
				removal.Version,
			)
		}
	}
	return nil
}
