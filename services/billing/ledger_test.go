package billing_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
)

// This file holds helpers for the tests that follow a history to its totals.

// later is after every subscription in these tests has ended, so that all its cycles are history.
const later = "2026-12-01"

func perCall(account string) string {
	return `
resources: {calls: {kind: amount}}
plans: {p: {currency: USD, charges: [{name: calls, resource: calls, price: 1}]}}
accounts: {` + account + `}`
}

func holding(hold string) string {
	return `
resources: {vcpu: {kind: level, hold: ` + hold + `}}
plans: {p: {currency: USD, limits: {vcpu: {total: 1}}, charges: [{name: vcpu, resource: vcpu, price: 1}]}}
accounts: {acme: {plan: p, start: 2026-03-01, end: 2026-04-01}}`
}

func record(account, resource, when, quantity, id string) usage.Record {
	return usage.Record{TimeMs: at(when).UnixMilli(), Account: account, Resource: resource, Quantity: quantity, ID: id}
}

func level(account, when, quantity string) usage.Record {
	return record(account, "vcpu", when, quantity, "")
}

func through(when string) invoicing.CloseOptions {
	return invoicing.CloseOptions{Through: func(calendar.Clock) (int64, error) { return at(when).UnixMilli(), nil }}
}

func (w *world) void(account, id string) {
	target := corrections.Target{Account: account, IDs: []string{id}}
	correction := corrections.Correction{Kind: corrections.Void, Reason: "a test", Target: target}
	must(w.Corrections.Correct(w.t.Context(), correction, nil))
}

// sums adds up all an account's documents, by currency.
func (w *world) sums(account string) string {
	totals := map[string]exact.Money{}
	dues := map[string]exact.Money{}
	for _, invoice := range w.book(account).Invoices {
		totals[invoice.Currency] = totals[invoice.Currency].Add(invoice.Total)
		dues[invoice.Currency] = dues[invoice.Currency].Add(invoice.Due)
	}
	var parts []string
	for _, code := range slices.Sorted(maps.Keys(totals)) {
		parts = append(parts, fmt.Sprintf("%s %s, due %s", code, totals[code], dues[code]))
	}
	return strings.Join(parts, "; ")
}

func (w *world) expectSums(account, want string) {
	w.t.Helper()
	if got := w.sums(account); got != want {
		w.t.Errorf("%s has %s, want %s", account, got, want)
	}
}

// expectCredit checks what is left of each of an account's credits.
func (w *world) expectCredit(account string, want ...string) {
	w.t.Helper()
	var got []string
	for _, credit := range must(w.Invoicing.Credits(w.t.Context(), account)) {
		got = append(got, credit.Currency+" "+credit.Left.String())
	}
	if !slices.Equal(got, want) {
		w.t.Errorf("%s has the credit %q left, want %q", account, got, want)
	}
}

// prune moves the clock past the shortest retention, and prunes an account.
func (w *world) prune(account string) invoicing.Pruning {
	w.SetClock(w.Now().Add(36 * 24 * time.Hour))
	return must(w.Invoicing.Prune(w.t.Context(), account, 35*timeline.Day))
}
