package usage

import (
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func TestCheck(t *testing.T) {
	c, err := catalog.Parse("catalog.yaml", []byte(`
resources:
  memory: {kind: level, unit: GB}
  calls: {kind: amount, unit: call}
  jobs: {kind: work, unit: CU, formula: calls}
plans: {p: {currency: USD}}
accounts: {acme: {plan: p, start: 2026-03-01}}`))
	if err != nil {
		t.Fatal(err)
	}
	const now = 1772442000000
	for want, change := range map[string]func(*Record){
		"0.000000000001":        func(r *Record) { r.Quantity, r.Unit = "0.0005", "B" },
		"-2":                    func(r *Record) { r.Resource, r.Quantity, r.ID = "calls", "-2", "1" },
		"1":                     func(r *Record) { r.TimeMs += timeline.Hour },
		"over an hour ahead":    func(r *Record) { r.TimeMs += timeline.Hour + 1 },
		"outside the years":     func(r *Record) { r.TimeMs = -1 },
		"is before time":        func(r *Record) { r.EndMs = now - 1 },
		"is negative":           func(r *Record) { r.Quantity = "-1" },
		"below 1e18":            func(r *Record) { r.Quantity = "1e18" },
		"furlong":               func(r *Record) { r.Unit = "furlong" },
		"id is missing":         func(r *Record) { r.Resource = "calls" },
		"takes no records":      func(r *Record) { r.Resource = "jobs" },
		"account is missing":    func(r *Record) { r.Account = "" },
		"not valid UTF-8":       func(r *Record) { r.User = "\xff" },
		"instance is longer":    func(r *Record) { r.Instance = strings.Repeat("x", MaxNameBytes+1) },
		"but work is missing":   func(r *Record) { r.WorkClosed = true },
		"more than 256 attribu": func(r *Record) { r.Attributes = make([]Attribute, MaxAttributes+1) },
	} {
		record := Record{TimeMs: now, Account: "acme", Resource: "memory", Quantity: "1"}
		change(&record)
		value, err := (&Checker{Catalog: c, NowMs: now}).Check(&record)
		if isValue := !strings.ContainsAny(want, "aeiou"); isValue && (err != nil || value.String() != want) ||
			!isValue && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("want %q, got %v and error %v", want, value, err)
		}
	}
}
