package store

import (
	"context"

	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Arrival is a checked record with its place in the usage stream.
type Arrival struct {
	usage.Record
	// Value is the record's quantity in its resource's unit.
	Value    exact.Quantity
	Position uint64
	Backfill bool
}

// RecordBatch gathers records for one insert. Its zero value is ready, and Reset keeps its buffers.
type RecordBatch struct {
	account, resource, cloud, user, source dictionaryWriter
	time, end                              timeColumn
	position                               proto.ColUInt64
	instance, id, work                     proto.ColStr
	quantity                               quantityColumn
	workClosed, backfill                   proto.ColBool
	attributes                             mapColumn

	ofWork workIndex
}

type workIndex struct {
	account, resource dictionaryWriter
	work              proto.ColStr
	position          proto.ColUInt64
	time, end         timeColumn
	closes            proto.ColBool
}

// Add copies a record into the batch.
func (b *RecordBatch) Add(a *Arrival) {
	b.account.add(a.Account)
	b.resource.add(a.Resource)
	b.time.Append(a.TimeMs)
	b.position.Append(a.Position)
	b.end.Append(a.EndMs)
	b.cloud.add(a.Cloud)
	b.user.add(a.User)
	b.instance.Append(a.Instance)
	b.quantity.Append(proto.Decimal128(a.Value))
	b.id.Append(a.ID)
	b.source.add(a.Source)
	b.work.Append(a.Work)
	b.workClosed.Append(a.WorkClosed)
	b.backfill.Append(a.Backfill)
	for _, attribute := range a.Attributes {
		b.attributes.add(attribute.Name, attribute.Value)
	}
	b.attributes.endRow()
	if w := &b.ofWork; a.Work != "" {
		w.account.add(a.Account)
		w.work.Append(a.Work)
		w.position.Append(a.Position)
		w.resource.add(a.Resource)
		w.time.Append(a.TimeMs)
		w.end.Append(a.EndMs)
		w.closes.Append(a.WorkClosed)
	}
}

// Len returns the number of records in the batch.
func (b *RecordBatch) Len() int { return b.position.Rows() }

// HasWork reports whether any of the records belongs to a unit of work.
func (b *RecordBatch) HasWork() bool { return b.ofWork.position.Rows() > 0 }

// Reset empties the batch.
func (b *RecordBatch) Reset() {
	for _, column := range []*dictionaryWriter{&b.account, &b.resource, &b.cloud, &b.user, &b.source} {
		column.reset()
	}
	proto.Reset(&b.time, &b.end, &b.position, &b.instance, &b.id, &b.work, &b.quantity, &b.workClosed, &b.backfill)
	b.attributes.reset()
	b.ofWork = workIndex{}
}

func (b *RecordBatch) input() proto.Input {
	return proto.Input{
		{Name: "account", Data: b.account.column()},
		{Name: "resource", Data: b.resource.column()},
		{Name: "time", Data: &b.time},
		{Name: "position", Data: &b.position},
		{Name: "end", Data: &b.end},
		{
			Name: "cloud",
			Data: b.cloud.column(),
		},
		{Name: "user", Data: b.user.column()},
		{Name: "instance", Data: &b.instance},
		{Name: "quantity", Data: &b.quantity},
		{Name: "id", Data: &b.id},
		{Name: "source", Data: b.source.column()},
		{
			Name: "work",
			Data: &b.work,
		},
		{Name: "work_closed", Data: &b.workClosed},
		{Name: "backfill", Data: &b.backfill},
		{Name: "attributes", Data: b.attributes.column()},
	}
}

// InsertRecords stores a batch durably. Doing so twice is harmless.
func (s *Store) InsertRecords(ctx context.Context, b *RecordBatch) error {
	if err := s.insert(ctx, "records", b.input()); err != nil {
		return err
	}
	w := &b.ofWork
	return s.insert(ctx, "work_records", proto.Input{
		{
			Name: "account",
			Data: w.account.column(),
		},
		{Name: "work", Data: &w.work},
		{Name: "position", Data: &w.position},
		{Name: "resource", Data: w.resource.column()},
		{Name: "time", Data: &w.time},
		{Name: "end", Data: &w.end},
		{Name: "closes", Data: &w.closes},
	})
}
