package outbox

import (
	"context"
	"strings"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Checkpoint is how far a receiver, or one address of it, has got through a family's stream.
type Checkpoint struct {
	Started  bool   `json:"started"`
	Sequence uint64 `json:"sequence"`
}

// CheckpointSubject is where a Checkpoint is kept. The recipient is empty except for mail.
func CheckpointSubject(receiver string, family bus.Family, recipient string) string {
	if recipient == "" {
		return bus.NotifiedKey.Subject(receiver, string(family))
	}
	return bus.NotifiedKey.Subject(receiver, string(family), recipient)
}

// Rewind forgets all about the events of a family after a sequence, which its stream has lost.
// Otherwise the new events that take their sequences would seem to have been delivered.
func Rewind(ctx context.Context, b *bus.Bus, family bus.Family, last uint64) error {
	err := bus.Replay(ctx, b, bus.NotifiedKey.Under(), 0, func(stored bus.Stored[Checkpoint]) error {
		names := strings.Split(strings.TrimPrefix(stored.Subject, bus.NotifiedKey.Subject()+"."), ".")
		if names[1] != string(family) || stored.Data.Sequence <= last {
			return nil
		}
		return bus.Put(ctx, b, stored.Subject, Checkpoint{Started: true, Sequence: last})
	})
	if err != nil {
		return err
	}
	return bus.Replay(ctx, b, Of(""), 0, func(stored bus.Stored[Delivery]) error {
		if stored.Data.Family != family || stored.Data.Sequence <= last {
			return nil
		}
		return b.Delete(ctx, stored.Subject)
	})
}
