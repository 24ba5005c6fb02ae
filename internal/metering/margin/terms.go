// Package margin compares usage with limits. A margin is usage minus allowance, so a positive one is over the limit.
package margin

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Terms is what an account's margins and invoices depend on, apart from its usage.
type Terms struct {
	Catalog *catalog.Catalog
	Account *catalog.Account
	Shifts  []Shift
}

// Shift is a lease's temporary change to an account's total limit. A limit never goes below 0.
type Shift struct {
	Resource string
	// User, if set, is a user whose own limit changes by the same amount.
	User string
	// Span starts and ends on step boundaries.
	Span  timeline.Span
	Delta exact.Quantity
	// Lent marks capacity that the account has lent. No overage is billed for it.
	Lent bool
}

// Unlent returns the terms as they would be if the account had lent nothing.
func (t Terms) Unlent() Terms {
	t.Shifts = slices.DeleteFunc(slices.Clone(t.Shifts), func(s Shift) bool { return s.Lent })
	return t
}

// NewTerms returns an account's terms. One that the catalog doesn't cover gets catalog.Unsubscribed.
func NewTerms(c *catalog.Catalog, name string, shifts ...Shift) Terms {
	account, ok := c.Account(name)
	if !ok {
		account = catalog.Unsubscribed(name)
	}
	return Terms{Catalog: c, Account: account, Shifts: shifts}
}

func (s Shift) moves(resource *catalog.Resource, scope catalog.Scope) bool {
	return s.Resource == resource.Name &&
		(scope.By == catalog.Total || scope.By == catalog.ByUser && s.User != "" && s.User == scope.Name)
}

// LimitAt returns a scope's limit at a moment: a level, or an amount per the limit's period.
func (t Terms) LimitAt(resource *catalog.Resource, scope catalog.Scope, atMs int64) exact.Quantity {
	limit := t.Account.PhaseAt(atMs).Limit(resource.Name).At(t.Account.Clock.Local(atMs)).For(scope).Int()
	for _, shift := range t.Shifts {
		if shift.moves(resource, scope) && shift.Span.Contains(atMs) {
			limit = limit.Add(shift.Delta.Int())
		}
	}
	if limit.Sign() < 0 {
		return exact.Quantity{}
	}
	return exact.Quantity{Low: limit[0], High: limit[1]}
}

// Fingerprint hashes the configuration that a resource's windows depend on, including its shifts.
// When it changes, stored windows must be recomputed. Prices and other accounts do not affect it.
func (t Terms) Fingerprint(resource *catalog.Resource) string {
	a := t.Account
	text := fmt.Appendln(nil, t.Catalog.StepMs, resource.Kind, resource.HoldMs, a.Clock, a.Cadence, a.Anchor,
		a.Subscription)
	for _, restart := range a.Restarts {
		text = fmt.Appendln(text, "restart", restart.Anchor, restart.Cadence)
	}
	if resource.Formula != nil {
		text = fmt.Appendf(text, "%q\n", resource.Formula)
		for _, input := range resource.Formula.Resources() {
			text = fmt.Appendln(text, t.Catalog.Resources[input].HoldMs)
		}
	}
	for _, phase := range a.Phases {
		limit := phase.Limit(resource.Name)
		text = fmt.Appendln(text, "phase", phase.Span, limit.Total, limit.Per, limit.Tolerance)
		for _, entry := range limit.Schedule {
			text = fmt.Appendln(text, "schedule", entry.During, entry.Total)
		}
	}
	for _, shift := range t.Shifts {
		if shift.Resource == resource.Name {
			text = fmt.Appendln(text, "shift", shift.Span, shift.Delta)
		}
	}
	sum := sha256.Sum256(text)
	return fmt.Sprintf("%x", sum[:16])
}
