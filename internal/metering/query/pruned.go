package query

import (
	"errors"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// ErrPruned reports a question that only records which retention has dropped could answer.
var ErrPruned = errors.New("past retention")

// Pruned is where an account's records may be gone, and the config hashes of the sums that are left there.
type Pruned struct {
	timeline.Span
	ConfigHashes map[string]uint64
}

// checkNotPruned fails unless all that a query needs is still there: sums with its config
// hash if summed, and otherwise records.
func (r Records) checkNotPruned(accounts []string, query timeline.Query, summed bool) error {
	for i := 0; i < len(accounts) && r.Pruned != nil; i++ {
		pruned := r.Pruned(accounts[i])
		if pruned.Overlaps(query.Span) &&
			(!summed || pruned.ConfigHashes[query.Resource] != ConfigHash(r.Catalog, query.Resource)) {
			return fmt.Errorf("this needs records of %q from before %s, which are %w", accounts[i],
				timeline.Time(pruned.End).Format(time.RFC3339), ErrPruned)
		}
	}
	return nil
}
