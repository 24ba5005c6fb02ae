package bus

import (
	"context"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// Expire removes the documents under a key that were last written before a time. A crash may bring one back, so it
// is only for documents whose readers check their age too.
func (b *Bus) Expire(ctx context.Context, key Key, before time.Time) error {
	last, err := b.last(ctx, key.Under())
	if last == nil {
		return err
	}
	// A stream is in order of time, so bisect it for the first sequence to keep.
	low := uint64(1)
	high := last.Sequence + 1
	for low < high {
		middle := low + (high-low)/2
		raw, err := b.next(ctx, key.Under(), middle-1)
		if err != nil {
			return err
		}
		if raw != nil && raw.Time.Before(before) {
			low = raw.Sequence + 1
		} else {
			high = middle
		}
	}
	if low == 1 {
		return nil
	}
	return b.purge(ctx, key.Under(), jetstream.WithPurgeSubject(key.Under()), jetstream.WithPurgeSequence(low))
}
