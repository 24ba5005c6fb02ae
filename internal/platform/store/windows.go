package store

import (
	"context"
	"fmt"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/window"
)

// Revision orders what is derived from both the records up to a sequence and a catalog version.
func Revision(sequence uint64, catalogVersion int) uint64 {
	return Position(sequence, min(catalogVersion, MaxIndex))
}

// WindowDay is one local day's adaptive windows.
type WindowDay struct {
	Key
	// DateMs is midnight UTC of the day's date on the account's clock.
	DateMs int64
	// Terms is the fingerprint of the limits that they were cut against.
	Terms   string
	Windows []window.Window
}

// WindowBatch gathers days for one insert.
type WindowBatch struct {
	account, resource, terms    dictionaryWriter
	day                         proto.ColDate32
	version                     proto.ColUInt64
	bounds                      proto.ColInt64
	usages, allowances, margins decimalColumn
	boundEnds, ends             proto.ColUInt64
}

// Add copies a day into the batch, at a Revision.
func (b *WindowBatch) Add(day *WindowDay, revision uint64) {
	b.account.add(day.Account)
	b.resource.add(day.Resource)
	b.terms.add(day.Terms)
	b.day = append(b.day, date(day.DateMs))
	b.version.Append(revision)
	for i, w := range day.Windows {
		if i == 0 {
			b.bounds.Append(w.Start)
		}
		b.bounds.Append(w.End)
		b.usages.Append(w.Usage)
		b.allowances.Append(w.Allowance)
		b.margins.Append(w.Margin)
	}
	b.boundEnds.Append(uint64(b.bounds.Rows()))
	b.ends.Append(uint64(b.usages.Rows()))
}

// Bytes returns roughly how much memory the batch holds.
func (b *WindowBatch) Bytes() int { return 104 * b.bounds.Rows() }

// InsertWindows stores a batch, and empties it.
func (s *Store) InsertWindows(ctx context.Context, b *WindowBatch) error {
	defer func() { *b = WindowBatch{} }()
	array := func(values *decimalColumn) proto.ColInput {
		return &proto.ColArr[exact.Int]{Offsets: b.ends, Data: values}
	}
	return s.insert(ctx, "window_days", proto.Input{
		{Name: "account", Data: b.account.column()},
		{Name: "resource", Data: b.resource.column()},
		{Name: "day", Data: &b.day},
		{Name: "version", Data: &b.version},
		{Name: "terms", Data: b.terms.column()},
		{Name: "bounds", Data: &proto.ColArr[int64]{Offsets: b.boundEnds, Data: &b.bounds}},
		{
			Name: "usages",
			Data: array(&b.usages),
		},
		{Name: "allowances", Data: array(&b.allowances)},
		{Name: "margins", Data: array(&b.margins)},
	})
}

// nearDays keeps the dates that, on some clock, overlap a span.
func nearDays(span timeline.Span) string {
	return fmt.Sprintf("day BETWEEN toDate32(%s) AND toDate32(%s)", timestamp(span.Start)+" - INTERVAL 1 DAY",
		timestamp(span.End+timeline.Day))
}

// ScanWindows visits, by key and date, the stored days that overlap a span.
// An empty account or resource in key picks all.
func (s *Store) ScanWindows(ctx context.Context, key Key, span timeline.Span, visit func(*WindowDay) error) error {
	where := nearDays(span)
	if key.Account != "" {
		where += " AND account = " + quote(key.Account)
	}
	if key.Resource != "" {
		where += " AND resource = " + quote(key.Resource)
	}
	var (
		account, resource, terms = newDictionaryReader(), newDictionaryReader(), newDictionaryReader()
		day                      proto.ColDate32
		bounds                   = new(proto.ColInt64).Array()
		usages                   = proto.NewArray[exact.Int](new(decimalColumn))
		allowances               = proto.NewArray[exact.Int](new(decimalColumn))
		margins                  = proto.NewArray[exact.Int](new(decimalColumn))
	)
	sql := "SELECT account, resource, terms, day, bounds, usages, allowances, margins " +
		"FROM window_days FINAL WHERE " + where +
		" ORDER BY account, resource, day SETTINGS max_block_size = 256"
	return s.stream(
		ctx,
		ch.Query{Body: sql},
		[]proto.ColResult{account, resource, terms, &day, bounds, usages, allowances, margins},
		func(rows int) error {
			for i := range rows {
				edges := bounds.Row(i)
				usage := usages.Row(i)
				allowance := allowances.Row(i)
				margin := margins.Row(i)
				if len(edges) == 0 || !span.Overlaps(timeline.Span{Start: edges[0], End: edges[len(edges)-1]}) {
					continue
				}
				found := WindowDay{
					Key: Key{account.at(i), resource.at(i)}, DateMs: int64(day[i]) * timeline.Day,
					Terms: terms.at(i), Windows: make([]window.Window, len(usage)),
				}
				for w := range found.Windows {
					found.Windows[w] = window.Window{
						Span: timeline.Span{
							Start: edges[w],
							End:   edges[w+1],
						},
						Usage:     usage[w],
						Allowance: allowance[w],
						Margin:    margin[w],
						Over:      margin[w].Sign() > 0, // as far as the rounded margin tells
					}
				}
				if err := visit(&found); err != nil {
					return err
				}
			}
			return nil
		},
	)
}

// WindowTerms is the range of dates on which a key's stored windows have one fingerprint.
type WindowTerms struct {
	Account  string `ch:"account"`
	Resource string `ch:"resource"`
	Terms    string `ch:"terms"`
	FirstMs  int64  `ch:"first_ms"`
	LastMs   int64  `ch:"last_ms"`
}

// WindowTerms lists the fingerprints of all stored windows, week by week.
func (s *Store) WindowTerms(ctx context.Context, accounts ...string) ([]WindowTerms, error) {
	where := "true"
	if len(accounts) > 0 {
		where = oneOf("account", accounts)
	}
	return list[WindowTerms](
		ctx,
		s,
		fmt.Sprintf(
			"SELECT account, resource, terms, toInt64(min(day)) * %d AS first_ms, toInt64(max(day)) * %[1]d AS last_ms"+
				" FROM window_days FINAL WHERE %s GROUP BY account, resource, terms, intDiv(toInt64(day), 7)",
			timeline.Day,
			where,
		),
	)
}
