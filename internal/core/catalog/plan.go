package catalog

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Plan is a contract that accounts subscribe to.
type Plan struct {
	Name string
	// Title is what invoices call the plan's fee. It may be empty, as may a charge's and a rule's.
	Title    string
	Currency Currency
	Cycle    calendar.Cadence
	// Fee is per cycle, and 0 if there is none.
	Fee       *big.Rat
	FeeTiming FeeTiming
	// Minimum is per cycle, and nil if there is none: a total may then be negative.
	Minimum       *big.Rat
	Limits        map[string]*Limit
	Charges       []*Charge
	Rules         []*Rule
	Alerts        []*Alert
	BillingAlerts []BillingAlert
	// PaymentTerms is in days: the plan's own, or else the catalog's.
	PaymentTerms int
}

// FeeTiming says when a cycle's fee is billed.
type FeeTiming string

// A fee is billed when its cycle has ended, or when it starts.
const (
	InArrears FeeTiming = "arrears"
	InAdvance FeeTiming = "advance"
)

// BillsInAdvance reports whether the plan has a fee that is billed when a cycle starts.
func (p *Plan) BillsInAdvance() bool { return p.FeeTiming == InAdvance && p.Fee.Sign() != 0 }

// Currency is an ISO 4217 code and the decimal places of its minor unit.
type Currency struct {
	Code   string
	Places int
}

// Split says whether something applies to each cloud, each user, or the account as a whole.
type Split string

// The splits. Those that aren't empty are also field names in a timeline.Query.
const (
	Total   Split = ""
	ByCloud Split = "cloud"
	ByUser  Split = "user"
)

// Basis is what a charge bills.
type Basis string

// A charge bills all usage, or only each period's positive margin.
const (
	Usage   Basis = "usage"
	Overage Basis = "overage"
)

// Measure is how a period's steps become one quantity.
type Measure string

// The measures. A peak is the 100th percentile.
const (
	Sum        Measure = "total"
	Percentile Measure = "percentile"
	Unique     Measure = "unique"
)

// TierMode is how tiers apply.
type TierMode string

// Graduated prices each slice; Volume prices everything at the tier reached.
const (
	Graduated TierMode = "graduated"
	Volume    TierMode = "volume"
)

// Timing says which steps a charge or rule applies to, and how it groups them into periods.
type Timing struct {
	Period calendar.Period
	During calendar.During
	Dates  calendar.Range
}

// Charge prices one resource, period by period.
type Charge struct {
	Name     string
	Title    string
	Resource *Resource
	Bill     Basis
	Timing
	By    Split
	Where []timeline.Condition
	// Limit, unless nil, replaces the plan's.
	Limit *exact.Quantity

	Measure Measure
	// Percent and Sample go with Percentile, and Field with Unique.
	Percent *big.Rat
	Sample  calendar.Period
	Field   string

	// Exactly one of Price, Tiers and ByImage is set.
	Price   *big.Rat
	Tiers   []Tier
	ByImage bool
	Mode    TierMode
	// Package and Credit may be nil.
	Package *big.Rat
	Credit  *big.Rat
}

// Tier is a price up to and including a quantity. The last tier's UpTo is nil.
type Tier struct{ UpTo, Price *big.Rat }

// Rule adds a cost in each period where all its conditions hold.
type Rule struct {
	Name  string
	Title string
	Timing
	When []Condition
	// Percent and Fee are 0 if absent. Either may be negative, for a discount.
	Percent, Fee *big.Rat
	// Of names charges and earlier rules.
	Of    []string
	Group string
}

// Condition bounds a resource's margin. Above is exclusive, UpTo inclusive, and either may be nil.
type Condition struct {
	Resource    *Resource
	Above, UpTo *exact.Quantity
}

// Action is what a firing alert asks of the account's agents.
type Action string

// The actions.
const (
	NoAction Action = ""
	Throttle Action = "throttle"
	Rollover Action = "rollover"
)

// Alert watches live usage against the limit.
type Alert struct {
	Name     string
	Resource *Resource
	// Above and Clear are percentages of the limit.
	Above, Clear *big.Rat
	ForMs        int64
	By           Split
	// WindowMs is the length of the trailing window, in whole steps. It is 0 if WindowCycle is
	// set, or if the alert evaluates a level's present value.
	WindowMs    int64
	WindowCycle bool
	Action      Action
}
