package catalog

import (
	"cmp"
	"maps"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/imageprice"
)

// The attributes by which a record names its image.
const (
	ImageAttribute   = "image"
	VersionAttribute = "image_version"
)

// Image is a family of machine images, priced by age.
type Image struct {
	Name     string
	Versions map[string]Version
	Pricing  imageprice.Pricing
}

// Version is one release of an image.
type Version struct {
	Image, Name string
	// ReleasedMs is a moment on the UTC date of the release.
	ReleasedMs int64
	// Patches is how many patches the release brings. The catalog's default is 1.
	Patches int
	// MaintenanceCost is the cost of maintaining the version for 30 days, or nil if the catalog gives none.
	MaintenanceCost *big.Rat
}

// Contract keeps an account's machines on a maintained version of an image.
type Contract struct {
	Image string
	// StartMs is when the first period starts. Default the subscription's start.
	StartMs int64
	// At most one of these is above 0. With none the contract follows every release.
	PeriodMs      int64
	PeriodMonths  int
	PeriodPatches int
	// Behind is how many releases the target trails the latest by.
	Behind int
	// NoticeMs is how long before a period's end it is announced. Default 7d.
	NoticeMs int64
}

// Price returns what a unit-hour of a version costs on a moment's UTC date.
func (i *Image) Price(version Version, atMs int64) *big.Rat {
	return i.Pricing.Price(imageprice.Age(version.ReleasedMs, atMs))
}

// Releases returns the versions, oldest first.
func (i *Image) Releases() []Version {
	return slices.SortedFunc(maps.Values(i.Versions), func(a, b Version) int {
		return cmp.Or(cmp.Compare(a.ReleasedMs, b.ReleasedMs), cmp.Compare(a.Name, b.Name))
	})
}

// WithVersions returns a copy of the catalog that also has the given versions. It ignores
// a version that the catalog already lists, or whose image it doesn't price.
func (c *Catalog) WithVersions(versions ...Version) *Catalog {
	added := map[string]map[string]Version{}
	for _, version := range versions {
		if added[version.Image] == nil {
			added[version.Image] = map[string]Version{}
		}
		added[version.Image][version.Name] = version
	}
	changed := *c
	changed.Images = make(map[string]*Image, len(c.Images))
	for name, image := range c.Images {
		changed.Images[name] = &Image{
			Name:     name,
			Versions: overlay(added[name], image.Versions),
			Pricing:  image.Pricing,
		}
	}
	return &changed
}
