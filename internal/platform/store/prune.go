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

// maxPruneBytes bounds the text of one deletion, which on a cluster must fit in a node of ClickHouse Keeper.
const maxPruneBytes = 512 << 10

// Pruner deletes the records of many accounts together. A deletion rewrites a whole month, however little it takes.
type Pruner struct {
	store *Store
	spans Exclusions
	// kept and unbilled are the exceptions: positions, and tests of other records.
	kept     []byte
	unbilled []string
	bytes    int
}

// NewPruner returns a Pruner. Its deletions are only certain to have happened once Flush has returned.
func (s *Store) NewPruner() *Pruner { return &Pruner{store: s, spans: Exclusions{}} }

// Add takes an account's deletion, and returns how many records it is for. Besides what the Deletion excepts,
// it keeps those that later usage depends on: any that closes a unit of work, and all from the start of a unit
// that is not closed inside the span.
func (p *Pruner) Add(ctx context.Context, deletion Deletion) (uint64, error) {
	own := "account = " + quote(deletion.Account)
	span := deletion.Span
	unfinished, err := list[AccountTime](ctx, p.store, fmt.Sprintf(`SELECT account, %s AS ms FROM work_records
		WHERE %s AND position NOT IN (SELECT position FROM voids WHERE %[2]s)
			AND work NOT IN (SELECT work FROM work_units FINAL WHERE %[2]s AND state != 'open' AND closed < %[3]s)
		GROUP BY account`, millis("min(time)"), own, timestamp(span.End)))
	if err != nil {
		return 0, err
	}
	for _, first := range unfinished {
		span.End = min(span.End, first.Ms)
	}
	var unbilled []string
	for resource, spans := range deletion.Unbilled {
		for _, kept := range spans {
			unbilled = append(unbilled, own+" AND resource = "+quote(resource)+" AND "+within("time", kept))
		}
	}
	own += " AND " + within("time", span)
	kept, err := p.store.lastOfSeries(ctx, own, deletion.SeriesResources)
	if err != nil {
		return 0, err
	}
	count, err := p.store.count(ctx, countRecords(own+" AND NOT work_closed"+except(kept, unbilled)))
	if count == 0 {
		return 0, err
	}
	p.spans[deletion.Account] = span
	p.kept = append(p.kept, kept...)
	p.unbilled = append(p.unbilled, unbilled...)
	p.bytes += 2*len(own) + len(except(kept, unbilled))
	if p.bytes > maxPruneBytes {
		return count, p.Flush(ctx)
	}
	return count, nil
}

// lastOfSeries lists the position of the last record of each of a series' streams, each after a comma.
// The list is fixed first, so that the deletion reads no table that it is changing.
func (s *Store) lastOfSeries(ctx context.Context, where string, resources []string) (kept []byte, err error) {
	if len(resources) == 0 {
		return nil, nil
	}
	last, err := list[struct {
		Position uint64 `ch:"last"`
	}](ctx, s, fmt.Sprintf(`SELECT argMax(position, (time, position)) AS last FROM records
		WHERE %s AND %s AND position NOT IN (SELECT position FROM voids WHERE %[1]s) GROUP BY resource, %[3]s`,
		where, oneOf("resource", resources), streamColumns))
	for _, row := range last {
		kept = fmt.Appendf(kept, ",%d", row.Position)
	}
	return kept, err
}

func except(positions []byte, tests []string) string {
	sql := " AND position NOT IN (0" + string(positions) + ")"
	if len(tests) > 0 {
		sql += " AND NOT (" + strings.Join(tests, " OR ") + ")"
	}
	return sql
}

// Flush carries out the deletions so far.
func (p *Pruner) Flush(ctx context.Context) error {
	if len(p.spans) == 0 {
		return nil
	}
	var all timeline.Span
	for _, span := range p.spans {
		all = all.Hull(span)
	}
	where := within("time", all) + " AND NOT (" + p.spans.outside("time") + ")" + except(p.kept, p.unbilled)
	*p = *p.store.NewPruner()
	// The records come last. While any is left, the next run tries both again.
	if err := p.store.deleteRows(ctx, "work_records", where+" AND NOT closes"); err != nil {
		return err
	}
	return p.store.deleteRows(ctx, "records", where+" AND NOT work_closed")
}
