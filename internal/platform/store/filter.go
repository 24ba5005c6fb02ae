package store

import (
	"context"
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// RecordFilter picks an account's records. An empty or nil field picks all.
type RecordFilter struct {
	Account  string   `json:"account"`
	Resource string   `json:"resource,omitempty"`
	IDs      []string `json:"ids,omitempty"`
	// Where matches fields and attributes, an empty value too.
	Where []Match `json:"where,omitempty"`
	// Bills, if any, keeps the records of some clouds' exports. Files names more that may hold such records.
	Bills []CloudBill `json:"bills,omitempty"`
	Files []string    `json:"files,omitempty"`
	// NextVersion, if set, is the records that will replace the bills'.
	NextVersion *Staged `json:"next_version,omitempty"`
	// FromMs and ToMs bound the records' times; a ToMs of 0 is no bound.
	FromMs int64 `json:"from_ms,omitempty"`
	ToMs   int64 `json:"to_ms,omitempty"`
	// Through, unless 0, sees the records and voids as of that message. A meter carries out a correction in several
	// statements, so whatever comes after the messages that it has finished may be there in part.
	Through uint64 `json:"-"`
	// Rated, if set, keeps only what a rating saw.
	Rated *Rated `json:"-"`
}

// Match is a timeline.Condition that can be stored.
type Match struct {
	Field string `json:"field"`
	Value string `json:"value"`
	// Or has further values that the field may have instead.
	Or []string `json:"or,omitempty"`
}

// keys tests the columns that records and voids share.
func (f RecordFilter) keys() string {
	where := "time >= " + timestamp(f.FromMs)
	if f.ToMs != 0 {
		where += " AND time < " + timestamp(f.ToMs)
	}
	if f.Account != "" {
		where += " AND account = " + quote(f.Account)
	}
	if f.Resource != "" {
		where += " AND resource = " + quote(f.Resource)
	}
	return where
}

// voids tests the rows of that table.
func (f RecordFilter) voids() string {
	if f.Through == 0 {
		return f.keys()
	}
	return f.keys() + " AND " + arrivedBy("voided_at", f.Through)
}

func (f RecordFilter) sql() string {
	where := f.keys()
	if f.Rated != nil {
		where = f.Rated.sql(f)
	}
	if f.Through != 0 {
		where += " AND " + countsBy(f.Through)
	}
	if len(f.IDs) > 0 {
		where += " AND " + oneOf("id", f.IDs)
	}
	if len(f.Bills) > 0 {
		where += " AND " + f.inBills()
	}
	for _, match := range f.Where {
		where += " AND " + match.sql()
	}
	return where
}

func (m Match) sql() string {
	values := append([]string{m.Value}, m.Or...)
	test := oneOf(field(m.Field), values)
	if m.Field == "source" && slices.Contains(values, "") {
		// The samples of a metric name no source, whatever the gateway has noted there.
		return "(" + test + " OR startsWith(source, " + quote(usage.StreamPrefix) + "))"
	}
	return test
}

// StoredRecord is a record as it is kept, with its quantity in its resource's unit.
type StoredRecord struct {
	usage.Document
	Position uint64 `json:"-"`
	// VoidedBy is the id of the correction that withdrew it, if one did.
	VoidedBy string `json:"voided_by,omitempty"`
}

type recordRow struct {
	Account    string            `ch:"account"`
	Resource   string            `ch:"resource"`
	TimeMs     int64             `ch:"time_ms"`
	EndMs      int64             `ch:"end_ms"`
	Position   uint64            `ch:"position"`
	Quantity   string            `ch:"value"`
	Cloud      string            `ch:"cloud"`
	User       string            `ch:"user"`
	Instance   string            `ch:"instance"`
	ID         string            `ch:"id"`
	Source     string            `ch:"source"`
	Work       string            `ch:"work"`
	WorkClosed bool              `ch:"work_closed"`
	Attributes map[string]string `ch:"attributes"`
	VoidedBy   string            `ch:"correction"`
}

var recordColumns = "account, resource, " + millis("time") + " AS time_ms, " +
	millis("end") + " AS end_ms, position, " +
	"toString(quantity) AS value, cloud, user, instance, id, source, work, work_closed, attributes"

// ListRecords returns a page of the records that a filter picks, voided and restated ones too, oldest first.
func (s *Store) ListRecords(ctx context.Context, filter RecordFilter, offset, limit int) ([]StoredRecord, error) {
	return s.storedRecords(ctx, fmt.Sprintf(`SELECT %s, CAST(correction AS String) AS correction
		FROM (SELECT * FROM records WHERE %s ORDER BY time, position LIMIT 1 BY position LIMIT %d OFFSET %d) AS r
		LEFT ANY JOIN (SELECT position, correction FROM voids WHERE %s) AS v USING position ORDER BY time_ms, position`,
		recordColumns, filter.sql(), limit, offset, filter.widened().voids()))
}

// storedRecords runs a query for recordColumns.
func (s *Store) storedRecords(ctx context.Context, sql string) ([]StoredRecord, error) {
	rows, err := list[recordRow](ctx, s, sql)
	records := make([]StoredRecord, len(rows))
	for i, row := range rows {
		records[i] = StoredRecord{Position: row.Position, VoidedBy: row.VoidedBy, Document: usage.Document{
			Time: timeline.Time(row.TimeMs), Account: row.Account, Resource: row.Resource, Quantity: row.Quantity,
			Cloud: row.Cloud, User: row.User, Instance: row.Instance, ID: row.ID, Source: row.Source,
			Work: row.Work, WorkClosed: row.WorkClosed, Attributes: row.Attributes,
		}}
		if row.EndMs != 0 {
			records[i].End = timeline.Time(row.EndMs)
		}
	}
	return records, err
}

// RecordCount is how many of an account's records a filter picks, leaving out the voided ones.
type RecordCount struct {
	Account string `ch:"account"`
	Records uint64 `ch:"records"`
	// FirstMs and LastMs are the times of the first and last.
	FirstMs int64 `ch:"first_ms"`
	LastMs  int64 `ch:"last_ms"`
}

// CountRecords counts, for each account, the records that a filter picks and no correction has withdrawn.
func (s *Store) CountRecords(ctx context.Context, filter RecordFilter) ([]RecordCount, error) {
	return list[RecordCount](
		ctx,
		s,
		"SELECT account, uniqExact(position) AS records, "+millis("min(time)")+" AS first_ms, "+millis("max(time)")+
			" AS last_ms FROM records WHERE "+filter.inEffect()+" GROUP BY account ORDER BY account",
	)
}

// ImageCount counts the records of one image version.
type ImageCount struct {
	Image   string `ch:"image"`
	Version string `ch:"version"`
	Records uint64 `ch:"records"`
}

// CountImages counts by image version the levels that a filter picks, leaving out the voided and the superseded.
func (s *Store) CountImages(ctx context.Context, filter RecordFilter) ([]ImageCount, error) {
	return list[ImageCount](ctx, s, fmt.Sprintf(`SELECT image, version, count() AS records FROM (
		SELECT argMax(%s, position) AS image, argMax(%s, position) AS version
		FROM records WHERE %s GROUP BY resource, time, %s
		) GROUP BY image, version ORDER BY image, version`,
		field(catalog.ImageAttribute), field(catalog.VersionAttribute), filter.inEffect(), seriesColumns))
}

func (f RecordFilter) inEffect() string {
	return f.sql() + " AND position NOT IN (SELECT position FROM voids WHERE " + f.voids() + ")"
}
