package notifier

import (
	"context"
	"encoding/json"
	"strconv"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/outbox"
)

// recipients lists the addresses of a mail receiver. Each has its own place in the streams
// and its own deliveries, so that a dead one holds up no other. Any other receiver has just "".
func (r *Receiver) recipients() []string {
	if r.Type == "mail" {
		return r.To
	}
	return []string{""}
}

// register gives each recipient that is new a checkpoint at the end of a family's stream.
func register(ctx context.Context, b *bus.Bus, r *Receiver, family bus.Family) error {
	last, err := bus.Last[json.RawMessage](ctx, b, family.Under())
	if err != nil {
		return err
	}
	// In format 1 all of a mail receiver's addresses had one checkpoint.
	sharedSubject := outbox.CheckpointSubject(r.Name, family, "")
	shared, err := bus.Last[outbox.Checkpoint](ctx, b, sharedSubject)
	if err != nil {
		return err
	}
	start := outbox.Checkpoint{Started: true, Sequence: last.Sequence}
	if shared.Data.Started {
		start = shared.Data
	}
	for _, recipient := range r.recipients() {
		subject := outbox.CheckpointSubject(r.Name, family, recipient)
		_, err := bus.Update(ctx, b, subject, func(p *outbox.Checkpoint) error {
			if p.Started {
				return bus.ErrStop
			}
			*p = start
			return nil
		})
		if err != nil {
			return err
		}
	}
	if r.Type != "mail" || !shared.Data.Started {
		return nil
	}
	err = bus.Replay(ctx, b, outbox.Of(r.Name), 0, func(stored bus.Stored[outbox.Delivery]) error {
		if d := stored.Data; d.Family == family && d.Recipient == "" && d.State == outbox.Retrying {
			return b.Delete(ctx, stored.Subject) // each address now has a delivery of its own
		}
		return nil
	})
	if err != nil {
		return err
	}
	return b.Delete(ctx, sharedSubject)
}

// deliveryID is the same whenever an event is delivered to a recipient.
func (c *worker) deliveryID(family bus.Family, sequence uint64, recipient string) string {
	parts := []string{"delivery", c.receiver.Name, string(family), strconv.FormatUint(sequence, 10)}
	if recipient != "" {
		parts = append(parts, recipient)
	}
	return c.Bus.EventID(parts...)[:16]
}

// overtaken reports whether the recipient has been sent a later change of the alert that a delivery is about.
func (c *worker) overtaken(ctx context.Context, d outbox.Delivery, subject string) (found bool, err error) {
	passed, err := bus.Last[outbox.Checkpoint](ctx, c.Bus, outbox.CheckpointSubject(d.Receiver, d.Family, d.Recipient))
	if err != nil {
		return false, err
	}
	err = bus.Replay(ctx, c.Bus, subject, d.Sequence, func(event bus.Stored[json.RawMessage]) error {
		later := outbox.Delivery{Receiver: d.Receiver, ID: c.deliveryID(d.Family, event.Sequence, d.Recipient)}
		stored, err := bus.Last[outbox.Delivery](ctx, c.Bus, later.Subject())
		// A success is soon forgotten, and a failure is not.
		forgotten := stored.Sequence == 0 && (passed.Sequence == 0 || event.Sequence <= passed.Data.Sequence)
		if err == nil && (forgotten || stored.Data.State == outbox.Delivered) {
			found = true
			return bus.ErrStop
		}
		return err
	})
	return found, err
}
