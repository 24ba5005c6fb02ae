package store

import (
	"context"
	"fmt"
	"strings"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
)

// Selection picks the records of one resource, as they were at a point in the stream.
type Selection struct {
	Resource string
	Accounts []string
	Span     timeline.Span
	// Through is the sequence of the last message that counts.
	Through uint64
	// Fields are read into each row's Fields.
	Fields []string
}

// RowVisitor takes a row, which is only valid during the call.
type RowVisitor func(account string, row *aggregate.Row) error

const seriesColumns = "account, cloud, user, instance"

func (s Selection) keys() string {
	return oneOf("account", s.Accounts) + " AND resource = " + quote(s.Resource)
}

// in keeps the selection's records of another span.
func (s Selection) in(span timeline.Span) string {
	return s.keys() + " AND " + within("time", span) + " AND " + countsBy(s.Through)
}

func (s Selection) voidedIn(span timeline.Span) string {
	return "position IN (SELECT position FROM voids WHERE " + s.keys() + " AND " + within("time", span) +
		" AND " + arrivedBy("voided_at", s.Through) + ")"
}

func (s Selection) inEffectIn(span timeline.Span) string {
	return s.in(span) + " AND NOT " + s.voidedIn(span)
}

// Scan visits the selected records by account, time and position, voided ones too.
func (s *Store) Scan(ctx context.Context, selection Selection, visit RowVisitor) error {
	return s.rows(ctx, selection, selection.voidedIn(selection.Span),
		selection.in(selection.Span)+" ORDER BY account, resource, time, position", visit)
}

// HeldInto visits the last record before the selection of each series in
// which some record from before it has an end after atMs.
func (s *Store) HeldInto(ctx context.Context, selection Selection, atMs int64, visit RowVisitor) error {
	// Most deployments have no such record, and this asks only the index on end.
	held := selection.in(timeline.Span{End: selection.Span.Start}) + " AND end > " + timestamp(atMs)
	earliest, err := list[struct {
		Ms int64 `ch:"ms"`
	}](ctx, s, "SELECT "+millis("min(time)")+" AS ms FROM records WHERE "+held+" HAVING count() > 0")
	if len(earliest) == 0 {
		return err
	}
	before := timeline.Span{Start: earliest[0].Ms, End: selection.Span.Start}
	ofSeries := "(" + seriesColumns + ") IN (SELECT " + seriesColumns + " FROM records WHERE " + held + ")"
	return s.lastOfEach(ctx, selection, before, ofSeries+" GROUP BY "+seriesColumns, visit)
}

// lastOfEach visits, by time, the last record in a span of each group. groups is a test and then a GROUP BY.
func (s *Store) lastOfEach(
	ctx context.Context,
	selection Selection,
	span timeline.Span,
	groups string,
	visit RowVisitor,
) error {
	// Grouping keeps one row a series in memory, where a sort would keep all of history.
	last := "SELECT argMax(position, (time, position)) FROM records WHERE " + selection.inEffectIn(span) +
		" AND " + groups
	return s.rows(ctx, selection, "0", selection.in(span)+" AND position IN ("+last+") ORDER BY time, position", visit)
}

func (s *Store) rows(ctx context.Context, selection Selection, voided, tail string, visit RowVisitor) error {
	var (
		account, cloud, user = newDictionaryReader(), newDictionaryReader(), newDictionaryReader()
		time, end            timeColumn
		position             proto.ColUInt64
		quantity             quantityColumn
		instance             stringColumn
		source               = newDictionaryReader()
		void                 proto.ColUInt8
		fields               = make([]stringColumn, len(selection.Fields))
	)
	columns := []proto.ColResult{account, &time, &end, &position, &quantity, cloud, user, &instance, source, &void}
	var sql strings.Builder
	sql.WriteString("SELECT account, time, end, position, quantity, cloud, user, instance, source")
	fmt.Fprintf(&sql, ", toUInt8(%s) AS void", voided)
	for i, name := range selection.Fields {
		fmt.Fprintf(&sql, ", %s AS field_%d", field(name), i)
		columns = append(columns, &fields[i])
	}
	sql.WriteString(" FROM records WHERE " + tail)
	row := aggregate.Row{Fields: make([]string, len(fields))}
	return s.stream(ctx, ch.Query{Body: sql.String()}, columns, func(rows int) error {
		for i := range rows {
			if position[i] == row.Position {
				continue // a duplicate row, from a message that was stored twice
			}
			row.TimeMs = time.ColInt64[i]
			row.EndMs = end.ColInt64[i]
			row.Position = position[i]
			row.Quantity = exact.Quantity(quantity.ColDecimal128[i])
			row.Voided = void[i] != 0
			row.Cloud = cloud.at(i)
			row.User = user.at(i)
			row.Instance = instance.at(i)
			row.Stream = usage.StreamOf(source.at(i))
			for f := range fields {
				row.Fields[f] = fields[f].at(i)
			}
			if err := visit(account.at(i), &row); err != nil {
				return err
			}
		}
		return nil
	})
}

// AccountTime is a time in an account's usage.
type AccountTime struct {
	Account string `ch:"account"`
	Ms      int64  `ch:"ms"`
}

// HasLive reports whether an account has a record in force during a span that was not sent as history.
func (s *Store) HasLive(ctx context.Context, account string, resources []string, span timeline.Span) (bool, error) {
	count, err := s.count(ctx,
		"SELECT count() FROM (SELECT 1 FROM records WHERE account = "+quote(account)+
			" AND "+oneOf("resource", resources)+" AND NOT backfill"+
			" AND (time >= "+timestamp(span.Start)+" OR end > "+timestamp(span.Start)+")"+
			" AND time < "+timestamp(span.End)+" LIMIT 1)")
	return count > 0, err
}
