package ledger

import (
	"context"
	"fmt"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Load reads an account's ledger.
func Load(ctx context.Context, b *bus.Bus, account string) (*Book, error) {
	book := NewBook(account)
	err := bus.Replay(ctx, b, bus.Invoices.Subject(account), 0, func(stored bus.Stored[Event]) error {
		if err := book.applyAt(stored.Sequence, stored.Data); err != nil {
			return fmt.Errorf("message %d on %s: %w", stored.Sequence, stored.Subject, err)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the ledger: %w", err)
	}
	return book, nil
}

// applyAt applies the event that the stream has at a position.
func (b *Book) applyAt(position uint64, event Event) error {
	if err := b.Apply(event); err != nil {
		return err
	}
	b.Position = position
	return nil
}
