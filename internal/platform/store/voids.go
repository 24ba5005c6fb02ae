package store

import (
	"context"
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

const (
	identityColumns = "account, resource, cloud, source, id"
	insertVoids     = "INSERT INTO voids (account, resource, time, position, voided_at, correction) "
)

// inEffectBefore keeps the records that counted just before the message at a sequence.
// voids narrows the look at that table.
func inEffectBefore(sequence uint64, voids string) string {
	return countsBy(sequence-1) + " AND position NOT IN (SELECT position FROM voids WHERE " + voids +
		" AND " + arrivedBy("voided_at", sequence-1) + ")"
}

// void withdraws, as of the message at a sequence, the records in effect that meet a test.
func (s *Store) void(ctx context.Context, test, voids, correction string, sequence uint64) error {
	return s.exec(ctx, fmt.Sprintf("%sSELECT account, resource, time, position, %d, %s FROM records WHERE %s AND %s",
		insertVoids, Position(sequence, 0), quote(correction), test, inEffectBefore(sequence, voids)))
}

// AccountsOf lists the accounts that have a record which a filter picks, voided or not.
func (s *Store) AccountsOf(ctx context.Context, filter RecordFilter) ([]string, error) {
	keys, err := list[Key](ctx, s, "SELECT DISTINCT account FROM records WHERE "+filter.sql())
	accounts := make([]string, len(keys))
	for i, key := range keys {
		accounts[i] = key.Account
	}
	return accounts, err
}

// Void withdraws the records of some accounts that a filter picks and that
// counted before the message at a sequence. Doing so twice is harmless.
func (s *Store) Void(
	ctx context.Context,
	filter RecordFilter,
	accounts []string,
	correction string,
	sequence uint64,
) error {
	own := " AND " + oneOf("account", accounts)
	return s.void(ctx, filter.sql()+own, filter.keys()+own, correction, sequence)
}

// VoidDuplicates is Void for only those records that share their id with a later one in effect.
func (s *Store) VoidDuplicates(
	ctx context.Context,
	filter RecordFilter,
	accounts []string,
	correction string,
	sequence uint64,
) error {
	own := oneOf("account", accounts)
	// The other record of a pair may lie outside the filter's range.
	suspect := fmt.Sprintf("%[1]s AND (%[2]s) IN (SELECT %[2]s FROM records WHERE %[1]s AND id != '' AND %[3]s)",
		own, identityColumns, filter.sql())
	latest := "SELECT argMax(position, (greatest(position, committed_at), position)) FROM records WHERE " + suspect +
		" AND " + inEffectBefore(sequence, own) + " GROUP BY " + identityColumns
	return s.void(ctx, suspect+" AND position NOT IN ("+latest+")", own, correction, sequence)
}

// VoidedExtents lists, week by week, the extents of the records that the message at a sequence withdrew.
func (s *Store) VoidedExtents(ctx context.Context, accounts []string, sequence uint64) ([]Extent, error) {
	return s.weeklyExtents(ctx, "(SELECT *, time AS end FROM voids)",
		fmt.Sprintf("%s AND voided_at = %d", oneOf("account", accounts), Position(sequence, 0)))
}

// AllVoidedExtents lists, for each key that has withdrawn records, the one extent that covers them all.
func (s *Store) AllVoidedExtents(ctx context.Context) ([]Extent, error) {
	return list[Extent](ctx, s, "SELECT account, resource, "+millis("min(time)")+" AS first_ms, "+
		millis("max(time)")+" AS last_ms FROM voids GROUP BY account, resource")
}

// VoidResent withdraws, from the moment they arrived, the records that are copies of ones withdrawn before.
// It looks at those of some keys and a span, in the messages after one sequence and up to another.
//
// A record with an id is known as a repeat by that. Levels and counters need none, and the last one sent
// is in effect, so without this a file that was restated would come back when it is sent again.
func (s *Store) VoidResent(
	ctx context.Context,
	resource string,
	accounts []string,
	span timeline.Span,
	after, through uint64,
) error {
	const content = "account, resource, time, end, cloud, user, instance, source, quantity, work, work_closed"
	keys := Selection{Resource: resource, Accounts: accounts}.keys() + " AND " + within("time", span)
	unnamed := "SELECT " + content + ", toString(mapSort(attributes)) AS tags, position FROM records WHERE " +
		keys + " AND id = ''"
	return s.exec(ctx, fmt.Sprintf(`%[1]s
		SELECT account, resource, time, sent.position, sent.position, withdrawn.first_correction
		FROM (%[2]s AND committed_at = 0 AND NOT %[3]s AND %[4]s) AS sent
		JOIN (
			SELECT %[5]s, tags, min(voided_at) AS first_voided_at, argMin(correction, voided_at) AS first_correction
			FROM (%[2]s) AS r JOIN (SELECT position, voided_at, correction FROM voids WHERE %[6]s) AS v USING position
			GROUP BY %[5]s, tags
		) AS withdrawn USING (%[5]s, tags)
		WHERE withdrawn.first_voided_at < sent.position`,
		insertVoids, unnamed, arrivedBy("position", after), arrivedBy("position", through), content, keys))
}
