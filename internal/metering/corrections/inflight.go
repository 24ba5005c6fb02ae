package corrections

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// A correction is checked against the retention marks and then sent, and retention could make its time final in
// between. To rule that out, each side writes first and reads second: a correction notes that it is in flight
// before it reads the marks, and retention closes the time before it looks for such notes. One always sees the other.

const (
	// FlightTimeout bounds the time from a correction's check to its message.
	FlightTimeout = 10 * time.Minute
	// noteLifetime is how long the note of a server that has stopped is heeded.
	noteLifetime = FlightTimeout + 5*time.Minute
)

// inFlight runs the check and the sending of a correction.
func (s *Service) inFlight(ctx context.Context, id string, checkAndSend func(context.Context) error) error {
	note := bus.CorrectionInFlightKey.Subject(id, rand.Text())
	if err := bus.Put(ctx, s.Bus, note, true); err != nil {
		return fmt.Errorf("begin the correction: %w", err)
	}
	// A note that can't be deleted only delays retention.
	defer func() { _ = s.Bus.Purge(context.WithoutCancel(ctx), note, 0) }()
	bounded, cancel := context.WithTimeout(ctx, FlightTimeout)
	defer cancel()
	return checkAndSend(bounded)
}

// InFlight reports whether some correction may have passed its check, and not yet have reached the stream.
func InFlight(ctx context.Context, b *bus.Bus) (found bool, err error) {
	err = bus.Replay(ctx, b, bus.CorrectionInFlightKey.Under(), 0, func(note bus.Stored[bool]) error {
		if time.Since(note.Time) > noteLifetime {
			return b.Purge(ctx, note.Subject, 0)
		}
		found = true
		return bus.ErrStop
	})
	return found, err
}
