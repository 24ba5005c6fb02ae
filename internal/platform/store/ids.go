package store

import (
	"context"
	"fmt"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// SeenID is one arrival of an id.
type SeenID struct {
	Digest   usage.Digest
	Position uint64
	Checksum Checksum
}

// IDBatch gathers the ids of stored records for one insert.
type IDBatch struct {
	digest    proto.ColUInt128
	position  proto.ColUInt64
	partition proto.ColUInt16
	day       proto.ColDate32
	checksum  proto.ColUInt32
}

// Add notes that an id arrived, and must be known until at least keepMs.
func (b *IDBatch) Add(id SeenID, partition int, keepMs int64) {
	b.digest.Append(proto.UInt128(id.Digest))
	b.position.Append(id.Position)
	b.checksum.Append(uint32(id.Checksum))
	b.partition.Append(uint16(partition))
	b.day = append(b.day, date(keepMs))
}

// Len returns the number of ids in the batch.
func (b *IDBatch) Len() int { return b.position.Rows() }

// Reset empties the batch.
func (b *IDBatch) Reset() { proto.Reset(&b.digest, &b.position, &b.partition, &b.day, &b.checksum) }

// InsertIDs stores ids. Their records must be stored first.
func (s *Store) InsertIDs(ctx context.Context, b *IDBatch) error {
	return s.insert(ctx, "ids", proto.Input{
		{Name: "digest", Data: &b.digest}, {Name: "position", Data: &b.position},
		{Name: "partition", Data: &b.partition}, {Name: "day", Data: &b.day}, {Name: "checksum", Data: &b.checksum},
	})
}

// FindIDs visits each stored arrival of some ids.
func (s *Store) FindIDs(ctx context.Context, digests []usage.Digest, visit func(SeenID)) error {
	if len(digests) == 0 {
		return nil
	}
	wanted := make(proto.ColUInt128, len(digests))
	for i, digest := range digests {
		wanted[i] = proto.UInt128(digest)
	}
	var digest proto.ColUInt128
	var position proto.ColUInt64
	var checksum proto.ColUInt32
	return s.stream(ctx, ch.Query{
		Body:         "SELECT digest, position, checksum FROM ids PREWHERE digest IN wanted",
		ExternalData: proto.Input{{Name: "digest", Data: &wanted}}, ExternalTable: "wanted",
	}, []proto.ColResult{&digest, &position, &checksum}, func(rows int) error {
		for i := range rows {
			visit(SeenID{usage.Digest(digest[i]), position[i], Checksum(checksum[i])})
		}
		return nil
	})
}

// CountIDs returns how many ids are stored, a repeat perhaps counting twice.
func (s *Store) CountIDs(ctx context.Context) (uint64, error) {
	return s.count(ctx, "SELECT count() FROM ids")
}

// ScanIDs visits the ids of some partitions, a block at a time.
func (s *Store) ScanIDs(ctx context.Context, partitions []int, visit func([]usage.Digest)) error {
	return s.scanDigests(ctx, "SELECT digest FROM ids WHERE "+inPartitions(partitions)+" SETTINGS max_threads = 1",
		visit)
}

func (s *Store) scanDigests(ctx context.Context, sql string, visit func([]usage.Digest)) error {
	var digest proto.ColUInt128
	var block []usage.Digest
	return s.stream(ctx, ch.Query{Body: sql}, []proto.ColResult{&digest}, func(int) error {
		block = block[:0]
		for _, d := range digest {
			block = append(block, usage.Digest(d))
		}
		visit(block)
		return nil
	})
}

// FindRecords visits the id of each stored record that has the id and the time of one of some others.
// It stands in for FindIDs where ids have been pruned.
func (s *Store) FindRecords(ctx context.Context, like []*usage.Record, visit func(SeenID)) error {
	if len(like) == 0 {
		return nil
	}
	var account, resource, id proto.ColStr
	var times timeColumn
	var span timeline.Span
	for _, record := range like {
		account.Append(record.Account)
		resource.Append(record.Resource)
		times.Append(record.TimeMs)
		id.Append(record.ID)
		span = span.Hull(timeline.Span{Start: record.TimeMs, End: record.TimeMs + 1})
	}
	query := ch.Query{ExternalTable: "wanted", ExternalData: proto.Input{
		{Name: "account", Data: &account},
		{Name: "resource", Data: &resource},
		{Name: "time", Data: &times},
		{Name: "id", Data: &id},
	}}
	where := within("time", span) + " AND (account, resource, time, id) IN wanted"
	return s.scanIdentities(ctx, query, where, func(_ *usage.Record, id SeenID) error {
		visit(id)
		return nil
	})
}

// scanIdentities visits the time and the identity of each record that has an id and meets a test.
func (s *Store) scanIdentities(
	ctx context.Context, query ch.Query, where string, visit func(*usage.Record, SeenID) error,
) error {
	account := newDictionaryReader()
	resource := newDictionaryReader()
	cloud := newDictionaryReader()
	source := newDictionaryReader()
	var id stringColumn
	var times timeColumn
	var position proto.ColUInt64
	var checksum proto.ColUInt32
	query.Body = "SELECT " + identityColumns + ", time, position, " + checksumSQL +
		" AS checksum FROM records WHERE id != '' AND " + where
	columns := []proto.ColResult{account, resource, cloud, source, &id, &times, &position, &checksum}
	return s.stream(ctx, query, columns, func(rows int) error {
		for i := range rows {
			record := usage.Record{
				Account:  account.at(i),
				Resource: resource.at(i),
				Cloud:    cloud.at(i),
				Source:   source.at(i),
				ID:       id.at(i),
				TimeMs:   times.ColInt64[i],
			}
			if err := visit(&record, SeenID{record.Digest(), position[i], Checksum(checksum[i])}); err != nil {
				return err
			}
		}
		return nil
	})
}

// Reindex stores the ids and the units of work of the records after a sequence. A meter stores those after the
// records, and if it is stopped in between, it relies on reading the same messages again.
func (s *Store) Reindex(ctx context.Context, after uint64, partition func(account string) int, nowMs int64) error {
	const idsPerInsert = 200_000
	where := fmt.Sprintf("%s > %d", countedAt, after)
	var ids IDBatch
	err := s.scanIdentities(ctx, ch.Query{}, where, func(record *usage.Record, id SeenID) error {
		ids.Add(id, partition(record.Account), max(record.TimeMs, nowMs))
		if ids.Len() < idsPerInsert {
			return nil
		}
		defer ids.Reset()
		return s.InsertIDs(ctx, &ids)
	})
	if err == nil {
		err = s.InsertIDs(ctx, &ids)
	}
	if err != nil {
		return err
	}
	return s.exec(ctx, "INSERT INTO work_records (account, work, position, resource, time, end, closes, committed_at) "+
		"SELECT account, work, position, resource, time, end, work_closed, committed_at FROM records "+
		"WHERE work != '' AND "+where)
}
