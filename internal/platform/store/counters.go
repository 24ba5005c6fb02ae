package store

import (
	"context"
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
)

// This file finds the readings of a counter that lie outside a scan, and that its rises depend on or change.

// The parts of a record's usage.Stream, as text that is empty if it has none.
var (
	streamStart   = streamPart(1)
	streamReplica = streamPart(3)
	streamColumns = seriesColumns + ", " + streamReplica + ", " + streamStart
)

func streamPart(group int) string {
	return fmt.Sprintf("regexpExtract(source, %s, %d)", quote(usage.StreamPattern), group)
}

// streams lists the streams of the records that pass a test, if they meet a condition, which may name their replica.
func streams(where, having string) string {
	return fmt.Sprintf("SELECT %s, %s AS replica FROM records WHERE %s GROUP BY %s HAVING %s",
		seriesColumns, streamReplica, where, streamColumns, having)
}

// relatedTo keeps the records that were billed or sent under a name that any of some streams were.
func relatedTo(streams string) string {
	names := "SELECT account, cloud, user, arrayJoin(if(replica = '', [instance], [instance, replica])) " +
		"FROM (" + streams + ")"
	return fmt.Sprintf("((%s) IN (%s) OR %s != '' AND (account, cloud, user, %[3]s) IN (%[2]s))",
		seriesColumns, names, streamReplica)
}

// ReadBefore visits the readings from before the selection that those at or after atMs may be compared with. They are
// needed only by a stream that has no early enough reading in the selection.
func (s *Store) ReadBefore(ctx context.Context, selection Selection, atMs int64, visit RowVisitor) error {
	selected := selection.inEffectIn(selection.Span)
	// Whether a replica has just seen a restart matters to the others.
	late := streams(selected,
		fmt.Sprintf("min(time) >= if(replica = '', %s, %s)", timestamp(atMs), timestamp(atMs-aggregate.SkewMs)))
	// There is nearly always none, and this costs far less than the search.
	found, err := s.hasRows(ctx, late)
	if !found {
		return err
	}
	// A series can have any number of past starts. Of those that are over, only the latest reading matters.
	start := fmt.Sprintf("if(%s IN (SELECT DISTINCT %[1]s FROM records WHERE %s), %[1]s, '')", streamStart, selected)
	groups := fmt.Sprintf("%s GROUP BY %s, %s, %s = '', %s",
		relatedTo(late), seriesColumns, streamReplica, streamStart, start)
	return s.lastOfEach(ctx, selection, timeline.Span{End: selection.Span.Start}, groups, visit)
}

// ReadAfter returns the blocks after the selection whose rises may have changed with the selected records that
// arrived, or were voided, after a sequence: that of each related stream's next reading, and for a replica,
// that of the other replicas' readings which follow it closely.
func (s *Store) ReadAfter(ctx context.Context, selection Selection, since uint64) ([]AccountTime, error) {
	changed := fmt.Sprintf("%s AND (NOT (%s) OR %s)",
		selection.in(selection.Span), countsBy(since), selection.voidedIn(selection.Span))
	later := selection.inEffectIn(timeline.Span{Start: selection.Span.End, End: timeline.Forever})
	found, err := s.hasRows(ctx, "SELECT 1 FROM records WHERE "+later)
	if !found {
		return nil, err
	}
	next := fmt.Sprintf("SELECT account, %s AS next_ms, %s != '' AS replicated "+
		"FROM records WHERE %s AND %s GROUP BY %s",
		millis("min(time)"), streamReplica, later, relatedTo(streams(changed, "true")), streamColumns)
	return list[AccountTime](ctx, s, fmt.Sprintf(
		"SELECT DISTINCT account, intDiv(next_ms + arrayJoin([0, replicated * %d]), %d) * %[2]d AS ms FROM (%s)",
		aggregate.SkewMs, aggregate.BlockMs, next))
}

func (s *Store) hasRows(ctx context.Context, query string) (bool, error) {
	count, err := s.count(ctx, "SELECT count() FROM ("+query+" LIMIT 1)")
	return count > 0, err
}
