package invoicing

import (
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// NextVisit returns when billing next has something to issue for an account by itself, given what its last closing
// left, and since when it is known. It returns timeline.Forever and false if no cycle is left.
func NextVisit(account *catalog.Account, graceMs int64, last Closing, knownMs int64) (dueMs int64, more bool) {
	dueMs = timeline.Forever
	for cycle := range Uninvoiced(account.Cycles, last.Covered, max(knownMs, last.BeginMs)) {
		more = true
		dueMs = min(dueMs, cycle.End+graceMs, advanceDueMs(account, cycle, last.Advanced))
		if dueMs <= cycle.End || !account.BillsInAdvance() {
			break // no later cycle has anything sooner
		}
	}
	return dueMs, more
}
