package gateway

import (
	"context"
	"net/http"

	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// ImageFilter is a list's optional image.
type ImageFilter struct {
	Image string `query:"image" maxLength:"1024" doc:"The default is every image"`
}

// VersionPath names a version of an image.
type VersionPath struct {
	Image   string `path:"image" maxLength:"1024"`
	Version string `path:"version" maxLength:"1024"`
}

// NewRelease is what is known of a version that is being registered.
type NewRelease struct {
	Released        string `json:"released,omitempty" maxLength:"64" doc:"A UTC date, or RFC 3339. The default is now."`
	Patches         *int   `json:"patches,omitempty" minimum:"0" maximum:"1000000" doc:"The default is 1"`
	Digest          string `json:"digest,omitempty" maxLength:"1024"`
	Location        string `json:"location,omitempty" maxLength:"4096"`
	MaintenanceCost string `json:"maintenance_cost,omitempty" maxLength:"64" doc:"A decimal, per 30 days"`
}

// ImageEvent is an event about a version or a contract.
type ImageEvent struct{ images.Event }

// ImageForecasts is the price of each of an account's contracts over the coming years.
type ImageForecasts struct {
	Forecasts []images.Forecast `json:"forecasts"`
}

func (g *gateway) imageRoutes() {
	const version = "/v1/images/{image}/versions/{version}"
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-image-versions",
		Pattern: "GET /v1/images",
		Summary: "List the images' versions, with today's prices",
		Roles:   readers,
	}, func(ctx context.Context, in *struct {
		ImageFilter
		httpapi.Paging
	}) (httpapi.Page[images.Version], error) {
		versions, err := g.Images.Versions(ctx, in.Image)
		return paged(in.Paging, versions, err)
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "release-image",
		Pattern: http.MethodPut + " " + version,
		Summary: "Register a version of an image",
		Logged:  true,
	}, g.releaseImage)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "remove-image",
		Pattern: http.MethodDelete + " " + version,
		Summary: "Withdraw a registered version",
		Logged:  true,
		Timeout: ratingTimeout,
	}, func(ctx context.Context, in *struct {
		VersionPath
		Force bool `query:"force" doc:"Even if usage that is not yet invoiced would lose its price"`
	}) (terms.Release, error) {
		return g.Images.Remove(ctx, images.Removal{Image: in.Image, Version: in.Version, Force: in.Force})
	})
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-image-contracts",
		Pattern: "GET /v1/images/contracts",
		Summary: "List maintenance contracts and their migrations",
		Roles:   readers,
	}, g.listContracts)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-image-events",
		Pattern: "GET /v1/images/events",
		Summary: "List or follow releases and the events of contracts",
		Roles:   readers,
	}, g.listImageEvents)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "get-image-report",
		Pattern: "GET /v1/images/report",
		Summary: "Set each version's earnings against its upkeep",
		Timeout: ratingTimeout,
	}, g.reportImages)
	httpapi.Handle(
		g.router,
		httpapi.Route{
			ID:      "forecast-images",
			Pattern: "GET /v1/accounts/{account}/images/forecast",
			Summary: "Project the price of an account's contracts",
			Roles:   readers,
		},
		func(ctx context.Context, in *struct {
			AccountPath
			ImageFilter
			Years       int   `query:"years" default:"3" minimum:"1" maximum:"10"`
			ReleaseDays int64 `query:"release_days" minimum:"0" maximum:"3650" doc:"Days between future releases. The default is the mean so far."`
		}) (ImageForecasts, error) {
			forecasts, err := g.Images.Forecasts(ctx, in.Account, in.Image, in.Years, in.ReleaseDays)
			return ImageForecasts{forecasts}, err
		},
	)
}

func (g *gateway) releaseImage(ctx context.Context, in *struct {
	VersionPath
	Body NewRelease
}) (terms.Release, error) {
	release := terms.Release{
		Image:           in.Image,
		Version:         in.Version,
		Patches:         1,
		Digest:          in.Body.Digest,
		Location:        in.Body.Location,
		MaintenanceCost: in.Body.MaintenanceCost,
	}
	if in.Body.Patches != nil {
		release.Patches = *in.Body.Patches
	}
	if in.Body.Released != "" {
		releasedMs, err := httpapi.Moment("released", in.Body.Released, calendar.Clock{}, 0)
		if err != nil {
			return release, err
		}
		release.Released = timeline.Time(releasedMs)
	}
	return g.Images.Release(ctx, release)
}

func (g *gateway) listContracts(ctx context.Context, in *struct {
	AccountFilter
	httpapi.Paging
}) (page httpapi.Page[images.Contract], err error) {
	account, err := httpapi.Account(ctx, in.Account)
	if err != nil {
		return page, err
	}
	contracts, err := g.Images.Contracts(ctx, account)
	return paged(in.Paging, contracts, err)
}

func (g *gateway) listImageEvents(ctx context.Context, in *struct {
	AccountFilter
	httpapi.Following
}) (page httpapi.Page[ImageEvent], err error) {
	account, err := httpapi.Account(ctx, in.Account)
	if err != nil {
		return page, err
	}
	filter := bus.Images.Under()
	if account != "" {
		filter = bus.Images.Under("contracts", account)
	}
	return httpapi.Events[ImageEvent](ctx, g.Bus, filter, in.Following)
}

func (g *gateway) reportImages(ctx context.Context, in *struct {
	ImageFilter
	httpapi.Range
}) (images.Report, error) {
	const usualMs = 30 * timeline.Day
	endMs, err := httpapi.Moment("to", in.To, calendar.Clock{}, g.Now().UnixMilli())
	if err != nil {
		return images.Report{}, err
	}
	span, err := in.On(calendar.Clock{}, timeline.Span{Start: endMs - usualMs, End: endMs})
	if err != nil {
		return images.Report{}, err
	}
	if span.Length() > longestRangeMs {
		return images.Report{}, errLongRange
	}
	return g.Images.NewReport(ctx, in.Image, span)
}
