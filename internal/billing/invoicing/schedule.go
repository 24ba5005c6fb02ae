package invoicing

import (
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// NextVisit returns when billing next has something to issue for an account by itself, given what its last closing
// left, and since when it is known. It returns timeline.Forever and false if no cycle is left.
func NextVisit(account *catalog.Account, graceMs int64, last Closing, knownMs int64) (dueMs int64, more bool) {
	cycle, more := NextCycle(account.Cycles, last.Covered, max(knownMs, last.BeginMs))
	if !more {
		return timeline.Forever, false
	}
	return cycle.End + graceMs, true
}
