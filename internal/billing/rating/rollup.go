package rating

import (
	"fmt"
	"maps"
	"math/big"
	"slices"
	"sort"
	"time"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// MaxRollupRows bounds one roll-up.
const MaxRollupRows = 200_000

// ErrTooManyRows reports a roll-up of more than MaxRollupRows.
var ErrTooManyRows = fmt.Errorf(
	"the roll-up has more than %d rows; use a longer period or a shorter range",
	MaxRollupRows,
)

// RollupQuery asks for margins period by period.
type RollupQuery struct {
	Resources []string
	// Span is widened to whole steps. It cuts the first and last periods.
	Span   timeline.Span
	Period calendar.Period
	By     catalog.Split
	// ThroughMs is as in Options, so that steps still to come earn no credit.
	ThroughMs int64
}

// Rollup is margins and what they cost.
//
// An offset cost is what the plan's overage charges bill, less their credits,
// with each of a charge's periods placed at its first kept step. Over a whole
// cycle the costs therefore sum to those invoice lines, before rounding.
// Where the account's currency changes, only the cycles in the last one have costs.
type Rollup struct {
	Account    string           `json:"account"`
	Currency   string           `json:"currency"`
	Period     string           `json:"period"`
	By         catalog.Split    `json:"by"`
	Resources  []ResourceRollup `json:"resources"`
	OffsetCost string           `json:"offset_cost"`
}

// ResourceRollup is one resource's rows, in order of time and then scope, with the account's totals.
type ResourceRollup struct {
	Resource string `json:"resource"`
	Unit     string `json:"unit"`
	Figures
	Rows []RollupRow `json:"rows"`
}

// RollupRow is one period of the account, or of one cloud or user.
type RollupRow struct {
	Start time.Time `json:"start"`
	End   time.Time `json:"end"`
	Scope string    `json:"scope"`
	Figures
}

// Figures are a stretch's totals, to 9 places.
type Figures struct {
	Usage      string `json:"usage"`
	Allowance  string `json:"allowance"`
	Margin     string `json:"margin"`
	OffsetCost string `json:"offset_cost"`
}

func figures(b margin.Balance, cost *big.Rat) Figures {
	return Figures{exact.Shown(b.Usage), exact.Shown(b.Allowance), exact.Shown(b.Margin), exact.Shown(cost)}
}

// RollUp answers a RollupQuery.
func RollUp(terms margin.Terms, source timeline.Source, q RollupQuery) (Rollup, error) {
	q.Span = q.Span.Widen(terms.Catalog.StepMs)
	r := roller{terms: terms, source: timeline.Cached(source), query: q}
	r.currency = terms.Account.CurrencyAt(q.Span.End - 1)
	for period := range q.Period.Cut(terms.Account.Cycles, q.Span) {
		r.periods = append(r.periods, period)
		if len(r.periods) > MaxRollupRows {
			return Rollup{}, ErrTooManyRows
		}
	}
	rollup := Rollup{
		Account: terms.Account.Name, Currency: r.currency.Code,
		Period: q.Period.String(), By: q.By, Resources: []ResourceRollup{},
	}
	overall := new(big.Rat)
	for _, name := range q.Resources {
		resource, err := terms.Catalog.Resource(name)
		if err != nil {
			return Rollup{}, err
		}
		rolled, cost, err := r.roll(resource)
		if err != nil {
			return Rollup{}, err
		}
		rollup.Resources = append(rollup.Resources, rolled)
		overall.Add(overall, cost)
	}
	rollup.OffsetCost = exact.Shown(overall)
	return rollup, nil
}

type roller struct {
	terms    margin.Terms
	source   timeline.Source
	query    RollupQuery
	currency catalog.Currency
	periods  []timeline.Span
	rows     int
}

// offsets holds costs by scope and then by index of period.
type offsets map[string]map[int]*big.Rat

func (o offsets) add(scope string, period int, cost *big.Rat) {
	if cost.Sign() == 0 {
		return
	}
	if o[scope] == nil {
		o[scope] = map[int]*big.Rat{}
	}
	o[scope][period] = new(big.Rat).Add(o.at(scope, period), cost)
}

func (o offsets) at(scope string, period int) *big.Rat {
	if cost := o[scope][period]; cost != nil {
		return cost
	}
	return new(big.Rat)
}

func (r *roller) roll(resource *catalog.Resource) (ResourceRollup, *big.Rat, error) {
	q := r.query
	usage, err := r.usage(resource)
	if err != nil {
		return ResourceRollup{}, nil, err
	}
	costs, err := r.offsets(resource)
	if err != nil {
		return ResourceRollup{}, nil, err
	}
	for name := range costs {
		usage[name] = usage[name].Plus(nil) // A cost gets a row even with no usage in the range.
	}
	r.rows += len(usage) * len(r.periods)
	if r.rows > MaxRollupRows {
		return ResourceRollup{}, nil, ErrTooManyRows
	}
	rolled := ResourceRollup{
		Resource: resource.Name,
		Unit:     resource.UsageUnit(),
		Rows:     make([]RollupRow, len(usage)*len(r.periods)),
	}
	total := new(big.Rat)
	all := []timeline.Group{}
	for column, name := range slices.Sorted(maps.Keys(usage)) {
		gauge := r.terms.Gauge(resource, catalog.Scope{By: q.By, Name: name}, q.Span, usage[name])
		for i, period := range r.periods {
			cost := costs.at(name, i)
			total.Add(total, cost)
			rolled.Rows[i*len(usage)+column] = RollupRow{
				timeline.Time(period.Start), timeline.Time(period.End), name, figures(gauge.Balance(period), cost),
			}
		}
		all = append(all, timeline.Group{Steps: usage[name]})
	}
	rolled.Figures = figures(r.terms.Balance(resource, catalog.Scope{}, q.Span, timeline.Total(all)), total)
	return rolled, total, nil
}

func (r *roller) usage(resource *catalog.Resource) (map[string]timeline.Steps, error) {
	query := timeline.Query{Resource: resource.Name, Span: r.query.Span}
	if r.query.By == catalog.Total {
		groups, err := r.source(query)
		return map[string]timeline.Steps{"": timeline.Total(groups)}, err
	}
	query.By = []string{string(r.query.By)}
	groups, err := r.source(query)
	usage := map[string]timeline.Steps{}
	for _, phase := range r.terms.Account.PhasesIn(query.Span) {
		for _, name := range phase.Limit(resource.Name).Names(r.query.By) {
			usage[name] = nil
		}
	}
	for _, group := range groups {
		usage[group.Values[0]] = group.Steps
	}
	return usage, err
}

func (r *roller) offsets(resource *catalog.Resource) (offsets, error) {
	costs := offsets{}
	for _, cycle := range r.terms.Account.Overlapping(r.query.Span) {
		if r.terms.Account.CurrencyAt(cycle.Start) != r.currency {
			continue
		}
		for _, p := range newWorkings(r.terms, cycle, r.source, r.query.ThroughMs).parts() {
			for _, charge := range p.phase.Plan.Charges {
				if charge.Resource != resource || charge.Bill != catalog.Overage {
					continue
				}
				if err := r.addCharge(costs, p, charge); err != nil {
					return nil, fmt.Errorf("charge %q: %w", charge.Name, err)
				}
			}
		}
	}
	return costs, nil
}

func (r *roller) addCharge(costs offsets, p *part, charge *catalog.Charge) error {
	charges, err := p.scopedCharges(charge)
	if err != nil {
		return err
	}
	for _, sc := range charges {
		var shares *attribution
		if r.query.By != catalog.Total {
			shares, err = sc.attribution(r.query.By)
			if err != nil {
				return err
			}
		}
		for s := range sc.slots() {
			if r.query.Span.Contains(s.firstMs()) {
				r.addPeriod(costs, sc, s, shares)
			}
		}
	}
	return nil
}

func (r *roller) addPeriod(costs offsets, sc *scopedCharge, s slot, shares *attribution) {
	kind := OverageLine
	figure, _ := sc.pricePeriod(s)
	if figure.isZero() {
		_, figure = sc.crediting().pricePeriod(s)
		kind = CreditLine
	}
	period := sort.Search(len(r.periods), func(i int) bool { return r.periods[i].End > s.firstMs() })
	if shares == nil || figure.isZero() {
		costs.add("", period, figure.cost)
		return
	}
	for i, part := range shares.divide(s, figure, kind) {
		costs.add(shares.names[i], period, part.cost)
	}
}
