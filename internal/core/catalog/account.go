package catalog

import (
	"maps"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Account is a subscription.
type Account struct {
	Name string
	// Cycles also holds the account's Clock and its Subscription span.
	calendar.Cycles
	Currency Currency
	// Tax is a percentage, and 0 if there is none.
	Tax *big.Rat
	// Phases cover all time, in order: the first plan and then each change.
	Phases    []Phase
	Credits   []Credit
	Contracts []Contract
	// Contributions are the account's and its users' opt-ins to the market.
	Contributions []Contribution
}

// Phase is a stretch of time under one plan.
type Phase struct {
	timeline.Span
	Plan *Plan
	// Limits are the plan's limits, overridden by the account's own.
	Limits map[string]*Limit
}

// Credit is prepaid money that invoices draw on.
type Credit struct {
	Name   string
	Amount *big.Rat
	// Currency is its account's in this file, unless CurrencyStated.
	Currency       Currency
	CurrencyStated bool
	// Valid defaults to the subscription's start and timeline.Forever.
	Valid timeline.Span
}

// Unsubscribed returns the terms of an account that the catalog doesn't cover: UTC, no limits and no billing cycles.
func Unsubscribed(name string) *Account {
	plan := &Plan{Cycle: calendar.Monthly, Fee: new(big.Rat)}
	return &Account{
		Name: name, Cycles: calendar.Cycles{Cadence: plan.Cycle}, Tax: new(big.Rat),
		Phases: []Phase{{Span: calendar.AllTime, Plan: plan}},
	}
}

// PhaseAt returns the plan and limits in force at a moment.
func (a *Account) PhaseAt(atMs int64) Phase {
	for _, phase := range a.Phases {
		if atMs < phase.End {
			return phase
		}
	}
	return a.Phases[len(a.Phases)-1]
}

// PlanAt returns the plan in force at a moment.
func (a *Account) PlanAt(atMs int64) *Plan { return a.PhaseAt(atMs).Plan }

// PhasesIn returns the phases that overlap span, cut to it.
func (a *Account) PhasesIn(span timeline.Span) []Phase {
	var phases []Phase
	for _, phase := range a.Phases {
		phase.Span = phase.Clip(span)
		if !phase.Empty() {
			phases = append(phases, phase)
		}
	}
	return phases
}

// LimitedResources returns the resources that have a limit at some time in span, sorted.
func (a *Account) LimitedResources(span timeline.Span) []string {
	limited := map[string]*Limit{}
	for _, phase := range a.PhasesIn(span) {
		maps.Copy(limited, phase.Limits)
	}
	return sortedKeys(limited)
}

// Limit returns a resource's limit, which is 0 if the phase names none. It is never nil.
func (p Phase) Limit(resource string) *Limit {
	if limit, ok := p.Limits[resource]; ok {
		return limit
	}
	return noLimit
}

// WithTotal returns a copy of the account whose total limit on a resource is total, at all hours and under every plan.
func (a *Account) WithTotal(resource string, total exact.Quantity) *Account {
	changed := *a
	changed.Phases = slices.Clone(a.Phases)
	for i, phase := range a.Phases {
		limit := *phase.Limit(resource)
		limit.Total = total
		limit.Schedule = slices.Clone(limit.Schedule)
		for j := range limit.Schedule {
			limit.Schedule[j].Total = total
		}
		changed.Phases[i].Limits = overlay(phase.Limits, map[string]*Limit{resource: &limit})
	}
	return &changed
}

// overlay returns base overridden by top. It changes neither map, and may return base itself.
func overlay[V any](base, top map[string]V) map[string]V {
	if len(top) == 0 {
		return base
	}
	merged := make(map[string]V, len(base)+len(top))
	maps.Copy(merged, base)
	maps.Copy(merged, top)
	return merged
}
