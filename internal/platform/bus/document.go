package bus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nats-io/nats.go"
)

// Put replaces the document on a State or Notes subject. Last reads it, and
// Replay lists those under a filter.
func Put[T any](ctx context.Context, b *Bus, subject string, value T) error {
	message, err := document(subject, value)
	if err == nil {
		_, err = b.publishOne(ctx, message)
	}
	return err
}

// Swap is Put that fails with ErrConflict unless the document still has
// sequence seen (0 for none). It returns the new sequence.
func Swap[T any](ctx context.Context, b *Bus, subject string, value T, seen uint64) (uint64, error) {
	message, err := document(subject, value)
	if err != nil {
		return 0, err
	}
	return b.publishOne(ctx, expecting(message, seen))
}

func document[T any](subject string, value T) (*nats.Msg, error) {
	data, err := json.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("encode %s: %w", subject, err)
	}
	return &nats.Msg{Subject: subject, Data: data}, nil
}

// Update applies change to a document, or to the zero value if there is none,
// and starts over if another writer got in first. A change that returns
// ErrStop leaves the document as it is.
func Update[T any](ctx context.Context, b *Bus, subject string, change func(*T) error) (T, error) {
	const attempts = 50
	for attempt := 1; ; attempt++ {
		stored, seen, err := lastOrDeleted[T](ctx, b, subject)
		if err == nil {
			err = change(&stored.Data)
		}
		if err == nil {
			_, err = Swap(ctx, b, subject, stored.Data, seen)
		}
		if !errors.Is(err, ErrConflict) || attempt == attempts {
			return stored.Data, unlessStopped(err)
		}
		time.Sleep(rand.N(time.Duration(attempt) * time.Millisecond)) //nolint:gosec // only jitter
	}
}
