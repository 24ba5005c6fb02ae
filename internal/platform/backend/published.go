package backend

import (
	"bytes"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// ReadPublished visits the records of a message that any NATS client may have
// sent, in protobuf or JSON. An error means that the rest of it is unreadable.
func ReadPublished(data []byte, visit func(index int, record *usage.Record, err error)) error {
	// Protobuf starts with 0x0A, a newline, so the first byte alone doesn't tell.
	count, err := usage.CountBatch(data)
	if count >= store.MaxIndex {
		return errTooMany
	}
	if err == nil {
		return usage.ReadBatch(data, visit)
	}
	if text := bytes.TrimLeft(data, " \t\r\n\ufeff"); len(text) == 0 || text[0] != '[' && text[0] != '{' {
		return fmt.Errorf("the message is not JSON, and %w", err)
	}
	return files.ReadJSON(data, func(row files.Row) error {
		if row.Index >= store.MaxIndex {
			return errTooMany
		}
		visit(row.Index, &row.Record, row.Err)
		return nil
	})
}

var errTooMany = fmt.Errorf("a message may hold at most %d records", store.MaxIndex)

// Address fills in a record's cloud and account from its subject, where it has
// none. It refuses another cloud: the subject is what a token's scope limits.
func Address(record *usage.Record, cloud, account string) error {
	if record.Account == "" {
		record.Account = account
	}
	if record.Cloud == "" {
		record.Cloud = cloud
	}
	if record.Cloud != cloud {
		return fmt.Errorf("cloud %q is not the subject's cloud, %q", record.Cloud, cloud)
	}
	return nil
}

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
	// Payload is the message, for the first of its records that was not.
	Payload []byte `json:"payload,omitempty"`
	// Truncated is set if Payload had to be cut to fit in an event.
	Truncated bool `json:"truncated,omitempty"`
}

// Rejection returns the event that refuses a record, which is nil if unreadable.
func (b *Backend) Rejection(message *bus.Intake, index int, record *usage.Record, reason error) bus.Event[Rejection] {
	rejection := Rejection{
		ID: b.EventID(
			"rejected",
			strconv.FormatUint(store.Position(message.Sequence, index), 10),
		),
		Time: message.Time.UTC(),
		Reason: fmt.Sprintf(
			"%.1000s",
			reason,
		),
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

// Attach adds a message to a rejection, as much of it as fits in base64.
func (b *Backend) Attach(rejection *Rejection, data []byte) {
	room := int(b.Bus.Conn.MaxPayload()-16<<10) / 4 * 3
	rejection.Payload = data[:min(len(data), room)]
	rejection.Truncated = len(data) > room
}

// Replayed says what became of the rejections that were tried again.
type Replayed struct {
	Accepted int `json:"accepted"`
	// Rejected ones are still refused, and stay in the stream.
	Rejected int `json:"rejected"`
}

// ReplayRejected submits again each rejected record that matches a filter and
// that the catalog now accepts, and removes it from the stream.
func (b *Backend) ReplayRejected(ctx context.Context, filter string) (Replayed, error) {
	var result Replayed
	var taken []uint64
	submission := b.NewSubmission()
	commit := func() error {
		err := submission.Commit(ctx)
		for i := 0; i < len(taken) && err == nil; i++ {
			err = b.Bus.Stream(filter).DeleteMsg(ctx, taken[i])
		}
		result.Accepted = result.Accepted + len(taken)
		taken = nil
		return err
	}
	err := bus.Replay(ctx, b.Bus, filter, 0, func(stored bus.Stored[Rejection]) error {
		rejection := stored.Data
		if rejection.Backfill != submission.Backfill || len(taken) == 1000 {
			if err := commit(); err != nil {
				return err
			}
			submission.Backfill = rejection.Backfill
		}
		if rejection.Record != nil {
			record := rejection.Record.Record()
			if Address(&record, rejection.Cloud, rejection.Account) == nil && submission.Add(ctx, &record) == nil {
				taken = append(taken, stored.Sequence)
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
