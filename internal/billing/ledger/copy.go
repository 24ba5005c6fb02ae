package ledger

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Copy is the invoices' stream again, in ClickHouse and sorted by account. NATS gives a ledger one message at a time,
// each from another part of the stream, which made a close of many accounts slow down as their number grew.
//
// The stream stays the truth. A book from the copy has the position of its last event, so an event that is appended to
// an outdated one is refused.
type Copy struct {
	Bus   *bus.Bus
	Store *store.Store

	follower Follower
}

// insertBytes is about how much goes into one insert of the copy or the index.
const insertBytes = 16 << 20

// CatchUp adds the events that the copy lacks.
func (c *Copy) CatchUp(ctx context.Context) error {
	_, err := c.follower.CatchUp(ctx, c.Bus, Table{Through: c.Store.LedgersCopiedThrough, Extend: c.extend})
	if err != nil {
		return fmt.Errorf("copy the ledgers: %w", err)
	}
	return nil
}

func (c *Copy) extend(ctx context.Context, after, _ uint64) error {
	var events store.LedgerBatch
	err := bus.Replay(ctx, c.Bus, bus.Invoices.Under(), after, func(stored bus.Stored[json.RawMessage]) error {
		events.Add(stored.Subject, stored.Sequence, stored.Data)
		if events.Bytes() < insertBytes {
			return nil
		}
		return c.Store.InsertLedgerEvents(ctx, &events)
	})
	if err != nil {
		return err
	}
	return c.Store.InsertLedgerEvents(ctx, &events)
}

// History is an account's events, in order and not yet decoded.
type History []copiedEvent

type copiedEvent struct {
	position uint64
	data     []byte
}

// Histories returns the history of each of some accounts, as of the last CatchUp or later.
func (c *Copy) Histories(ctx context.Context, accounts []string) ([]History, error) {
	subjects := make([]string, len(accounts))
	for i, account := range accounts {
		var err error
		subjects[i], err = c.Bus.Fit(bus.Invoices.Subject(account))
		if err != nil {
			return nil, err
		}
	}
	bySubject := make(map[string]History, len(subjects))
	err := c.Store.ScanLedgerEvents(ctx, subjects, func(subject string, position uint64, event []byte) {
		bySubject[subject] = append(bySubject[subject], copiedEvent{position, slices.Clone(event)})
	})
	if err != nil {
		return nil, fmt.Errorf("read the copy of the ledgers: %w", err)
	}
	histories := make([]History, len(accounts))
	for i, subject := range subjects {
		history := slices.Clone(bySubject[subject])
		slices.SortFunc(history, func(a, b copiedEvent) int { return cmp.Compare(a.position, b.position) })
		histories[i] = slices.CompactFunc(history, func(a, b copiedEvent) bool { return a.position == b.position })
	}
	return histories, nil
}

// Book returns the ledger that the events make.
func (h History) Book(account string) (*Book, error) {
	book := NewBook(account)
	for _, copied := range h {
		var event Event
		err := bus.Decode(copied.data, &event)
		if err == nil {
			err = book.applyAt(copied.position, event)
		}
		if err != nil {
			return nil, fmt.Errorf("the copy of message %d: %w", copied.position, err)
		}
	}
	return book, nil
}
