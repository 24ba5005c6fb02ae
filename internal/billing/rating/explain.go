package rating

import (
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// ErrNoSuchLine reports that a cycle's invoice has no line with the key asked for.
var ErrNoSuchLine = errors.New("the invoice has no such line")

// Explanation is why a line is what it is. In each of its lists that isn't
// empty, the amounts sum to the line's.
type Explanation struct {
	Line Line `json:"line"`
	// Note says in words how the line is worked out.
	Note    string            `json:"note"`
	Periods []ExplainedPeriod `json:"periods"`
	Clouds  []Portion         `json:"clouds"`
	Users   []Portion         `json:"users"`
	// Records selects the records behind a charge's line, and is nil for other lines.
	Records *timeline.Query `json:"-"`
}

// ExplainedPeriod is a period that adds to a line. Neighbouring periods of one step are joined.
type ExplainedPeriod struct {
	Start time.Time `json:"start"`
	End   time.Time `json:"end"`
	// Usage, Limit and Margin are totals over a charge's kept steps, or counts
	// for measure: unique. Limit is 0 for bill: usage, which takes nothing off.
	Usage  string `json:"usage,omitempty"`
	Limit  string `json:"limit,omitempty"`
	Margin string `json:"margin,omitempty"`
	// Base and Conditions are a rule's: the cost it takes a percentage of, and the margins it tested.
	Base       string         `json:"base,omitempty"`
	Conditions []TestedMargin `json:"conditions,omitempty"`
	Quantity   string         `json:"quantity"`
	// Price is the mean cost of a unit of Quantity.
	Price string `json:"price"`
	// Cost is to 9 places, and Amount in whole minor units.
	Cost   string      `json:"cost"`
	Amount exact.Money `json:"amount"`
	// Rules names the rules that held and took a percentage of this period's cost.
	Rules []string `json:"rules,omitempty"`
}

// TestedMargin is a level's mean margin, or an amount's summed one.
type TestedMargin struct {
	Resource string `json:"resource"`
	Margin   string `json:"margin"`
}

// Portion is one cloud's or user's part of a line.
type Portion struct {
	Name string `json:"name"`
	// Usage is over the periods listed.
	Usage    string      `json:"usage"`
	Quantity string      `json:"quantity"`
	Amount   exact.Money `json:"amount"`
	// Share is the percentage of the line's cost.
	Share string `json:"share"`
}

// Explain rates a cycle as Rate does, and breaks down the line that has key.
func Explain(
	terms margin.Terms,
	cycle calendar.Cycle,
	source timeline.Source,
	options Options,
	key Key,
) (Explanation, error) {
	b, err := rate(terms, cycle, source, options)
	if err != nil {
		return Explanation{}, err
	}
	index := slices.IndexFunc(b.invoice.Lines, func(line Line) bool { return line.Key() == key })
	if index < 0 {
		return Explanation{}, fmt.Errorf("%s line %q: %w", key.Kind, key.Name, ErrNoSuchLine)
	}
	from := b.origins[index]
	e := Explanation{
		Line:    b.invoice.Lines[index],
		Note:    from.note,
		Periods: []ExplainedPeriod{},
		Clouds:  []Portion{},
		Users:   []Portion{},
	}
	if from.rule != nil {
		from.rule.explain(&e)
	} else if from.charge != nil {
		err = from.charge.explain(&e)
	}
	return e, err
}

// entry is a period, or a run of them, that adds to a line.
type entry struct {
	slot
	priced
	rules []string
}

// entries returns the periods behind the charge's billed line, or its credit.
func (sc *scopedCharge) entries(kind Kind) []entry {
	var entries []entry
	for s := range sc.slots() {
		if sc.linear() && !sc.adds(kind, sc.net(s).Sign()) {
			continue
		}
		figure, credited := sc.pricePeriod(s)
		if kind == CreditLine {
			figure = credited
		}
		if !figure.isZero() {
			entries = append(entries, entry{slot: slot{s.Span, slices.Clone(s.kept)}, priced: figure})
		}
	}
	return entries
}

func (sc *scopedCharge) adds(kind Kind, sign int) bool {
	return sign != 0 && (sc.charge.Bill == catalog.Usage || (sign < 0) == (kind == CreditLine))
}

func (sc *scopedCharge) explain(e *Explanation) (err error) {
	c := sc.charge
	entries := sc.entries(e.Line.Kind)
	e.Note = fmt.Sprintf("The %s of %s, priced by period: %s.", e.Line.Kind, c.Resource.Name, c.Period)
	e.Records = &timeline.Query{Resource: c.Resource.Name, Span: sc.kept.hull(), Where: slices.Clone(c.Where)}
	for i, field := range scopeFields(c) {
		e.Records.Where = append(e.Records.Where, timeline.Condition{Field: field, Values: []string{sc.values[i]}})
	}
	e.Clouds, err = sc.portions(entries, catalog.ByCloud, e.Line.Kind)
	if err != nil {
		return err
	}
	e.Users, err = sc.portions(entries, catalog.ByUser, e.Line.Kind)
	if err != nil {
		return err
	}
	amounts := allocator{places: sc.part.currency.Places}
	for _, entry := range sc.join(entries) {
		period := explained(entry, &amounts)
		balance := sc.balance(entry.slot)
		period.Usage = exact.Shown(balance.Usage)
		period.Limit = exact.Shown(balance.Allowance)
		period.Margin = exact.Shown(balance.Margin)
		e.Periods = append(e.Periods, period)
	}
	return nil
}

// join notes each entry's rules, and merges touching single steps that have the same.
func (sc *scopedCharge) join(entries []entry) []entry {
	var joined []entry
	stepwise := sc.charge.Period.IsStep(sc.gauge.StepMs) && sc.charge.Measure == catalog.Sum
	for _, next := range entries {
		for _, r := range sc.part.rules {
			if next.cost.Sign() > 0 && slices.Contains(r.rule.Of, sc.charge.Name) &&
				r.steps.contains(sc.firstMs(next.slot)) {
				next.rules = append(next.rules, r.rule.Name)
			}
		}
		if n := len(joined) - 1; stepwise && n >= 0 && joined[n].End == next.Start &&
			slices.Equal(joined[n].rules, next.rules) {
			joined[n].End = next.End
			joined[n].kept[0].End = next.End
			joined[n].add(next.priced)
		} else {
			joined = append(joined, next)
		}
	}
	return joined
}

func (sc *scopedCharge) balance(s slot) margin.Balance {
	b := sc.gauge.Balance(s.kept...)
	included := sc.included
	if sc.charge.Measure == catalog.Unique {
		b.Usage.SetInt64(sc.unique(s))
	} else if sc.charge.Period.IsStep(sc.gauge.StepMs) {
		included = included.Mul(s.Length() / sc.gauge.StepMs)
	}
	b.Allowance.Add(b.Allowance, included.Over(quantityScale))
	b.Margin.Sub(b.Usage, b.Allowance)
	return b
}

func explained(e entry, amounts *allocator) ExplainedPeriod {
	return ExplainedPeriod{
		Start: timeline.Time(e.Start), End: timeline.Time(e.End),
		Quantity: exact.Shown(e.quantity), Price: exact.Shown(ratio(e.cost, e.quantity)),
		Cost: exact.Shown(e.cost), Amount: amounts.money(e.cost), Rules: e.rules,
	}
}

// ratio returns a/b, or 0 if b is.
func ratio(a, b *big.Rat) *big.Rat {
	if b.Sign() == 0 {
		return new(big.Rat)
	}
	return new(big.Rat).Quo(a, b)
}

func (sc *scopedCharge) portions(entries []entry, by catalog.Split, kind Kind) ([]Portion, error) {
	a, err := sc.attribution(by)
	if err != nil {
		return nil, err
	}
	sums := make([]priced, len(a.names))
	total := nothing()
	for i := range sums {
		sums[i] = nothing()
	}
	var kept spans
	for _, entry := range entries {
		for i, part := range a.divide(entry.slot, entry.priced, kind) {
			sums[i].add(part)
		}
		total.add(entry.priced)
		kept = append(kept, entry.kept...)
	}
	amounts := allocator{places: sc.part.currency.Places}
	quantities := allocator{places: exact.ShownPlaces}
	shares := allocator{places: 4}
	portions := make([]Portion, len(sums))
	for i, sum := range sums {
		portions[i] = Portion{
			Name:     a.names[i],
			Usage:    exact.Shown(a.gauges[i].usage(kept).Over(sc.charge.Resource.Scale())),
			Quantity: exact.Shown(quantities.next(sum.quantity)),
			Amount:   amounts.money(sum.cost),
			Share:    exact.Shown(shares.next(times(ratio(sum.cost, total.cost), big.NewRat(100, 1)))),
		}
	}
	return portions, nil
}

func (r *appliedRule) explain(e *Explanation) {
	rule := r.rule
	e.Note = fmt.Sprintf("In each period (%s) where the rule held: %s%% of %v, plus %s.",
		rule.Period, exact.Shown(rule.Percent), rule.Of, exact.Shown(rule.Fee))
	amounts := allocator{places: r.part.currency.Places}
	for _, a := range r.applied {
		period := explained(entry{slot: a.slot, priced: priced{one(), a.cost}}, &amounts)
		period.Base = exact.Shown(a.base)
		for _, g := range r.gauges {
			margin := g.units(g.margin(a.kept), g.divisor(a.kept.length()))
			period.Conditions = append(period.Conditions, TestedMargin{g.Resource.Name, exact.Shown(margin)})
		}
		e.Periods = append(e.Periods, period)
	}
}
