package meter

import (
	"context"
	"fmt"

	"golang.org/x/sync/semaphore"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	queuedMessages = 4096
	queuedBytes    = 8 << 20
)

// messageQueue holds the messages that wait for the intake. It is bounded both in number and in bytes.
type messageQueue struct {
	messages chan bus.Intake
	room     *semaphore.Weighted
}

func newMessageQueue() messageQueue {
	return messageQueue{make(chan bus.Intake, queuedMessages), semaphore.NewWeighted(queuedBytes)}
}

func weight(message bus.Intake) int64 { return int64(min(len(message.Data), queuedBytes)) }

// push waits for room.
func (q messageQueue) push(ctx context.Context, message bus.Intake) error {
	if err := q.room.Acquire(ctx, weight(message)); err != nil {
		return fmt.Errorf("wait for room in the queue: %w", err)
	}
	select {
	case q.messages <- message:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// release frees the room of a message that has been taken from the channel.
func (q messageQueue) release(message bus.Intake) { q.room.Release(weight(message)) }
