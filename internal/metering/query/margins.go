package query

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// RollingMs is the length of time that rolling margins cover.
const RollingMs = 15 * timeline.Minute

// Margins compares an account's recent use of a resource with its limits.
type Margins struct {
	Account  string    `json:"account"`
	Resource string    `json:"resource"`
	Time     time.Time `json:"time"`
	// Start and End bound the last 15 minutes of steps, the present one included.
	Start time.Time `json:"start"`
	End   time.Time `json:"end"`
	// Unit is that of a level or an amount. A level's usage is in Unit-hours.
	Unit string `json:"unit"`
	Figures
	Clouds []NamedFigures `json:"clouds"`
	Users  []NamedFigures `json:"users"`
	// Omitted counts the clouds and users that an event had no room for. Those with the lowest margins go first.
	Omitted int `json:"omitted,omitempty"`
}

// FitTo leaves out clouds and users until the margins take no more than some bytes of JSON.
func (m *Margins) FitTo(bytes int) error {
	// However a name is escaped, this many always fit, which spares nearly every event the measuring.
	if (len(m.Clouds)+len(m.Users)+2)*(6*usage.MaxNameBytes+512) < bytes {
		return nil
	}
	for {
		encoded, err := json.Marshal(m)
		if err != nil {
			return fmt.Errorf("encode the margins: %w", err)
		}
		longest := &m.Users
		if len(m.Clouds) > len(m.Users) {
			longest = &m.Clouds
		}
		if len(encoded) <= bytes || len(*longest) == 0 {
			return nil
		}
		// A list that must be cut is cut short, so that one account's events don't crowd the others' out.
		const mostKept = 1000
		kept := min(len(*longest)/2, mostKept)
		m.Omitted += len(*longest) - kept
		*longest = highestMargins(*longest, kept)
	}
}

// highestMargins returns some of a list, in order of name.
func highestMargins(all []NamedFigures, count int) []NamedFigures {
	margins := make(map[string]*big.Rat, len(all))
	for _, figures := range all {
		margins[figures.Name] = exact.ReadShown(figures.Margin)
	}
	slices.SortStableFunc(all, func(a, b NamedFigures) int { return margins[b.Name].Cmp(margins[a.Name]) })
	highest := all[:count]
	slices.SortFunc(highest, func(a, b NamedFigures) int { return strings.Compare(a.Name, b.Name) })
	return highest
}

// Figures is the usage, allowance and margin of an account, a cloud or a user, as decimals.
type Figures struct {
	Usage     string `json:"usage"`
	Allowance string `json:"allowance"`
	Margin    string `json:"margin"`
	// Level and Limit are a level's present value and limit.
	Level string `json:"level,omitempty"`
	Limit string `json:"limit,omitempty"`
}

// NamedFigures is the Figures of a cloud or a user.
type NamedFigures struct {
	Name string `json:"name"`
	Figures
}

// RollingMargins returns the margins of each account that has an entry in levels, sorted by account.
// For a level resource an entry holds the account's present levels, and for any other it is empty.
func RollingMargins(
	ctx context.Context,
	view View,
	current *terms.Snapshot,
	resource *catalog.Resource,
	levels map[string][]aggregate.Part,
	nowMs int64,
) ([]Margins, error) {
	endMs := timeline.Ceil(nowMs+1, current.Catalog.StepMs)
	span := timeline.Span{Start: endMs - RollingMs, End: endMs}
	accounts := slices.Sorted(maps.Keys(levels))
	used, err := view.StepTotals(ctx, resource.Name, accounts, span)
	if err != nil {
		return nil, fmt.Errorf("read the recent usage of %q: %w", resource.Name, err)
	}
	all := make([]Margins, len(accounts))
	for i, account := range accounts {
		recent := recentUsage{current.Of(account), resource, span, nowMs, used[account], levels[account]}
		all[i] = Margins{
			Account:  account,
			Resource: resource.Name,
			Time:     timeline.Time(nowMs),
			Start:    timeline.Time(span.Start),
			End:      timeline.Time(span.End),
			Unit:     resource.Unit,
			Figures:  recent.split(catalog.Total)[0].Figures,
			Clouds:   recent.split(catalog.ByCloud),
			Users:    recent.split(catalog.ByUser),
		}
	}
	return all, nil
}

// recentUsage is one account's use of one resource over the rolling span.
type recentUsage struct {
	terms        margin.Terms
	resource     *catalog.Resource
	span         timeline.Span
	nowMs        int64
	used, levels []aggregate.Part
}

// split gives the figures of each scope that the limit names or that has usage.
func (r recentUsage) split(by catalog.Split) []NamedFigures {
	used := aggregate.ByScope(r.used, by)
	levels := aggregate.ByScope(r.levels, by)
	names := []string{""}
	if by != catalog.Total {
		limited := r.terms.Account.PhaseAt(r.nowMs).Limit(r.resource.Name).Names(by)
		names = slices.Concat(limited, slices.Collect(maps.Keys(used)), slices.Collect(maps.Keys(levels)))
		slices.Sort(names)
		names = slices.Compact(names)
	}
	all := make([]NamedFigures, len(names))
	for i, name := range names {
		scope := catalog.Scope{By: by, Name: name}
		usage := used[name].Over(r.resource.Scale())
		allowance := r.terms.Allowed(r.resource, scope, r.span)
		figures := Figures{
			Usage:     exact.Shown(usage),
			Allowance: exact.Shown(allowance),
			Margin:    exact.Shown(new(big.Rat).Sub(usage, allowance)),
		}
		if r.resource.Kind == catalog.Level {
			figures.Level = levels[name].Decimal(exact.QuantityPlaces)
			figures.Limit = r.terms.LimitAt(r.resource, scope, r.nowMs).String()
		}
		all[i] = NamedFigures{name, figures}
	}
	return all
}

// MarginsAt returns an account's rolling margins for each resource that has a limit or recent usage.
func (r *Reader) MarginsAt(ctx context.Context, account string, nowMs int64) ([]Margins, error) {
	view, err := r.Read(ctx, account)
	if err != nil {
		return nil, err
	}
	current := r.terms.Current()
	names, err := r.Resources(ctx, current.Of(account), timeline.Span{Start: nowMs - RollingMs, End: nowMs + 1})
	if err != nil {
		return nil, err
	}
	all := []Margins{}
	for _, name := range names {
		resource := current.Catalog.Resources[name]
		levels := map[string][]aggregate.Part{account: nil}
		if resource.Kind == catalog.Level {
			// A level's integral over one millisecond is the level.
			totals, err := view.Totals(ctx, name, []string{account}, timeline.Span{Start: nowMs, End: nowMs + 1})
			if err != nil {
				return nil, fmt.Errorf("read the present level of %q: %w", name, err)
			}
			levels[account] = totals[account]
		}
		margins, err := RollingMargins(ctx, view.Under(current.Catalog), current, resource, levels, nowMs)
		if err != nil {
			return nil, err
		}
		all = append(all, margins...)
	}
	return all, nil
}
