package store

import (
	"context"
	"fmt"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Thinning picks a part of some records in a way that keeps together those that are compared with each other.
type Thinning struct {
	// OneIn, if over 1, keeps one in so many series, or with ByTime, one in so many times.
	OneIn  uint64
	ByTime bool
	// Limit then keeps the latest so many records.
	Limit uint64
}

// SampleRecords returns some of the records in effect that a filter picks, the latest first.
func (s *Store) SampleRecords(ctx context.Context, filter RecordFilter, thin Thinning) ([]StoredRecord, error) {
	where := filter.inEffect()
	if thin.OneIn > 1 {
		by := seriesColumns
		if thin.ByTime {
			by = "time"
		}
		where += fmt.Sprintf(" AND cityHash64(%s) %% %d = 0", by, thin.OneIn)
	}
	return s.storedRecords(ctx, fmt.Sprintf("SELECT %s FROM records WHERE %s "+
		"ORDER BY account DESC, resource DESC, time DESC, position DESC LIMIT 1 BY position LIMIT %d",
		recordColumns, where, thin.Limit))
}

// maxSimilar bounds the answer of FindSimilar.
const maxSimilar = 50_000

// FindSimilar returns the records in effect that have the account, resource and time of one of some others, and its
// quantity or, if it has one, its instance. The latter come first, since a fleet's machines may all cost the same.
func (s *Store) FindSimilar(ctx context.Context, like []usage.Record) ([]StoredRecord, error) {
	if len(like) == 0 {
		return nil, nil
	}
	var span timeline.Span
	var keys, quantities, instances []string
	for i := range like {
		r := &like[i]
		span = span.Hull(timeline.Span{Start: r.TimeMs, End: r.TimeMs + 1})
		key := quote(r.Account) + "," + quote(r.Resource)
		keys = append(keys, "("+key+")")
		quantities = append(quantities, fmt.Sprintf("(%s,%d,%s)", key, r.TimeMs, quote(r.Quantity)))
		instances = append(instances, fmt.Sprintf("(%s,%d,%s)", key, r.TimeMs, quote(r.Instance)))
	}
	return s.storedRecords(ctx, fmt.Sprintf(`SELECT %[1]s FROM records WHERE %[2]s AND (
			(account, resource, %[3]s, toString(quantity)) IN (%[4]s)
			OR instance != '' AND (account, resource, %[3]s, instance) IN (%[5]s)
		) AND position NOT IN (SELECT position FROM voids WHERE %[2]s)
		ORDER BY (account, resource, %[3]s, instance) IN (%[5]s) DESC LIMIT %[6]d`,
		recordColumns, "(account, resource) IN ("+strings.Join(keys, ",")+") AND "+within("time", span),
		millis("time"), strings.Join(quantities, ","), strings.Join(instances, ","), maxSimilar))
}
