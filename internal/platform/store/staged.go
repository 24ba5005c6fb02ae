package store

import (
	"context"
	"fmt"

	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

// StagedBatch gathers the records of corrections for one insert. They count for nothing until they are committed.
type StagedBatch struct {
	records    RecordBatch
	correction dictionaryWriter
	arrived    proto.ColDate32
	partition  proto.ColUInt16
	digest     proto.ColUInt128
}

// Add copies into the batch a record of a correction, which reached the stream at a moment.
func (b *StagedBatch) Add(a *Arrival, correction string, partition int, arrivedMs int64) {
	b.records.Add(a)
	b.correction.add(correction)
	b.arrived = append(b.arrived, date(arrivedMs))
	b.partition.Append(uint16(partition))
	digest := usage.Digest{Low: a.Position}
	if a.ID != "" {
		digest = a.Digest()
	}
	b.digest.Append(proto.UInt128(digest))
}

// InsertStaged stores a batch, and empties it. Doing so twice is harmless.
func (s *Store) InsertStaged(ctx context.Context, b *StagedBatch) error {
	defer func() { *b = StagedBatch{} }()
	return s.insert(ctx, "staged", append(b.records.input(),
		proto.InputColumn{Name: "correction", Data: b.correction.column()},
		proto.InputColumn{Name: "arrived", Data: &b.arrived},
		proto.InputColumn{Name: "partition", Data: &b.partition},
		proto.InputColumn{Name: "digest", Data: &b.digest},
	))
}

// Staged picks some of a correction's staged records.
type Staged struct {
	Correction string `json:"correction"`
	// The records are those of the messages after one sequence, up to another.
	After   uint64 `json:"after,omitempty"`
	Through uint64 `json:"through"`
	// Partitions, unless nil, keeps only the records of these.
	Partitions []int `json:"-"`
}

func (s Staged) sql() string {
	where := fmt.Sprintf("correction = %s AND NOT %s AND %s",
		quote(s.Correction), arrivedBy("position", s.After), arrivedBy("position", s.Through))
	if s.Partitions != nil {
		where += " AND " + inPartitions(s.Partitions)
	}
	return where
}

// distinct keeps the first record of each id.
func (s Staged) distinct() string {
	return s.sql() + " AND position IN (SELECT min(position) FROM staged WHERE " + s.sql() + " GROUP BY digest)"
}

// sameIDs is the test for the stored records that have the identity of a staged one.
func (s Staged) sameIDs() string {
	named := " FROM staged WHERE " + s.sql() + " AND id != '')"
	return "(account, resource) IN (SELECT account, resource" + named +
		" AND (" + identityColumns + ") IN (SELECT " + identityColumns + named
}

// CountStaged returns how many records are staged, repeats of an id included.
func (s *Store) CountStaged(ctx context.Context, staged Staged) (uint64, error) {
	return s.count(ctx, "SELECT uniqExact(position) FROM staged WHERE "+staged.sql())
}

// StagedExtents lists the extents of staged records, as WeeklyExtents does for stored ones.
func (s *Store) StagedExtents(ctx context.Context, staged Staged) ([]Extent, error) {
	return s.weeklyExtents(ctx, "staged", staged.sql())
}

// ReplacesFinalRecords reports whether a staged record of an account has the id of
// one that is dated before a moment and is in effect, or that retention has deleted.
func (s *Store) ReplacesFinalRecords(ctx context.Context, staged Staged, account string, beforeMs int64) (bool, error) {
	own := "account = " + quote(account)
	named := "FROM staged WHERE " + staged.sql() + " AND id != '' AND " + own
	voided := "position IN (SELECT position FROM voids WHERE " + own + ")"
	count, err := s.count(ctx, fmt.Sprintf(`SELECT count() FROM ids
		WHERE digest IN (SELECT digest %[1]s) AND NOT %[2]s AND position NOT IN (
			SELECT position FROM records WHERE %[3]s AND time >= %[4]s AND id IN (SELECT id %[1]s))`,
		named, voided, own, timestamp(beforeMs)))
	if err == nil && count == 0 {
		// The ids of old records may have been pruned.
		count, err = s.count(ctx, "SELECT count() FROM records WHERE "+own+" AND time < "+timestamp(beforeMs)+
			" AND NOT "+voided+" AND "+staged.sameIDs())
	}
	return count > 0, err
}

// PartitionCount is a number of records in one partition.
type PartitionCount struct {
	Partition uint16 `ch:"partition"`
	Records   uint64 `ch:"records"`
}

// CountDistinctStaged returns how many records committing some staged ones brings to each partition.
func (s *Store) CountDistinctStaged(ctx context.Context, staged Staged) ([]PartitionCount, error) {
	return list[PartitionCount](ctx, s,
		"SELECT partition, uniqExact(digest) AS records FROM staged WHERE "+staged.sql()+" GROUP BY partition")
}

// Commit makes staged records count from the message at a sequence on, in place of any earlier record with the
// same id. It returns how many it brought to each partition. Doing so twice is harmless.
func (s *Store) Commit(ctx context.Context, staged Staged, sequence uint64) ([]PartitionCount, error) {
	counts, err := s.CountDistinctStaged(ctx, staged)
	if len(counts) == 0 {
		return nil, err
	}
	ofAccounts := "account IN (SELECT account FROM staged WHERE " + staged.sql() + ")"
	if err := s.void(ctx, staged.sameIDs(), ofAccounts, staged.Correction, sequence); err != nil {
		return nil, err
	}
	const columns = "account, resource, time, position, end, cloud, user, instance, quantity, id, source, " +
		"work, work_closed, backfill, attributes"
	from := fmt.Sprintf("%d FROM staged WHERE %s", Position(sequence, 0), staged.distinct())
	for _, statement := range []string{
		"INSERT INTO records (" + columns + ", committed_at) SELECT " + columns + ", " + from,
		"INSERT INTO work_records (account, work, position, resource, time, end, closes, committed_at) " +
			"SELECT account, work, position, resource, time, end, work_closed, " + from + " AND work != ''",
		"INSERT INTO ids (digest, position, partition, day, checksum) " +
			"SELECT digest, position, partition, greatest(arrived, toDate32(time)), " + checksumSQL +
			" FROM staged WHERE " + staged.distinct() + " AND id != ''",
	} {
		if err := s.exec(ctx, statement); err != nil {
			return nil, err
		}
	}
	return counts, nil
}

// ScanStagedIDs visits the ids of staged records, a block at a time.
func (s *Store) ScanStagedIDs(ctx context.Context, staged Staged, visit func([]usage.Digest)) error {
	return s.scanDigests(ctx, "SELECT digest FROM staged WHERE "+staged.sql()+" AND id != ''", visit)
}

// DropStaged deletes the staged records that reached the stream on a day before that of a moment.
func (s *Store) DropStaged(ctx context.Context, beforeMs int64) error {
	days, err := list[partitionID](ctx, s,
		"SELECT DISTINCT _partition_id AS id FROM staged WHERE arrived < toDate32("+timestamp(beforeMs)+")")
	if err != nil {
		return err
	}
	for _, day := range days {
		if err := s.exec(ctx, "ALTER TABLE staged DROP PARTITION ID "+quote(day.ID)); err != nil {
			return err
		}
	}
	return nil
}
