package images

import (
	"context"
	"maps"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// Report is what each version earned over a range, under the present catalog and before tax.
type Report struct {
	From     time.Time  `json:"from"`
	To       time.Time  `json:"to"`
	Versions []Earnings `json:"versions"`
}

// Earnings compares a version's revenue with its maintenance cost.
type Earnings struct {
	Image   string `json:"image"`
	Version string `json:"version"`
	// Latest is the version that savings are worked out for.
	Latest   string   `json:"latest"`
	Accounts []Runner `json:"accounts"`
	// Earned has an entry for each currency.
	Earned []Money `json:"earned"`
	// Cost is the stated maintenance cost of the part of the range since the release.
	Cost exact.Money `json:"cost,omitzero"`
	// BreakEven is the factor by which its price would have to be multiplied to earn Cost. It
	// is set only if all earnings are in one currency.
	BreakEven string `json:"break_even,omitempty"`
}

// Money is an amount in a currency.
type Money struct {
	Amount   exact.Money `json:"amount"`
	Currency string      `json:"currency"`
}

// Runner is an account that ran a version.
type Runner struct {
	Account  string      `json:"account"`
	Usage    string      `json:"usage" doc:"The unit-hours billed"`
	Currency string      `json:"currency"`
	Paid     exact.Money `json:"paid"`
	Saving   exact.Money `json:"saving" doc:"What the same usage would have cost less on the latest version"`
}

// NewReport covers one image, or with no name, all.
func (svc *Service) NewReport(ctx context.Context, asked string, span timeline.Span) (report Report, err error) {
	views, err := svc.Usage.WaitAll(ctx)
	if err != nil {
		return report, err
	}
	c := svc.Terms.Current().Catalog
	list, err := names(c, asked)
	if err != nil {
		return report, err
	}
	all, err := svc.Usage.Accounts(ctx)
	if err != nil {
		return report, err
	}
	span = timeline.Span{
		Start: timeline.Floor(span.Start, c.StepMs),
		End:   timeline.Floor(min(span.End, svc.Now().UnixMilli()), c.StepMs),
	}
	renewed := allLatest(c, svc.Now().UnixMilli())
	runners := map[string][]Runner{}
	for _, name := range all {
		source := timeline.Cached(views[svc.Bus.Partition(name)].Under(c).Source(ctx, name))
		if err := addRunners(runners, margin.NewTerms(c, name), renewed, span, source); err != nil {
			return report, err
		}
	}
	report = Report{From: timeline.Time(span.Start), To: timeline.Time(span.End), Versions: []Earnings{}}
	for _, name := range list {
		for _, version := range c.Images[name].Releases() {
			e := Earnings{
				Image:    name,
				Version:  version.Name,
				Latest:   latest(c.Images[name], svc.Now().UnixMilli()).Name,
				Accounts: append([]Runner{}, runners[name+":"+version.Name]...),
			}
			e.sum(version, span)
			report.Versions = append(report.Versions, e)
		}
	}
	return report, nil
}

func latest(image *catalog.Image, nowMs int64) (newest catalog.Version) {
	for i, version := range image.Releases() {
		if i == 0 || version.ReleasedMs <= nowMs {
			newest = version
		}
	}
	return newest
}

// allLatest returns a catalog in which every version is priced as its image's latest.
func allLatest(c *catalog.Catalog, nowMs int64) *catalog.Catalog {
	renewed := c.WithVersions()
	for _, image := range renewed.Images {
		newest := latest(image, nowMs)
		image.Versions = maps.Clone(image.Versions)
		for name := range image.Versions {
			image.Versions[name] = newest
		}
	}
	return renewed
}

// imagesOnly returns an account whose plans have nothing but their image charges.
func imagesOnly(account *catalog.Account) *catalog.Account {
	bare := *account
	bare.Taxes = nil
	bare.Discounts = nil
	bare.Phases = slices.Clone(account.Phases)
	for i, phase := range bare.Phases {
		charges := slices.DeleteFunc(slices.Clone(phase.Plan.Charges), func(c *catalog.Charge) bool {
			return !c.ByImage
		})
		bare.Phases[i].Plan = &catalog.Plan{
			Name: phase.Plan.Name, Currency: phase.Plan.Currency, Fee: new(big.Rat), Charges: charges,
		}
	}
	return &bare
}

// addRunners rates an account's image charges, and adds the account to runners under each IMAGE:VERSION that it used.
func addRunners(
	runners map[string][]Runner, terms margin.Terms, renewed *catalog.Catalog, span timeline.Span,
	source timeline.Source,
) error {
	type sums struct{ usage, paid, otherwise big.Rat }
	terms.Account = imagesOnly(terms.Account)
	type key struct {
		scope    string
		currency catalog.Currency
	}
	scopes := map[key]*sums{}
	var keys []key
	for _, cycle := range terms.Account.Overlapping(span) {
		cycle.Span = terms.Account.Trim(cycle.Clip(span))
		for _, c := range []*catalog.Catalog{terms.Catalog, renewed} {
			invoice, err := rating.Rate(margin.Terms{Catalog: c, Account: terms.Account}, cycle, source,
				rating.Options{})
			if err != nil {
				return err
			}
			for _, line := range invoice.Lines {
				k := key{line.Scope, terms.Account.CurrencyAt(cycle.Start)}
				if scopes[k] == nil {
					scopes[k] = &sums{}
					keys = append(keys, k)
				}
				s := scopes[k]
				if c == renewed {
					s.otherwise.Add(&s.otherwise, line.Amount.Rat())
				} else {
					s.usage.Add(&s.usage, exact.ReadShown(line.Quantity))
					s.paid.Add(&s.paid, line.Amount.Rat())
				}
			}
		}
	}
	for _, k := range keys {
		s := scopes[k]
		currency := k.currency
		runners[k.scope] = append(runners[k.scope], Runner{
			Account:  terms.Account.Name,
			Usage:    exact.Shown(&s.usage),
			Currency: currency.Code,
			Paid:     exact.NewMoney(&s.paid, currency.Places),
			Saving:   exact.NewMoney(new(big.Rat).Sub(&s.paid, &s.otherwise), currency.Places),
		})
	}
	return nil
}

func (e *Earnings) sum(version catalog.Version, span timeline.Span) {
	const costPlaces, scalePlaces = 2, 4
	e.Earned = []Money{}
	for _, runner := range e.Accounts {
		if i := slices.IndexFunc(e.Earned, func(m Money) bool { return m.Currency == runner.Currency }); i >= 0 {
			e.Earned[i].Amount = e.Earned[i].Amount.Add(runner.Paid)
		} else {
			e.Earned = append(e.Earned, Money{runner.Paid, runner.Currency})
		}
	}
	if version.MaintenanceCost == nil {
		return
	}
	kept := span.Clip(timeline.Span{Start: version.ReleasedMs, End: timeline.Forever})
	cost := new(big.Rat).Mul(version.MaintenanceCost, big.NewRat(kept.Length(), 30*timeline.Day))
	e.Cost = exact.NewMoney(cost, costPlaces)
	if len(e.Earned) == 1 {
		if earned := e.Earned[0].Amount.Rat(); earned.Sign() > 0 {
			e.BreakEven = exact.Shown(exact.Round(cost.Quo(cost, earned), scalePlaces))
		}
	}
}
