package submit

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Rejection is a record that was published to NATS and refused.
type Rejection struct {
	ID     string    `json:"id"`
	Time   time.Time `json:"time"`
	Reason string    `json:"reason"`
	// Cloud and Account are those of the subject that it was published to.
	Cloud   string `json:"cloud"`
	Account string `json:"account"`
	// Index is the record's place in its message.
	Index    int  `json:"index"`
	Backfill bool `json:"backfill"`
	// Record is what was read, if the record was readable.
	Record *usage.Document `json:"record,omitempty"`
	// Payload is the whole message. Only the first unreadable record of a message carries it.
	Payload []byte `json:"payload,omitempty"`
	// Truncated is set if Payload had to be cut to fit in an event.
	Truncated bool `json:"truncated,omitempty"`
}

// RejectionEvent returns the event that refuses one record of a message. The record is nil if it was unreadable.
func RejectionEvent(
	b *bus.Bus,
	message *bus.Intake,
	index int,
	record *usage.Record,
	reason error,
) bus.Event[Rejection] {
	rejection := Rejection{
		ID:       b.EventID("rejected", strconv.FormatUint(store.Position(message.Sequence, index), 10)),
		Time:     message.Time.UTC(),
		Reason:   fmt.Sprintf("%.1000s", reason),
		Cloud:    message.Cloud,
		Account:  message.Account,
		Index:    index,
		Backfill: message.History,
	}
	if record != nil {
		rejection.Record = new(record.Document())
	}
	// A subject that NATS only just took could be too long once it is encoded again.
	subject := bus.Rejected.Subject(fmt.Sprintf("%.256s", message.Cloud), fmt.Sprintf("%.256s", message.Account))
	return bus.Event[Rejection]{
		Subject: subject, Type: "headroom.rejected", ID: rejection.ID, Time: rejection.Time, Data: rejection,
	}
}

// Attach adds a message's data to the rejection: as much of it as fits, in base64, in an event of maxPayload bytes.
func (r *Rejection) Attach(data []byte, maxPayload int64) {
	const otherFieldsBytes = 16 << 10
	room := int(maxPayload-otherFieldsBytes) / 4 * 3
	r.Payload = data[:min(len(data), room)]
	r.Truncated = len(data) > room
}

// Replayed says what became of the rejections that were tried again.
type Replayed struct {
	Accepted int `json:"accepted"`
	// Rejected ones are still refused, and stay in the stream.
	Rejected int `json:"rejected"`
}

// replayBatch is how many replayed records are committed together.
const replayBatch = 1000

// ReplayRejected submits again each rejected record that matches a filter and
// that the catalog now accepts, and removes it from the stream.
func (s *Submitter) ReplayRejected(ctx context.Context, filter string) (Replayed, error) {
	var result Replayed
	var accepted []uint64
	submission := s.NewSubmission()
	commit := func() error {
		if err := submission.Commit(ctx); err != nil {
			return fmt.Errorf("store the replayed records: %w", err)
		}
		for _, sequence := range accepted {
			if err := s.bus.Stream(filter).DeleteMsg(ctx, sequence); err != nil {
				return fmt.Errorf("remove a replayed rejection: %w", err)
			}
		}
		result.Accepted += len(accepted)
		accepted = nil
		return nil
	}
	err := bus.Replay(ctx, s.bus, filter, 0, func(stored bus.Stored[Rejection]) error {
		rejection := stored.Data
		if rejection.Backfill != submission.Backfill || len(accepted) == replayBatch {
			if err := commit(); err != nil {
				return err
			}
			submission.Backfill = rejection.Backfill
		}
		if rejection.Record != nil {
			record := rejection.Record.Record()
			if Address(&record, rejection.Cloud, rejection.Account) == nil && submission.Add(ctx, &record) == nil {
				accepted = append(accepted, stored.Sequence)
				return nil
			}
		}
		result.Rejected++
		return nil
	})
	if err != nil {
		return result, err
	}
	err = commit()
	return result, err
}
