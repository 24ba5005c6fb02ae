package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/batch"
)

// This file has what billing asks about an account before it rates. The workers of a batch share one query.

// Change is a day, in UTC, on which some of an account's step sums were written.
type Change struct {
	Account string `ch:"account"`
	DayMs   int64  `ch:"day_ms"`
	// Version is the highest of those blocks' versions.
	Version uint64 `ch:"latest"`
}

// FirstChanges lists each account that has blocks of a version after a sequence, with the first such day.
func (s *Store) FirstChanges(ctx context.Context, after uint64) ([]Change, error) {
	return list[Change](ctx, s, fmt.Sprintf("SELECT account, %s AS day_ms, max(version) AS latest FROM sums "+
		"WHERE version > %d GROUP BY account", dayOf("min(start)"), after))
}

func dayOf(expression string) string {
	return fmt.Sprintf("intDiv(%s, %d) * %[2]d", millis(expression), timeline.Day)
}

// bounds is one account's part of a query about several.
type bounds struct {
	account  string
	beforeMs int64
	sequence uint64
}

// Changes lists the days in a span on which an account has blocks of a version after a sequence.
// The span must start with a day.
func (s *Store) Changes(ctx context.Context, account string, span timeline.Span, after uint64) ([]Change, error) {
	changes, err := batch.Do(ctx, "changes", bounds{account, span.End, after}, s.changes)
	return slices.DeleteFunc(changes, func(change Change) bool { return change.DayMs < span.Start }), err
}

func (s *Store) changes(ctx context.Context, asked []bounds) ([][]Change, error) {
	oldest := slices.MinFunc(asked, func(a, b bounds) int { return cmp.Compare(a.sequence, b.sequence) })
	found, err := list[Change](ctx, s, fmt.Sprintf("SELECT account, %s AS day_ms, max(version) AS latest FROM sums "+
		"WHERE %s AND version > %d AND version > %s GROUP BY account, day_ms ORDER BY day_ms",
		dayOf("start"), eachBefore(asked, "start"), oldest.sequence,
		byAccount(asked, func(b bounds) int64 { return int64(b.sequence) })))
	own := map[string][]Change{}
	for _, change := range found {
		own[change.Account] = append(own[change.Account], change)
	}
	changes := make([][]Change, len(asked))
	for i, b := range asked {
		changes[i] = own[b.account]
	}
	return changes, err
}

// FirstRecord returns the time of an account's first record that is dated before a
// moment and is in effect at a sequence, or timeline.Forever if there is none.
func (s *Store) FirstRecord(ctx context.Context, account string, beforeMs int64, through uint64) (int64, error) {
	return batch.Do(ctx, "first record", bounds{account, beforeMs, through}, s.firstRecords)
}

func (s *Store) firstRecords(ctx context.Context, asked []bounds) ([]int64, error) {
	last := byAccount(asked, func(b bounds) int64 { return int64(Position(b.sequence, MaxIndex)) })
	found, err := list[AccountTime](ctx, s, fmt.Sprintf("SELECT account, %s AS ms FROM records "+
		"WHERE %s AND greatest(position, committed_at) <= %s "+
		"AND position NOT IN (SELECT position FROM voids WHERE %[2]s AND voided_at <= %[3]s) GROUP BY account",
		millis("min(time)"), eachBefore(asked, "time"), last))
	own := map[string]int64{}
	for _, first := range found {
		own[first.Account] = first.Ms
	}
	times := slices.Repeat([]int64{timeline.Forever}, len(asked))
	for i, b := range asked {
		if firstMs, has := own[b.account]; has {
			times[i] = firstMs
		}
	}
	return times, err
}

// eachBefore keeps the rows of some accounts whose time in a column is before their own bound.
func eachBefore(asked []bounds, column string) string {
	accounts := make([]string, len(asked))
	var latestMs int64
	for i, b := range asked {
		accounts[i] = b.account
		latestMs = max(latestMs, b.beforeMs)
	}
	// The common bound is the one that ClickHouse can skip partitions by.
	return oneOf("account", accounts) + " AND " + column + " < " + timestamp(latestMs) + " AND " +
		millis(column) + " < " + byAccount(asked, func(b bounds) int64 { return b.beforeMs })
}

// byAccount returns an expression for a number that depends on the row's account.
func byAccount(asked []bounds, number func(bounds) int64) string {
	accounts := make([]string, len(asked))
	numbers := make([]string, len(asked))
	for i, b := range asked {
		accounts[i] = quote(b.account)
		numbers[i] = strconv.FormatInt(number(b), 10)
	}
	if slices.Min(numbers) == slices.Max(numbers) {
		return numbers[0]
	}
	return fmt.Sprintf("transform(toString(account), [%s], CAST([%s], 'Array(Int64)'), toInt64(0))",
		strings.Join(accounts, ","), strings.Join(numbers, ","))
}
