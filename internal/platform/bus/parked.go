package bus

import (
	"context"
	"errors"
	"strconv"
	"strings"
)

// SubmitOrPark is Submit for a service that must go on even if the usage stream is full, as a meter must: the
// stream only empties as the meter gets through it. What has no room is parked, under an id that names the call.
func (b *Bus) SubmitOrPark(ctx context.Context, id string, intakes ...Intake) error {
	for i, intake := range intakes {
		err := b.Submit(ctx, intake)
		if errors.Is(err, ErrFull) {
			err = b.Park(ctx, id+"-"+strconv.Itoa(i), intake)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Park keeps a usage message with the documents, until Unpark puts it on its stream.
func (b *Bus) Park(ctx context.Context, id string, intake Intake) error {
	message := intake.message()
	message.Subject = ParkedKey.Subject(id) + "." + message.Subject
	_, err := b.publishOne(ctx, message)
	return err
}

// Unpark moves the parked messages to the usage stream, in order, for as long as that has room.
// After a crash a message may be moved twice, which is as harmless as any other repeat.
func (b *Bus) Unpark(ctx context.Context) error {
	for {
		raw, err := b.next(ctx, ParkedKey.Under(), 0)
		if raw == nil {
			return err
		}
		_, raw.Subject, _ = strings.Cut(strings.TrimPrefix(raw.Subject, ParkedKey.Subject()+"."), ".")
		err = b.Submit(ctx, b.intake(raw))
		if errors.Is(err, ErrFull) {
			return nil
		}
		if err == nil {
			err = b.DeleteMessage(ctx, State, raw.Sequence)
		}
		if err != nil {
			return err
		}
	}
}

// HasParked reports whether any usage message is parked.
func (b *Bus) HasParked(ctx context.Context) (bool, error) {
	raw, err := b.last(ctx, ParkedKey.Under())
	return raw != nil, err
}
