package maintenance

import (
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Forecast is the price of a unit-hour under a contract, if machines move on the day that they are told to.
type Forecast struct {
	// ReleaseDays is the gap assumed between the releases that have no date yet.
	ReleaseDays int64 `json:"release_days"`
	Prices
	Stretches []Stretch `json:"stretches"`
	Days      []Day     `json:"days"`
}

// Prices sums up the days of a span.
type Prices struct {
	Lowest  string `json:"lowest"`
	Mean    string `json:"mean"`
	Highest string `json:"highest"`
}

// Stretch is the days on one version.
type Stretch struct {
	Version string    `json:"version"`
	Start   time.Time `json:"start"`
	End     time.Time `json:"end"`
	Prices
}

// Day is one UTC date's price.
type Day struct {
	Date  time.Time `json:"date"`
	Price string    `json:"price"`
}

const usualReleaseDays = 30

// Forecast projects the price for each day of a span, starting from the period p. It assumes a release like
// the last one every releaseDays or, if that is 0, at the mean gap so far. The schedule must have a release.
func (s Schedule) Forecast(image *catalog.Image, p Period, span timeline.Span, releaseDays int64) Forecast {
	first := s.Releases[0]
	last := s.Releases[len(s.Releases)-1]
	if releaseDays == 0 {
		releaseDays = usualReleaseDays
		if gaps := int64(len(s.Releases) - 1); gaps > 0 {
			releaseDays = max(1, (last.ReleasedMs-first.ReleasedMs)/gaps/timeline.Day)
		}
	}
	s.Releases = slices.Clone(s.Releases)
	gapMs := releaseDays * timeline.Day
	atMs := timeline.Floor(max(last.ReleasedMs+gapMs, span.Start+timeline.Day), timeline.Day)
	for n := 1; atMs < span.End; n++ {
		name := fmt.Sprintf("%s+%d", last.Name, n)
		s.Releases = append(s.Releases, catalog.Version{Name: name, ReleasedMs: atMs, Patches: last.Patches})
		atMs += gapMs
	}
	f := Forecast{ReleaseDays: releaseDays, Stretches: []Stretch{}, Days: []Day{}}
	var all, current []*big.Rat
	for dayMs := timeline.Floor(span.Start, timeline.Day); dayMs < span.End; dayMs += timeline.Day {
		p = s.Advance(p, max(dayMs, span.Start))
		if p.Number == 0 {
			continue
		}
		if n := len(f.Stretches); n == 0 || f.Stretches[n-1].Version != p.Version.Name {
			f.finishStretch(current)
			f.Stretches = append(f.Stretches, Stretch{Version: p.Version.Name, Start: timeline.Time(dayMs)})
			current = nil
		}
		price := image.Price(p.Version, dayMs)
		all = append(all, price)
		current = append(current, price)
		f.Days = append(f.Days, Day{timeline.Time(dayMs), exact.Shown(price)})
	}
	f.finishStretch(current)
	f.Prices = summarize(all)
	return f
}

func (f *Forecast) finishStretch(prices []*big.Rat) {
	if len(prices) > 0 {
		last := &f.Stretches[len(f.Stretches)-1]
		last.End = last.Start.AddDate(0, 0, len(prices))
		last.Prices = summarize(prices)
	}
}

func summarize(prices []*big.Rat) Prices {
	if len(prices) == 0 {
		return Prices{}
	}
	sum := new(big.Rat)
	for _, price := range prices {
		sum.Add(sum, price)
	}
	return Prices{
		Lowest:  exact.Shown(slices.MinFunc(prices, (*big.Rat).Cmp)),
		Highest: exact.Shown(slices.MaxFunc(prices, (*big.Rat).Cmp)),
		Mean:    exact.Shown(sum.Quo(sum, big.NewRat(int64(len(prices)), 1))),
	}
}
