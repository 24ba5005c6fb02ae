package console

import (
	"cmp"
	"maps"
	"slices"
	"sort"
	"strconv"

	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/services/console/internal/chart"
)

const (
	imagesPerPage = 6
	curvePoints   = 90
	forecastYears = 3
)

type imagesPage struct {
	Images        []imageView
	Pager         pager
	Contracts     []images.Contract
	ContractPager pager
	Forecasts     []forecastView
}

type imageView struct {
	Name     string
	Versions []images.Version
	Curve    curve
}

type forecastView struct {
	images.Forecast
	Curve curve
}

// curve is a line of prices with some named points on it.
type curve struct {
	chart.Scale
	Label  string
	Times  []chart.Tick
	Line   string
	Points []point
}

type point struct {
	X, Y chart.Percent
	// Label is empty where it would run into its neighbour's.
	Label, Title string
}

func (c *curve) mark(x chart.Percent, price, label, title string) {
	if slices.ContainsFunc(c.Points, func(p point) bool { return p.Label != "" && max(p.X-x, x-p.X) < 7 }) {
		label = ""
	}
	c.Points = append(c.Points, point{x, c.At(chart.Float(exact.ReadShown(price))), label, title})
}

func (c *console) images(v *pageRequest) (err error) {
	var p imagesPage
	all := c.Terms.Current().Catalog.Images
	var names []string
	names, p.Pager = paged(v, "page", imagesPerPage, slices.Sorted(maps.Keys(all)))
	for _, name := range names {
		versions, err := c.Images.Versions(v.ctx, name)
		if err != nil {
			return err
		}
		slices.Reverse(versions)
		p.Images = append(p.Images, imageView{name, versions, priceCurve(all[name], versions)})
	}
	contracts, err := c.Images.Contracts(v.ctx, v.Account)
	if err != nil {
		return err
	}
	due := func(c images.Contract) int64 {
		if c.End.IsZero() {
			return timeline.Forever
		}
		return c.End.UnixMilli()
	}
	slices.SortStableFunc(contracts, func(a, b images.Contract) int { return cmp.Compare(due(a), due(b)) })
	p.Contracts, p.ContractPager = paged(v, "contracts", 15, contracts)
	if v.Account != "" && len(contracts) > 0 {
		forecasts, err := c.Images.Forecasts(v.ctx, v.Account, "", forecastYears, 0)
		if err != nil {
			return err
		}
		for _, forecast := range forecasts {
			if len(forecast.Days) > 0 {
				p.Forecasts = append(p.Forecasts, forecastView{forecast, forecastCurve(forecast)})
			}
		}
	}
	return render(v, "images", "Images", p)
}

// priceCurve draws an image's price by age, up to where the price stops changing or the oldest version is.
func priceCurve(image *catalog.Image, versions []images.Version) curve {
	const centuryDays = 36500
	final := image.Pricing.Price(centuryDays)
	days := int64(max(curvePoints,
		sort.Search(centuryDays, func(age int) bool { return image.Pricing.Price(int64(age)).Cmp(final) == 0 })))
	for _, version := range versions {
		days = max(days, version.AgeDays)
	}
	ages := timeline.Span{End: days + days/12}
	prices := make([]float64, curvePoints+1)
	ageOf := func(i int) int64 { return ages.End * int64(i) / curvePoints }
	for i := range prices {
		prices[i] = chart.Float(image.Pricing.Price(ageOf(i)))
	}
	c := curve{Scale: chart.NewScale(0, slices.Max(prices)), Label: "The price of " + image.Name + " by age"}
	var line chart.Path
	for i := range prices {
		line.Line(chart.Across(ages, ageOf(i)), c.At(prices[i]))
	}
	c.Line = line.String()
	for age := int64(0); age < ages.End; age += timeline.Ceil(ages.End/7+1, 30) {
		c.Times = append(c.Times, chart.Tick{At: chart.Across(ages, age), Label: strconv.FormatInt(age, 10) + " d"})
	}
	for _, version := range versions {
		c.mark(chart.Across(ages, version.AgeDays), version.Price, version.Version,
			version.Version+": "+grouped(version.Price))
	}
	return c
}

func forecastCurve(f images.Forecast) curve {
	span := timeline.Span{Start: f.Days[0].Date.UnixMilli(), End: f.Days[len(f.Days)-1].Date.UnixMilli() + timeline.Day}
	c := curve{
		Scale: chart.NewScale(0, chart.Float(exact.ReadShown(f.Highest))),
		Label: "The price of " + f.Image + " under the contract",
		Times: chart.TimeTicks(utc, span),
	}
	var line chart.Path
	for _, day := range f.Days {
		line.Line(chart.Across(span, day.Date.UnixMilli()), c.At(chart.Float(exact.ReadShown(day.Price))))
	}
	c.Line = line.String()
	return c
}
