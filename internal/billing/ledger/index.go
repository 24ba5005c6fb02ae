package ledger

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Index is a copy of every document in ClickHouse, for lists that cross accounts. Nothing is billed by it.
//
// Any process may extend it. Each inserts the events in order, from the last one there, so it has no gaps.
type Index struct {
	Bus   *bus.Bus
	Store *store.Store

	mutex sync.Mutex
	// through is how far the index is known to reach.
	through uint64
}

// indexedEvent is an Event whose documents are left as they are.
type indexedEvent struct {
	Invoice    json.RawMessage `json:"invoice"`
	CreditNote json.RawMessage `json:"credit_note"`
}

// CatchUp adds the events that the index lacks.
func (x *Index) CatchUp(ctx context.Context) error {
	const insertBytes = 16 << 20
	x.mutex.Lock()
	defer x.mutex.Unlock()
	end, err := x.Bus.LastSequence(ctx, bus.Invoices)
	if err != nil || end <= x.through {
		return err
	}
	after, err := x.Store.IndexedThrough(ctx)
	if err != nil {
		return err
	}
	var rows []store.IndexedInvoice
	bytes := 0
	err = bus.Replay(ctx, x.Bus, bus.Invoices.Under(), after, func(stored bus.Stored[indexedEvent]) error {
		for _, document := range []json.RawMessage{stored.Data.Invoice, stored.Data.CreditNote} {
			if len(document) == 0 {
				continue
			}
			row, err := indexRow(document, stored.Sequence)
			if err != nil {
				return err
			}
			rows = append(rows, row)
			bytes += len(document)
		}
		if bytes < insertBytes {
			return nil
		}
		full := rows
		rows = nil
		bytes = 0
		return x.Store.IndexInvoices(ctx, full)
	})
	if err == nil {
		err = x.Store.IndexInvoices(ctx, rows)
	}
	if err != nil {
		return fmt.Errorf("index the invoices: %w", err)
	}
	x.through = end
	return nil
}

func indexRow(document json.RawMessage, position uint64) (store.IndexedInvoice, error) {
	var key struct {
		Account string `json:"account"`
		Number  uint32 `json:"number"`
		Status  string `json:"status"`
	}
	if err := json.Unmarshal(document, &key); err != nil {
		return store.IndexedInvoice{}, fmt.Errorf("message %d: %w", position, err)
	}
	return store.IndexedInvoice{
		Account:  key.Account,
		Number:   key.Number,
		Position: position,
		Status:   key.Status,
		Document: string(document),
	}, nil
}

// WithStatus returns, by account and number, the first count documents of a status that are not before one.
func (x *Index) WithStatus(
	ctx context.Context,
	status Status,
	fromAccount string,
	fromNumber, count int,
) ([]Invoice, error) {
	if err := x.CatchUp(ctx); err != nil {
		return nil, err
	}
	rows, err := x.Store.InvoicesWithStatus(ctx, string(status), fromAccount, fromNumber, count)
	invoices := make([]Invoice, len(rows))
	for i, row := range rows {
		if err := json.Unmarshal([]byte(row.Document), &invoices[i]); err != nil {
			return nil, fmt.Errorf("the index's copy of %s/%d: %w", row.Account, row.Number, err)
		}
	}
	return invoices, err
}

// Accounts lists, sorted, the first count accounts that have a document and are not before a name.
func (x *Index) Accounts(ctx context.Context, from string, count int) ([]string, error) {
	if err := x.CatchUp(ctx); err != nil {
		return nil, err
	}
	return x.Store.AccountsWithInvoices(ctx, from, count)
}
