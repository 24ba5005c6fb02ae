// Package imageprice prices a machine image by its age.
package imageprice

import (
	"errors"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Places is how many decimal places a day's price keeps.
const Places = 9

// Pricing gives the price of a unit-hour at an age. It is safe for concurrent use.
type Pricing interface {
	// Price returns the price, rounded to Places. The caller owns the result.
	Price(ageDays int64) *big.Rat
}

// Age returns the whole days from a release's UTC date to a moment's, and 0 before the release.
func Age(releasedMs, atMs int64) int64 {
	return max(0, timeline.Floor(atMs, timeline.Day)-timeline.Floor(releasedMs, timeline.Day)) / timeline.Day
}

// Point is a corner of a Graph.
type Point struct {
	AgeDays int64
	Price   *big.Rat
}

// Graph joins points with straight lines, and is flat beyond its ends.
type Graph struct{ points []Point }

// NewGraph takes points in order of age.
func NewGraph(points []Point) (*Graph, error) {
	if len(points) == 0 {
		return nil, errors.New("needs at least one point")
	}
	for i := 1; i < len(points); i++ {
		if points[i].AgeDays <= points[i-1].AgeDays {
			return nil, errors.New("each age must be greater than the one before")
		}
	}
	return &Graph{slices.Clone(points)}, nil
}

// Price implements Pricing.
func (g *Graph) Price(ageDays int64) *big.Rat {
	before := g.points[0]
	for _, after := range g.points[1:] {
		if ageDays <= before.AgeDays {
			break
		}
		if ageDays < after.AgeDays {
			price := new(big.Rat).Sub(after.Price, before.Price)
			price.Mul(price, big.NewRat(ageDays-before.AgeDays, after.AgeDays-before.AgeDays))
			return exact.Round(price.Add(price, before.Price), Places)
		}
		before = after
	}
	return exact.Round(before.Price, Places)
}
