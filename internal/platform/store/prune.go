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
		return fmt.Sprintf(
			"transform(CAST(account AS String), [%s], CAST([%s] AS Array(Int64)), toInt64(0))",
			strings.Join(accounts, ","),
			strings.Join(values, ","),
		)
	}
	return fmt.Sprintf("NOT (%s >= %s AND %[1]s < %[3]s)", millis(column), bound(starts), bound(ends))
}

// Prune deletes an account's records in a span, but for those that later usage
// depends on: the last of each series of some resources, those that close a
// unit of work, and all from the start of a unit that is not closed inside the span.
// It returns how many it deleted.
func (s *Store) Prune(
	ctx context.Context,
	account string,
	span timeline.Span,
	seriesResources []string,
) (uint64, error) {
	own := "account = " + quote(account)
	unfinished, err := list[AccountTime](
		ctx,
		s,
		fmt.Sprintf(`SELECT account, %s AS ms FROM work_records WHERE %s AND time >= %s AND work NOT IN
		(SELECT work FROM work_units FINAL WHERE %[2]s AND state != 'open' AND closed < %[4]s) GROUP BY account`,
			millis("min(time)"), own, timestamp(span.Start), timestamp(span.End)),
	)
	if err != nil {
		return 0, err
	}
	for _, first := range unfinished {
		span.End = min(span.End, first.Ms)
	}
	own += " AND " + within("time", span)
	deletable := own + " AND NOT work_closed"
	if len(seriesResources) > 0 {
		// The list is fixed first, so that the deletion reads no table that it is changing.
		last, err := list[struct {
			Position uint64 `ch:"last"`
		}](ctx, s, fmt.Sprintf("SELECT argMax(position, (time, position)) AS last FROM records WHERE %s AND %s AND position NOT IN (SELECT position FROM voids WHERE %[1]s) GROUP BY resource, %[3]s",
			own, oneOf("resource", seriesResources), seriesColumns))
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
