package submit

import (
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
	// More holds further records of the same subject. Only a flood of rejections is published this way.
	More []FurtherRejection `json:"more,omitempty"`
}

// FurtherRejection is a refused record that shares the event of another.
type FurtherRejection struct {
	ID     string          `json:"id"`
	Reason string          `json:"reason"`
	Index  int             `json:"index"`
	Record *usage.Document `json:"record,omitempty"`
}

// Append adds a rejection of the same subject, which has no payload, to this one's event.
func (r *Rejection) Append(other Rejection) {
	r.More = append(r.More, FurtherRejection{other.ID, other.Reason, other.Index, other.Record})
}

// Each returns the event's rejections one by one.
func (r Rejection) Each() []Rejection {
	more := r.More
	r.More = nil
	all := []Rejection{r}
	r.Payload = nil
	r.Truncated = false
	for _, further := range more {
		r.ID = further.ID
		r.Reason = further.Reason
		r.Index = further.Index
		r.Record = further.Record
		all = append(all, r)
	}
	return all
}

// EventID differs between events that begin alike, as they may if a meter reads the same messages again.
func (r Rejection) EventID() string {
	if len(r.More) == 0 {
		return r.ID
	}
	return fmt.Sprintf("%s-%s-%d", r.ID, r.More[len(r.More)-1].ID, len(r.More))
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
		Subject: subject, Type: rejectedType, ID: rejection.ID, Time: rejection.Time, Data: rejection,
	}
}

// Attach adds a message's data to the rejection: as much of it as fits, in base64, in an event of maxPayload bytes.
func (r *Rejection) Attach(data []byte, maxPayload int64) {
	const otherFieldsBytes = 16 << 10
	room := int(maxPayload-otherFieldsBytes) / 4 * 3
	r.Payload = data[:min(len(data), room)]
	r.Truncated = len(data) > room
}

const rejectedType = "headroom.rejected"
