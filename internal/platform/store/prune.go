package store

import (
	"context"
	"fmt"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Exclusions is, by account, a span to leave out of a count.
type Exclusions map[string]timeline.Span

func (e Exclusions) outside(column string) string {
	if len(e) == 0 {
		return "true"
	}
	var accounts, starts, ends []string
	for account, span := range e {
		accounts = append(accounts, quote(account))
		starts = append(starts, fmt.Sprint(span.Start))
		ends = append(ends, fmt.Sprint(span.End))
	}
	bound := func(values []string) string {
		return fmt.Sprintf("transform(CAST(account AS String), [%s], CAST([%s] AS Array(Int64)), toInt64(0))",
			strings.Join(accounts, ","), strings.Join(values, ","))
	}
	return fmt.Sprintf("NOT (%s >= %s AND %[1]s < %[3]s)", millis(column), bound(starts), bound(ends))
}

// Deletion says which of an account's records retention may delete.
type Deletion struct {
	Account string
	Span    timeline.Span
	// SeriesResources are the levels and counters, of which the last record of each series is kept.
	SeriesResources []string
	// Unbilled holds, by resource, the time in which its records were never billed, and so are kept.
	Unbilled map[string]timeline.Set
}

// Prune deletes records, and returns how many. Besides what the Deletion excepts, it keeps those that later usage
// depends on: any that closes a unit of work, and all from the start of a unit that is not closed inside the span.
func (s *Store) Prune(ctx context.Context, deletion Deletion) (uint64, error) {
	own := "account = " + quote(deletion.Account)
	span := deletion.Span
	unfinished, err := list[AccountTime](ctx, s, fmt.Sprintf(`SELECT account, %s AS ms FROM work_records
		WHERE %s AND position NOT IN (SELECT position FROM voids WHERE %[2]s)
		AND work NOT IN (SELECT work FROM work_units FINAL WHERE %[2]s AND state != 'open' AND closed < %[3]s)
		GROUP BY account`, millis("min(time)"), own, timestamp(span.End)))
	if err != nil {
		return 0, err
	}
	for _, first := range unfinished {
		span.End = min(span.End, first.Ms)
	}
	own += " AND " + within("time", span)
	deletable := own + " AND NOT work_closed"
	for resource, spans := range deletion.Unbilled {
		for _, kept := range spans {
			deletable += " AND NOT (resource = " + quote(resource) + " AND " + within("time", kept) + ")"
		}
	}
	if len(deletion.SeriesResources) > 0 {
		// The list is fixed first, so that the deletion reads no table that it is changing.
		last, err := list[struct {
			Position uint64 `ch:"last"`
		}](ctx, s, fmt.Sprintf(`SELECT argMax(position, (time, position)) AS last FROM records
			WHERE %s AND %s AND position NOT IN (SELECT position FROM voids WHERE %[1]s) GROUP BY resource, %[3]s`,
			own, oneOf("resource", deletion.SeriesResources), seriesColumns))
		if err != nil {
			return 0, err
		}
		kept := []byte("0")
		for _, row := range last {
			kept = fmt.Appendf(kept, ",%d", row.Position)
		}
		deletable += " AND position NOT IN (" + string(kept) + ")"
	}
	count, err := s.count(ctx, countRecords(deletable))
	if count == 0 {
		return 0, err
	}
	// A lightweight delete hides the rows at once, and merges free their space.
	return count, s.exec(ctx, "DELETE FROM records WHERE "+deletable)
}
