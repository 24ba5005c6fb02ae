package catalog

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

// Scope is the account as a whole, which is the zero Scope, or one of its clouds or users.
type Scope struct {
	By   Split
	Name string
}

// Limit is how much of a resource a subscription includes.
type Limit struct {
	// Quota applies when no entry of Schedule does.
	Quota
	Schedule []ScheduledQuota
	// Per is the period over which an amount's limit accrues.
	Per calendar.Period
	// Tolerance is the percentage by which an adaptive window's margins may spread. Default 5.
	Tolerance *big.Rat
}

// Quota is the set of limits that apply at one time: the account's total, each cloud's and each user's.
type Quota struct {
	// Total is the account's limit: as written, or else summed from the named users or clouds.
	Total         exact.Quantity
	Clouds, Users map[string]exact.Quantity
}

// ScheduledQuota is a schedule entry, with the keys that it doesn't name filled in.
type ScheduledQuota struct {
	During calendar.During
	Quota
}

// noLimit is the limit of a resource that the plan doesn't mention.
var noLimit = &Limit{Tolerance: big.NewRat(5, 1)}

func (q Quota) entries(by Split) map[string]exact.Quantity {
	if by == ByCloud {
		return q.Clouds
	}
	return q.Users
}

// For returns a scope's limit.
func (q Quota) For(scope Scope) exact.Quantity {
	if scope.By == Total {
		return q.Total
	}
	if limit, ok := q.entries(scope.By)[scope.Name]; ok {
		return limit
	}
	return q.entries(scope.By)[Wildcard]
}

// At returns the figures in force when the account's clock shows local.
func (l *Limit) At(local calendar.Local) Quota {
	for _, entry := range l.Schedule {
		if entry.During.Holds(local) {
			return entry.Quota
		}
	}
	return l.Quota
}

// Names returns the clouds or users that the limit or its schedule names, sorted.
func (l *Limit) Names(by Split) []string {
	names := map[string]bool{}
	for _, entry := range append([]ScheduledQuota{{Quota: l.Quota}}, l.Schedule...) {
		for name := range entry.entries(by) {
			names[name] = true
		}
	}
	delete(names, Wildcard)
	return sortedKeys(names)
}
