package catalog

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// Market configures the resale of unused capacity. Commission and premiums are percentages.
type Market struct {
	// LookBackMs is how much history an estimate reads. Default 2d.
	LookBackMs int64
	// HorizonMs is how far ahead capacity is offered. Default 12h.
	HorizonMs int64
	// IntervalMs is the length of a public offer. If it is 0, offers follow the contributors' common period.
	IntervalMs int64
	// Broker is the account that is credited the commission. If it is empty, no invoice shows that.
	Broker string
	// OfferLifetimeMs is how long an offer stays open. Default 15m.
	OfferLifetimeMs int64
	// Commission is the broker's part of what a buyer pays. Default 10.
	Commission *big.Rat
	Premiums   []Premium
	// Failover is the broker's own capacity, by resource, for when no contributor can step in.
	Failover map[string]Pool
}

// Premium raises the price of a bundle that meets all its conditions.
type Premium struct {
	Percent *big.Rat
	// MinLengthMs and MinQuantity are 0, and Resources empty, where they don't apply.
	MinLengthMs int64
	MinQuantity exact.Quantity
	// Resources must all be in the bundle.
	Resources []string
}

// Pool is capacity that backs leases.
type Pool struct {
	Quantity exact.Quantity
	// Account is credited for what the pool delivers. Empty means the broker.
	Account string
}

// Contribution is an opt-in to lend spare capacity of a level.
type Contribution struct {
	Resource string
	// User is empty for the account as a whole.
	User string
	// Share is the percentage of the estimated headroom that is offered. Default 50.
	Share *big.Rat
	// Floor is the lowest price per unit-hour. Default 0.
	Floor *big.Rat
	// Rate is the asking price per unit-hour, or nil for what the account itself pays.
	Rate *big.Rat
	// Reserve keeps the capacity for failover.
	Reserve bool
	// PeriodMs is the unit of time in which capacity is lent and paid, in whole steps. Default 1h.
	PeriodMs int64
}
