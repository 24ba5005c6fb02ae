// Package images keeps the registry of image versions, runs the maintenance
// contracts, and reports on what each version earns.
package images

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/billing/images/maintenance"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// The types of event, which are also their CloudEvents types.
const (
	Released         = "headroom.image.released"
	Removed          = "headroom.image.removed"
	PeriodStarted    = "headroom.image.period_started"
	PeriodEnding     = "headroom.image.period_ending"
	Migrated         = "headroom.image.migrated"
	MigrationFailed  = "headroom.image.migration_failed"
	MigrationRetried = "headroom.image.migration_retried"
)

// Event is about a version, on headroom.images.versions.<image>.<version>, or about a contract,
// on headroom.images.contracts.<account>.<image>. A contract's last event holds its whole state.
type Event struct {
	ID       string         `json:"id"`
	Type     string         `json:"type"`
	Time     time.Time      `json:"time"`
	Image    string         `json:"image"`
	Account  string         `json:"account,omitempty"`
	Release  *terms.Release `json:"release,omitempty"`
	Contract *Contract      `json:"contract,omitempty"`
}

// Contract is the state of an account's maintenance contract for an image.
type Contract struct {
	Account string `json:"account"`
	Image   string `json:"image"`
	// Period counts from 1, and is 0 before the contract starts.
	Period int       `json:"period"`
	Start  time.Time `json:"start,omitzero"`
	// End is absent if the period ends after a number of patches that is not reached yet.
	// PatchesLeft is then the number still needed.
	End         time.Time `json:"end,omitzero"`
	PatchesLeft int       `json:"patches_left,omitempty"`
	// Version is the version that the contract covers, and Newest the latest that existed at Start.
	Version Dated `json:"version,omitzero"`
	Newest  Dated `json:"newest,omitzero"`
	// Target is the version that the contract would move to at End, given the releases known so far.
	Target    string     `json:"target,omitempty"`
	Announced bool       `json:"announced"`
	Migration *Migration `json:"migration,omitempty"`
}

// Dated is a version with its release.
type Dated struct {
	Name     string    `json:"name"`
	Released time.Time `json:"released"`
}

// Migration is a contract's latest move.
type Migration struct {
	// Command is the id of the migrate command, which is the same on every attempt.
	Command string        `json:"command"`
	From    string        `json:"from"`
	To      string        `json:"to"`
	State   command.State `json:"state" enum:"pending,done,failed"`
	Attempt int           `json:"attempt"`
	Error   string        `json:"error,omitempty"`
	RetryAt time.Time     `json:"retry_at,omitzero"`
}

func (m *Migration) unfinished() bool { return m != nil && m.State != command.Done }

func (d Dated) version() catalog.Version {
	return catalog.Version{Name: d.Name, ReleasedMs: d.Released.UnixMilli()}
}

func dated(v catalog.Version) Dated { return Dated{v.Name, timeline.Time(v.ReleasedMs)} }

func (c Contract) period() maintenance.Period {
	return maintenance.Period{
		Number:  c.Period,
		StartMs: c.Start.UnixMilli(),
		Version: c.Version.version(),
		Newest:  c.Newest.version(),
	}
}

// withOutlook returns the contract with End, PatchesLeft and Target recomputed from the schedule.
func (c Contract) withOutlook(s maintenance.Schedule) Contract {
	p := c.period()
	endMs := s.End(p)
	c.End = time.Time{}
	c.PatchesLeft = s.PatchesLeft(p)
	c.Target = ""
	if endMs < timeline.Forever {
		c.End = timeline.Time(endMs)
		c.PatchesLeft = 0
		c.Target = s.Next(p, endMs).Version.Name
	}
	return c
}

// Schedules returns an account's contracts, or none if its subscription has ended.
func Schedules(c *catalog.Catalog, name string, nowMs int64) (schedules []maintenance.Schedule) {
	if account, covered := c.Account(name); covered && nowMs < account.Subscription.End {
		for _, contract := range account.Contracts {
			schedules = append(schedules, maintenance.Schedule{
				Contract: contract,
				Clock:    account.Clock,
				Releases: c.Images[contract.Image].Releases(),
			})
		}
	}
	return schedules
}

func contractSubject(account, image string) string {
	return bus.Images.Subject("contracts", account, image)
}

// load returns a contract's state, and the sequence of the event that holds it.
func (svc *Service) load(ctx context.Context, account, image string) (Contract, uint64, error) {
	last, err := bus.Last[Event](ctx, svc.Bus, contractSubject(account, image))
	if last.Data.Contract == nil {
		return Contract{Account: account, Image: image}, last.Sequence, err
	}
	return *last.Data.Contract, last.Sequence, err
}

// Contracts lists the contracts in force of one account, or with no name, of all.
func (svc *Service) Contracts(ctx context.Context, account string) ([]Contract, error) {
	contracts := []Contract{}
	err := svc.eachContract(ctx, account, func(c Contract, s maintenance.Schedule) error {
		contracts = append(contracts, c.withOutlook(s))
		return nil
	})
	return contracts, err
}

func (svc *Service) accounts(ctx context.Context, asked string) ([]string, error) {
	if asked != "" {
		return []string{asked}, nil
	}
	return svc.Usage.Accounts(ctx)
}

func (svc *Service) eachContract(ctx context.Context,
	account string,
	visit func(Contract, maintenance.Schedule) error,
) error {
	terms, err := svc.Terms.Refresh(ctx)
	if err != nil || len(terms.Catalog.Images) == 0 {
		return err
	}
	names, err := svc.accounts(ctx, account)
	if err != nil {
		return err
	}
	for _, name := range names {
		for _, s := range Schedules(terms.Catalog, name, svc.Now().UnixMilli()) {
			c, _, err := svc.load(ctx, name, s.Image)
			if err == nil {
				err = visit(c, s)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// covering returns the versions that a contract still needs: the current one, one that it
// is due to move to, and one that it is still migrating from.
func (c Contract) covering(s maintenance.Schedule, nowMs int64) []string {
	versions := []string{c.Version.Name, s.Advance(c.period(), nowMs).Version.Name}
	if c.Migration.unfinished() {
		versions = append(versions, c.Migration.From)
	}
	return slices.DeleteFunc(versions, func(name string) bool { return name == "" })
}

// CheckCatalog refuses a catalog that keeps a contract, but drops a version that the contract covers.
func (svc *Service) CheckCatalog(ctx context.Context, name string, source []byte) error {
	present, err := svc.Terms.Refresh(ctx)
	if err != nil || len(present.Catalog.Images) == 0 {
		return err
	}
	parsed, err := svc.Terms.Parse(ctx, name, source)
	if err != nil {
		return err
	}
	next := present.Under(parsed).Catalog
	return svc.eachContract(ctx, "", func(c Contract, s maintenance.Schedule) error {
		sameImage := func(kept maintenance.Schedule) bool { return kept.Image == c.Image }
		if !slices.ContainsFunc(Schedules(next, c.Account, svc.Now().UnixMilli()), sameImage) {
			return nil
		}
		for _, version := range c.covering(s, svc.Now().UnixMilli()) {
			if _, kept := next.Images[c.Image].Versions[version]; !kept {
				return fmt.Errorf("%s: %w", name, errCovered(c, version))
			}
		}
		return nil
	})
}

func errCovered(c Contract, version string) error {
	return errs.Conflict("%s:%s can't be removed: the contract of account %q still covers it",
		c.Image,
		version,
		c.Account,
	)
}

// Forecast is a contract's price over the coming years.
type Forecast struct {
	Account  string `json:"account"`
	Image    string `json:"image"`
	Currency string `json:"currency"`
	maintenance.Forecast
}

// Forecasts projects an account's contracts, or its contract for one image. A releaseDays of 0 is the mean gap so far.
func (svc *Service) Forecasts(ctx context.Context,
	account, image string,
	years int,
	releaseDays int64,
) (forecasts []Forecast, err error) {
	span := timeline.Span{Start: svc.Now().UnixMilli(), End: svc.Now().AddDate(years, 0, 0).UnixMilli()}
	err = svc.eachContract(ctx, account, func(c Contract, s maintenance.Schedule) error {
		terms := svc.Terms.Current().Of(account)
		priced := terms.Catalog.Images[c.Image]
		if priced != nil && len(s.Releases) > 0 &&
			(image == "" || image == c.Image) {
			forecasts = append(forecasts, Forecast{
				account,
				c.Image,
				terms.Account.CurrencyAt(span.Start).Code,
				s.Forecast(priced, c.period(), span, releaseDays),
			})
		}
		return nil
	})
	if err == nil && len(forecasts) == 0 {
		err = errs.NotFound("account %q has no such contract in force, or its image has no release",
			account,
		)
	}
	return forecasts, err
}
