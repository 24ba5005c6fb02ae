package ledger

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Index is a copy of every document in ClickHouse, for lists that cross accounts. Nothing is billed by it.
type Index struct {
	Bus   *bus.Bus
	Store *store.Store

	follower Follower
}

// CatchUp adds the events that the index lacks.
func (x *Index) CatchUp(ctx context.Context) error {
	_, err := x.follower.CatchUp(ctx, x.Bus, Table{Through: x.Store.IndexedThrough, Extend: x.extend})
	if err != nil {
		return fmt.Errorf("index the invoices: %w", err)
	}
	return nil
}

func (x *Index) extend(ctx context.Context, after, _ uint64) error {
	var rows []store.IndexedInvoice
	bytes := 0
	err := ReplayChanges(ctx, x.Bus, after, func(position uint64, change Change) error {
		for _, document := range change.Documents() {
			row, err := indexRow(document, position)
			if err != nil {
				return err
			}
			rows = append(rows, row)
			bytes += len(row.Document)
		}
		if bytes < insertBytes {
			return nil
		}
		full := rows
		rows = nil
		bytes = 0
		return x.Store.IndexInvoices(ctx, full)
	})
	if err != nil {
		return err
	}
	return x.Store.IndexInvoices(ctx, rows)
}

func indexRow(invoice *Invoice, position uint64) (store.IndexedInvoice, error) {
	document, err := json.Marshal(invoice)
	if err != nil {
		return store.IndexedInvoice{}, fmt.Errorf("encode %s: %w", invoice.Name(), err)
	}
	row := store.IndexedInvoice{
		Account:        invoice.Account,
		Number:         uint32(invoice.Number),
		Position:       position,
		Status:         string(invoice.Status),
		DocumentNumber: invoice.DocumentNumber,
		Currency:       invoice.Currency,
		Document:       string(document),
	}
	if invoice.Outstanding.Sign() != 0 {
		row.Outstanding = invoice.Outstanding.String()
	}
	if invoice.Collectable() {
		row.OverdueMs = invoice.OverdueFrom().UnixMilli()
	}
	return row, nil
}

// Filter narrows a list of documents. Its zero fields narrow nothing.
type Filter struct {
	Account        string
	Status         Status
	DocumentNumber string
	// OverdueAt keeps the invoices that are outstanding and past due at that moment.
	OverdueAt time.Time
	// OverdueSince narrows that to those that became so at or after this moment.
	OverdueSince time.Time
}

// Find returns, by account and number, the first count documents that pass a filter and are not before one.
// Each is in its latest state, so one that changes meanwhile may no longer pass.
func (x *Index) Find(ctx context.Context, f Filter, fromAccount string, fromNumber, count int) ([]Invoice, error) {
	if err := x.CatchUp(ctx); err != nil {
		return nil, err
	}
	filter := store.InvoiceFilter{Account: f.Account, Status: string(f.Status), DocumentNumber: f.DocumentNumber}
	if !f.OverdueAt.IsZero() {
		filter.OverdueAtMs = f.OverdueAt.UnixMilli()
	}
	if !f.OverdueSince.IsZero() {
		filter.OverdueSinceMs = f.OverdueSince.UnixMilli()
	}
	rows, err := x.Store.FindInvoices(ctx, filter, fromAccount, fromNumber, count)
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
