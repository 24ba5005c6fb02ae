package store

import (
	"context"
	"fmt"

	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// Checksum stands for a quantity beside its id, in a quarter of the space. It is never UnknownChecksum.
type Checksum uint32

// UnknownChecksum is that of an id which format 1 stored.
const UnknownChecksum Checksum = 0

// ChecksumOf agrees with checksumSQL.
func ChecksumOf(quantity exact.Quantity) Checksum {
	return Checksum(quantity.Low%checksumPrime + 1)
}

const checksumPrime = 4294967291

var checksumSQL = fmt.Sprintf("toUInt32(reinterpretAsUInt64(reinterpretAsFixedString(quantity)) %% %d + 1)",
	checksumPrime)

// ConflictBatch gathers the records that were dropped for a repeated id, and had another quantity than the first.
type ConflictBatch struct {
	account, resource dictionaryWriter
	time              timeColumn
	position, first   proto.ColUInt64
	id                proto.ColStr
	quantity          quantityColumn
}

// Add copies into the batch a record whose id first arrived at a position.
func (b *ConflictBatch) Add(a *Arrival, first uint64) {
	b.account.add(a.Account)
	b.resource.add(a.Resource)
	b.time.Append(a.TimeMs)
	b.position.Append(a.Position)
	b.first.Append(first)
	b.id.Append(a.ID)
	b.quantity.Append(proto.Decimal128(a.Value))
}

// InsertConflicts stores a batch, and empties it. Doing so twice is harmless.
func (s *Store) InsertConflicts(ctx context.Context, b *ConflictBatch) error {
	defer func() { *b = ConflictBatch{} }()
	return s.insert(ctx, "conflicts", proto.Input{
		{Name: "account", Data: b.account.column()},
		{Name: "resource", Data: b.resource.column()},
		{Name: "time", Data: &b.time},
		{Name: "position", Data: &b.position},
		{Name: "first_position", Data: &b.first},
		{Name: "id", Data: &b.id},
		{Name: "quantity", Data: &b.quantity},
	})
}

// Conflicts counts a resource's conflicting records, and describes the first of them.
type Conflicts struct {
	Resource string `ch:"resource"`
	Records  uint64 `ch:"records"`
	Account  string `ch:"first_account"`
	ID       string `ch:"first_id"`
	Quantity string `ch:"first_quantity"`
	TimeMs   int64  `ch:"first_ms"`
}

// CountConflicts counts, by resource, the conflicting records of a filter's account and times. It leaves out those
// whose first has been withdrawn since, because amending or restating it is the way to settle one.
func (s *Store) CountConflicts(ctx context.Context, filter RecordFilter) ([]Conflicts, error) {
	return list[Conflicts](ctx, s, fmt.Sprintf(`SELECT resource, count() AS records,
			argMin(account, position) AS first_account, argMin(id, position) AS first_id,
			toString(argMin(quantity, position)) AS first_quantity, %[1]s AS first_ms
		FROM (SELECT * FROM conflicts FINAL WHERE %[2]s) AS c LEFT ANY JOIN (
			SELECT position AS first_position, voided_at FROM voids
			WHERE (account, resource, position) IN (SELECT account, resource, first_position FROM conflicts WHERE %[2]s)
		) AS v USING first_position WHERE voided_at < position
		GROUP BY resource ORDER BY resource`, millis("argMin(time, position)"), filter.keys()))
}
