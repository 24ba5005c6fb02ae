package store

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// quote writes a string literal. It is the only way that a user's text enters a query. It writes all but
// letters and digits as hex escapes, so that neither ClickHouse nor a driver
// can see a quote or a placeholder in it. (The drivers' own parameters escape
// less, and can't carry a list.)
func quote(value string) string {
	const hex = "0123456789ABCDEF"
	literal := append(make([]byte, 0, len(value)+8), '\'')
	for _, c := range []byte(value) {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '-' || c == '_' {
			literal = append(literal, c)
		} else {
			literal = append(literal, '\\', 'x', hex[c>>4], hex[c&15])
		}
	}
	return string(append(literal, '\''))
}

// oneOf tests a column against a list of values, which must not be empty.
func oneOf(column string, values []string) string {
	if len(values) == 1 {
		return column + " = " + quote(values[0])
	}
	literals := make([]string, len(values))
	for i, value := range values {
		literals[i] = quote(value)
	}
	return column + " IN (" + strings.Join(literals, ",") + ")"
}

func timestamp(atMs int64) string {
	return fmt.Sprintf("fromUnixTimestamp64Milli(%d, 'UTC')", min(max(atMs, 0), timeline.Forever))
}

func within(column string, span timeline.Span) string {
	return column + " >= " + timestamp(span.Start) + " AND " + column + " < " + timestamp(span.End)
}

func millis(expression string) string { return "toUnixTimestamp64Milli(" + expression + ")" }

// field returns a record's field or attribute, by the name that a catalog uses, as a String.
func field(name string) string {
	switch name {
	case "cloud", "user", "instance", "source", "work", "id", "work_closed", "backfill":
		return "CAST(" + name + " AS String)"
	}
	return "attributes[" + quote(name) + "]"
}

// countRecords skips duplicate rows, without holding every position in memory.
func countRecords(where string) string {
	return "SELECT count() FROM (SELECT 1 FROM records WHERE " + where +
		" GROUP BY account, resource, time, position) " +
		"SETTINGS optimize_aggregation_in_order = 1"
}

const indexBits = 20

// MaxIndex is the highest index that a record can have in its message.
const MaxIndex = 1<<indexBits - 1

// Position returns the place, in order of arrival, of a message's record.
func Position(sequence uint64, index int) uint64 { return sequence<<indexBits | uint64(index) }

// Sequence returns the sequence of the message that held the record at a position.
func Sequence(position uint64) uint64 { return position >> indexBits }

// Latest is a sequence after every message.
const Latest uint64 = 1<<(63-indexBits) - 1

// arrivedBy keeps the rows whose position is in a message up to a sequence.
func arrivedBy(column string, sequence uint64) string {
	return fmt.Sprintf("%s <= %d", column, Position(sequence, MaxIndex))
}

// countsBy keeps the records that had arrived by a sequence, and if a correction brought them, had been committed.
func countsBy(sequence uint64) string {
	return arrivedBy("position", sequence) + " AND " + arrivedBy("committed_at", sequence)
}

func inPartitions(partitions []int) string {
	numbers := make([]string, len(partitions))
	for i, partition := range partitions {
		numbers[i] = strconv.Itoa(partition)
	}
	return "partition IN (" + strings.Join(numbers, ",") + ")"
}
