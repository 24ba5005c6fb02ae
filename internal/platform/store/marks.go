package store

import (
	"context"
	"strconv"

	"github.com/ClickHouse/ch-go/proto"
)

// Mark is a position in a stream: a sequence, and where known, when the stream took that message.
// The time tells the message from another that got its sequence after the stream was put back.
type Mark struct {
	Sequence uint64 `json:"sequence"`
	TimeNs   int64  `json:"time_ns,omitempty"`
}

// MarkName says what a Mark is the position of.
type MarkName string

// DeletedMark is where the state stream had come when retention last deleted records.
const DeletedMark MarkName = "deleted"

// StreamMark is the furthest that a stream has been seen to reach.
func StreamMark(family string) MarkName { return MarkName("stream." + family) }

// SummedMark is the usage message up to which a partition is stored and summed.
func SummedMark(partition int) MarkName { return MarkName("summed." + strconv.Itoa(partition)) }

// CheckpointMark is the serial of the last checkpoint that a meter set out to store for a partition.
func CheckpointMark(partition int) MarkName { return MarkName("checkpoint." + strconv.Itoa(partition)) }

// Marks is marks by name. One that is absent is 0.
type Marks map[MarkName]Mark

// Raise sets a mark, unless it is already further.
func (m Marks) Raise(name MarkName, mark Mark) {
	if mark.Sequence > m[name].Sequence {
		m[name] = mark
	}
}

const marksSchema = 3

// Marks returns the highest value of each mark.
func (s *Store) Marks(ctx context.Context) (Marks, error) {
	connected, err := s.connect(ctx)
	if err != nil || connected.schema < marksSchema {
		return Marks{}, err
	}
	rows, err := list[struct {
		Name     string `ch:"name"`
		Sequence uint64 `ch:"value"`
		TimeNs   int64  `ch:"time_ns"`
	}](ctx, s, "SELECT name, value, time_ns FROM marks")
	marks := Marks{}
	for _, row := range rows {
		marks.Raise(MarkName(row.Name), Mark{row.Sequence, row.TimeNs})
	}
	return marks, err
}

// RaiseMarks stores marks. Of two values the higher counts.
func (s *Store) RaiseMarks(ctx context.Context, marks Marks) error {
	var names proto.ColStr
	var sequences proto.ColUInt64
	var times proto.ColInt64
	for name, mark := range marks {
		names.Append(string(name))
		sequences.Append(mark.Sequence)
		times.Append(mark.TimeNs)
	}
	return s.insert(ctx, "marks", proto.Input{
		{Name: "name", Data: &names},
		{Name: "value", Data: &sequences},
		{Name: "time_ns", Data: &times},
	})
}

// ResetMarks replaces all marks.
func (s *Store) ResetMarks(ctx context.Context, marks Marks) error {
	if err := s.exec(ctx, "TRUNCATE TABLE marks"); err != nil {
		return err
	}
	return s.RaiseMarks(ctx, marks)
}

// Identity says whose a database is.
type Identity struct {
	Deployment string `ch:"deployment"`
	HasRecords bool   `ch:"has_records"`
}

// Identity reads whose the database is now, which may have changed since it was connected to.
func (s *Store) Identity(ctx context.Context) (Identity, error) {
	rows, err := list[Identity](ctx, s, "SELECT value AS deployment, "+
		"toBool(ifNull((SELECT 1 FROM records LIMIT 1), 0)) AS has_records FROM meta WHERE name = 'deployment' LIMIT 1")
	if err == nil && len(rows) == 0 {
		err = s.failure("read meta", ErrNoDatabase)
	}
	if err != nil {
		return Identity{}, err
	}
	return rows[0], nil
}

// LastSequence returns the highest sequence that any row carries. It reads a column of every table.
func (s *Store) LastSequence(ctx context.Context) (last uint64, err error) {
	for table, sequence := range sequenceColumns {
		highest, err := s.count(ctx, "SELECT toUInt64(max("+sequence+")) FROM "+table)
		if err != nil {
			return 0, err
		}
		last = max(last, highest)
	}
	return last, nil
}
