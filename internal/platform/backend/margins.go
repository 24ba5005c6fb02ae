package backend

import (
	"context"
	"maps"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/query"
)

// RollingMs is the length of the stretch that rolling margins cover.
const RollingMs = 15 * timeline.Minute

// Margins is how an account's use of a resource stands against its limits.
type Margins struct {
	Account  string    `json:"account"`
	Resource string    `json:"resource"`
	Time     time.Time `json:"time"`
	// Start and End bound the last 15 minutes of steps, the present one included.
	Start time.Time `json:"start"`
	End   time.Time `json:"end"`
	// Unit is that of a level or an amount. A level's usage is in Unit-hours.
	Unit string `json:"unit"`
	Standing
	Clouds []NamedStanding `json:"clouds"`
	Users  []NamedStanding `json:"users"`
}

// Standing is one scope's figures, as decimals.
type Standing struct {
	Usage     string `json:"usage"`
	Allowance string `json:"allowance"`
	Margin    string `json:"margin"`
	// Level and Limit are a level's present value and limit.
	Level string `json:"level,omitempty"`
	Limit string `json:"limit,omitempty"`
}

// NamedStanding is the Standing of a cloud or a user.
type NamedStanding struct {
	Name string `json:"name"`
	Standing
}

// RollMargins returns the margins, by name, of each account that has an entry
// in levels, which holds the present levels of a level resource.
func RollMargins(
	ctx context.Context,
	view query.View,
	terms *Terms,
	resource *catalog.Resource,
	levels map[string][]aggregate.Part,
	nowMs int64,
) ([]Margins, error) {
	endMs := timeline.Ceil(nowMs+1, terms.Catalog.StepMs)
	span := timeline.Span{Start: endMs - RollingMs, End: endMs}
	accounts := slices.Sorted(maps.Keys(levels))
	used, err := view.StepTotals(ctx, resource.Name, accounts, span)
	if err != nil {
		return nil, err
	}
	all := make([]Margins, len(accounts))
	for i, account := range accounts {
		r := roller{terms.Of(account), resource, span, nowMs, used[account], levels[account]}
		all[i] = Margins{
			Account:  account,
			Resource: resource.Name,
			Time:     timeline.Time(nowMs),
			Start:    timeline.Time(span.Start),
			End:      timeline.Time(span.End),
			Unit:     resource.Unit,
			Standing: r.split(catalog.Total)[0].Standing,
			Clouds:   r.split(catalog.ByCloud),
			Users:    r.split(catalog.ByUser),
		}
	}
	return all, nil
}

type roller struct {
	terms        margin.Terms
	resource     *catalog.Resource
	span         timeline.Span
	nowMs        int64
	used, levels []aggregate.Part
}

// split covers the scopes that the limit names, and those with usage.
func (r roller) split(by catalog.Split) []NamedStanding {
	used := aggregate.ByScope(r.used, by)
	levels := aggregate.ByScope(r.levels, by)
	names := []string{""}
	if by != catalog.Total {
		names = slices.Concat(
			r.terms.Account.PhaseAt(r.nowMs).Limit(r.resource.Name).Names(by),
			slices.Collect(maps.Keys(used)),
			slices.Collect(maps.Keys(levels)),
		)
		slices.Sort(names)
		names = slices.Compact(names)
	}
	standings := make([]NamedStanding, len(names))
	for i, name := range names {
		scope := catalog.Scope{By: by, Name: name}
		usage := used[name].Over(r.resource.Scale())
		allowance := r.terms.Allowed(r.resource, scope, r.span)
		standings[i] = NamedStanding{
			name,
			Standing{
				Usage:     exact.Shown(usage),
				Allowance: exact.Shown(allowance),
				Margin:    exact.Shown(new(big.Rat).Sub(usage, allowance)),
			},
		}
		if r.resource.Kind == catalog.Level {
			standings[i].Level = levels[name].Decimal(exact.QuantityPlaces)
			standings[i].Limit = r.terms.LimitAt(r.resource, scope, r.nowMs).String()
		}
	}
	return standings
}

// MarginsNow returns an account's margins for each resource that has a limit or recent usage.
func (b *Backend) MarginsNow(ctx context.Context, account string) ([]Margins, error) {
	view, err := b.Read(ctx, account)
	if err != nil {
		return nil, err
	}
	terms := b.Terms()
	nowMs := b.NowMs()
	names, err := b.Resources(ctx, terms.Of(account), timeline.Span{Start: nowMs - RollingMs, End: nowMs + 1})
	all := []Margins{}
	for i := 0; i < len(names) && err == nil; i++ {
		resource := terms.Catalog.Resources[names[i]]
		levels := map[string][]aggregate.Part{}
		if resource.Kind == catalog.Level {
			// A level's integral over one millisecond is the level.
			levels, err = view.Totals(
				ctx,
				resource.Name,
				[]string{account},
				timeline.Span{Start: nowMs, End: nowMs + 1},
			)
			if err != nil {
				return nil, err
			}
		}
		var rolled []Margins
		rolled, err = RollMargins(
			ctx,
			view.Under(terms.Catalog),
			terms,
			resource,
			map[string][]aggregate.Part{account: levels[account]},
			nowMs,
		)
		all = append(all, rolled...)
	}
	return all, err
}

// Resources returns, sorted, the catalog's resources on which an account has a limit, or step sums, in a span.
func (b *Backend) Resources(ctx context.Context, terms margin.Terms, span timeline.Span) ([]string, error) {
	keys, err := b.Store.Keys(ctx, span.Widen(aggregate.BlockMs), terms.Account.Name)
	names := terms.Account.LimitedResources(span)
	for _, key := range keys {
		if terms.Catalog.Resources[key.Resource] != nil {
			names = append(names, key.Resource)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), err
}

// Accounts returns, sorted, the accounts that the catalog names or that have step sums.
func (b *Backend) Accounts(ctx context.Context) ([]string, error) {
	keys, err := b.Store.Keys(ctx, timeline.Always)
	names := slices.Clone(b.Terms().Catalog.AccountNames())
	for _, key := range keys {
		names = append(names, key.Account)
	}
	slices.Sort(names)
	return slices.Compact(names), err
}
