package store

import (
	"context"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

// IDBatch gathers the ids of stored records for one insert.
type IDBatch struct {
	digest    proto.ColUInt128
	position  proto.ColUInt64
	partition proto.ColUInt16
	day       proto.ColDate32
}

// Add notes that an id arrived at a position, and must be known until at least keepMs.
func (b *IDBatch) Add(digest usage.Digest, position uint64, partition int, keepMs int64) {
	b.digest.Append(proto.UInt128(digest))
	b.position.Append(position)
	b.partition.Append(uint16(partition))
	b.day = append(b.day, date(keepMs))
}

// Len returns the number of ids in the batch.
func (b *IDBatch) Len() int { return b.position.Rows() }

// Reset empties the batch.
func (b *IDBatch) Reset() { proto.Reset(&b.digest, &b.position, &b.partition, &b.day) }

// InsertIDs stores ids. Their records must be stored first.
func (s *Store) InsertIDs(ctx context.Context, b *IDBatch) error {
	return s.insert(ctx, "ids", proto.Input{
		{Name: "digest", Data: &b.digest}, {Name: "position", Data: &b.position},
		{Name: "partition", Data: &b.partition}, {Name: "day", Data: &b.day},
	})
}

// FindIDs visits each stored arrival of some ids.
func (s *Store) FindIDs(ctx context.Context, digests []usage.Digest, visit func(usage.Digest, uint64)) error {
	if len(digests) == 0 {
		return nil
	}
	wanted := make(proto.ColUInt128, len(digests))
	for i, digest := range digests {
		wanted[i] = proto.UInt128(digest)
	}
	var digest proto.ColUInt128
	var position proto.ColUInt64
	return s.stream(ctx, ch.Query{
		Body:         "SELECT digest, position FROM ids PREWHERE digest IN wanted",
		ExternalData: proto.Input{{Name: "digest", Data: &wanted}}, ExternalTable: "wanted",
	}, []proto.ColResult{&digest, &position}, func(rows int) error {
		for i := range rows {
			visit(usage.Digest(digest[i]), position[i])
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

func (s *Store) count(ctx context.Context, sql string) (uint64, error) {
	var count uint64
	err := s.conn.QueryRow(ctx, sql).Scan(&count)
	return count, wrapError(err)
}
