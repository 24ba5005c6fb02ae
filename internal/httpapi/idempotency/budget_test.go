package idempotency

import (
	"testing"
	"time"
)

func TestATokenInDebtWaitsAndOthersDoNot(t *testing.T) {
	b := newBudget(2400)
	now := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	spender := holder{1}
	b.spend(spender, now, 2000)
	if !b.allows(spender, now) {
		t.Error("refused with 400 bytes left")
	}
	b.spend(spender, now, 900)
	if b.allows(spender, now.Add(4*time.Hour)) || !b.allows(spender, now.Add(6*time.Hour)) {
		t.Error("a debt of 500 bytes is not paid off after 5 hours")
	}
	if !b.allows(holder{2}, now) {
		t.Error("another token is refused")
	}
}
