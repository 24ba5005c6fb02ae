package invoicing

import (
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// NextVisit returns when billing next has something to issue for an account by itself, given what its last closing
// left, and since when it is known. That is timeline.Forever if no cycle is left. more is false then, and also if the
// next cycle comes only after a pause: whatever comes late needs a visit of its own.
func NextVisit(account *catalog.Account, graceMs int64, last Closing, knownMs int64) (dueMs int64, more bool) {
	dueMs = timeline.Forever
	for cycle := range Uninvoiced(account.Cycles, last.Covered, max(knownMs, last.BeginMs)) {
		if dueMs == timeline.Forever {
			more = !account.Pauses.Contains(cycle.Start - 1)
		}
		dueMs = min(dueMs, cycle.End+graceMs, advanceDueMs(account, cycle, last.Advanced))
		if dueMs <= cycle.End || !account.BillsInAdvance() {
			break // no later cycle has anything sooner
		}
	}
	return dueMs, more
}
