package store

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// WorkRef says where the records of a unit of work are.
type WorkRef struct {
	Account   string   `ch:"account"`
	Work      string   `ch:"work"`
	Resources []string `ch:"resources"`
	// FirstMs and LastMs are the times of its first and last record.
	FirstMs int64  `ch:"first_ms"`
	LastMs  int64  `ch:"last_ms"`
	Records uint64 `ch:"records"`
	// ClosesMs are the moments at which any record, in effect or not, closes it.
	ClosesMs []int64 `ch:"closes_ms"`
}

const closeTime = "greatest(time, end)"

var workRefColumns = "account, work, arraySort(groupUniqArray(CAST(resource AS String))) AS resources, " + millis(
	"min(time)",
) + " AS first_ms, " +
	millis("max(time)") + " AS last_ms, uniqExact(position) AS records, groupUniqArrayIf(" + millis(
	closeTime,
) + ", closes) AS closes_ms"

// WorkSelection picks the units that have a closing record.
type WorkSelection struct {
	Accounts []string
	// Through is the sequence of the last message that counts.
	Through uint64
	// Span keeps the units with a close in it.
	Span timeline.Span
	// Touching also keeps those with any record that is dated in Span or ends after its start.
	Touching bool
}

// WorkChunk bounds how many units are in memory at once.
const WorkChunk = 20_000

// ScanWork visits the selected units, WorkChunk at a time.
func (s *Store) ScanWork(ctx context.Context, selection WorkSelection, visit func([]WorkRef) error) error {
	scope := oneOf("account", selection.Accounts) + " AND " + countsBy(selection.Through)
	wanted := closeTime + " >= " + timestamp(selection.Span.Start) + " AND time < " + timestamp(selection.Span.End)
	if selection.Touching {
		wanted = "(account, work) IN (SELECT account, work FROM work_records WHERE " + scope + " AND " + wanted + ")"
	} else {
		wanted += " AND end < " + timestamp(selection.Span.End)
	}
	// Paging by key holds no connection while visit makes queries of its own.
	for after := "true"; ; {
		refs, err := list[WorkRef](ctx, s, fmt.Sprintf(`SELECT %s FROM work_records WHERE %s AND %s
			AND (account, work) IN (SELECT account, work FROM work_records WHERE %[2]s AND %[3]s AND closes AND %s)
			GROUP BY account, work ORDER BY account, work LIMIT %d SETTINGS optimize_aggregation_in_order = 1`,
			workRefColumns, scope, after, wanted, WorkChunk))
		if len(refs) == 0 {
			return err
		}
		if err := visit(refs); err != nil || len(refs) < WorkChunk {
			return err
		}
		last := refs[len(refs)-1]
		after = fmt.Sprintf("(account > %s OR account = %[1]s AND work > %s)", quote(last.Account), quote(last.Work))
	}
}

// HasWork reports whether any record belongs to a unit of work.
func (s *Store) HasWork(ctx context.Context) (bool, error) {
	count, err := s.count(ctx, "SELECT count() FROM work_records")
	return count > 0, err
}

// The states of a unit of work.
const (
	WorkOpen   = "open"
	WorkClosed = "closed"
	// WorkFailed is a closed unit for which a formula gave no result.
	WorkFailed = "failed"
)

// WorkUnit is the stored outcome of a unit of work. Decimals are text.
type WorkUnit struct {
	Account  string            `ch:"account"`
	Work     string            `ch:"work"`
	Revision uint32            `ch:"revision"`
	State    string            `ch:"state"`
	OpenedMs int64             `ch:"opened_ms"`
	ClosedMs int64             `ch:"closed_ms"`
	Cloud    string            `ch:"cloud"`
	User     string            `ch:"user"`
	Records  uint64            `ch:"records"`
	Inputs   map[string]string `ch:"inputs"`
	Metrics  map[string]string `ch:"metrics"`
	Reason   string            `ch:"reason"`
}

var workUnitColumns = "account, work, revision, state, " + millis("opened") + " AS opened_ms, " + millis("closed") +
	" AS closed_ms, cloud, user, records, inputs, metrics, reason"

// WorkUnits returns the stored outcomes of those of refs that have one, and perhaps of others.
func (s *Store) WorkUnits(ctx context.Context, refs []WorkRef) ([]WorkUnit, error) {
	accounts := make([]string, len(refs))
	works := make([]string, len(refs))
	for i, ref := range refs {
		accounts[i] = ref.Account
		works[i] = ref.Work
	}
	return list[WorkUnit](ctx, s, "SELECT "+workUnitColumns+" FROM work_units FINAL WHERE "+
		oneOf("account", slices.Compact(accounts))+" AND "+oneOf("work", works))
}

// InsertWorkUnits stores outcomes. Of two versions of one, the higher wins.
func (s *Store) InsertWorkUnits(ctx context.Context, units []WorkUnit, version uint64) error {
	var (
		account, state, cloud, user dictionaryWriter
		work, reason                proto.ColStr
		versions, records           proto.ColUInt64
		revision                    proto.ColUInt32
		opened, closed              timeColumn
		inputs, metrics             mapColumn
	)
	for _, unit := range units {
		account.add(unit.Account)
		work.Append(unit.Work)
		versions.Append(version)
		revision.Append(unit.Revision)
		state.add(unit.State)
		opened.Append(unit.OpenedMs)
		closed.Append(unit.ClosedMs)
		cloud.add(unit.Cloud)
		user.add(unit.User)
		records.Append(unit.Records)
		inputs.addRow(unit.Inputs)
		metrics.addRow(unit.Metrics)
		reason.Append(unit.Reason)
	}
	return s.insert(ctx, "work_units", proto.Input{
		{Name: "account", Data: account.column()},
		{Name: "work", Data: &work},
		{Name: "version", Data: &versions},
		{Name: "revision", Data: &revision},
		{Name: "state", Data: state.column()},
		{Name: "opened", Data: &opened},
		{Name: "closed", Data: &closed},
		{Name: "cloud", Data: cloud.column()},
		{Name: "user", Data: user.column()},
		{
			Name: "records",
			Data: &records,
		},
		{Name: "inputs", Data: inputs.column()},
		{Name: "metrics", Data: metrics.column()},
		{Name: "reason", Data: &reason},
	})
}

// WorkFilter picks units to list. A zero field picks all.
type WorkFilter struct {
	Account, Work string
	State         string
	// OpenedBeforeMs keeps the units whose first record is older.
	OpenedBeforeMs int64
	// Costliest names a work resource to sort by, largest first. Without it
	// closed units come newest first, and open ones oldest first.
	Costliest     string
	Offset, Limit int
}

// ListWork lists the units in one state, or with no state given, those that are not open.
func (s *Store) ListWork(ctx context.Context, filter WorkFilter) ([]WorkUnit, error) {
	tests := []string{"true"}
	if filter.Account != "" {
		tests = append(tests, "account = "+quote(filter.Account))
	}
	if filter.Work != "" {
		tests = append(tests, "work = "+quote(filter.Work))
	}
	where := strings.Join(tests, " AND ")
	opened := "true"
	if filter.OpenedBeforeMs != 0 {
		opened = fmt.Sprintf("opened_ms < %d", filter.OpenedBeforeMs)
	}
	page := fmt.Sprintf(", account, work LIMIT %d OFFSET %d", filter.Limit, filter.Offset)
	if filter.State == WorkOpen {
		return list[WorkUnit](ctx, s,
			"SELECT account, work, 'open' AS state, "+millis("min(time)")+" AS opened_ms,"+
				" uniqExact(position) AS records FROM work_records WHERE "+where+
				" GROUP BY account, work HAVING "+opened+" AND (NOT max(closes) OR (account, work) IN"+
				" (SELECT account, work FROM work_units FINAL WHERE "+where+" AND state = 'open'))"+
				" ORDER BY opened_ms"+page+" SETTINGS optimize_aggregation_in_order = 1")
	}
	state := "state != 'open'"
	order := "closed DESC"
	if filter.State != "" {
		state = "state = " + quote(filter.State)
	}
	if filter.Costliest != "" {
		order = "toDecimal128OrNull(metrics[" + quote(filter.Costliest) + "], 12) DESC NULLS LAST"
	}
	return list[WorkUnit](
		ctx,
		s,
		"SELECT "+workUnitColumns+" FROM work_units FINAL WHERE "+where+" AND "+state+" AND "+opened+
			" ORDER BY "+order+page,
	)
}
