package store

import (
	"context"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"
)

// HintBatch gathers what billing remembers of some accounts, for one insert.
type HintBatch struct {
	partition     proto.ColUInt16
	account, hint proto.ColStr
}

// Add copies an account's hint into the batch. The hint of no account is its partition's own.
func (b *HintBatch) Add(partition int, account string, hint []byte) {
	b.partition.Append(uint16(partition))
	b.account.Append(account)
	b.hint.AppendBytes(hint)
}

// InsertHints stores a batch. Each hint replaces the account's last.
func (s *Store) InsertHints(ctx context.Context, b *HintBatch) error {
	return s.insert(ctx, "billing_hints", proto.Input{
		{Name: "partition", Data: &b.partition}, {Name: "account", Data: &b.account}, {Name: "hint", Data: &b.hint},
	})
}

// ScanHints visits the hints of some partitions. A hint is only valid during the call.
func (s *Store) ScanHints(
	ctx context.Context,
	partitions []int,
	visit func(partition int, account string, hint []byte) error,
) error {
	var b HintBatch
	query := ch.Query{Body: "SELECT partition, account, hint FROM billing_hints FINAL WHERE " +
		inPartitions(partitions)}
	return s.stream(ctx, query, []proto.ColResult{&b.partition, &b.account, &b.hint}, func(rows int) error {
		for i := range rows {
			if err := visit(int(b.partition[i]), b.account.Row(i), b.hint.RowBytes(i)); err != nil {
				return err
			}
		}
		return nil
	})
}
