package store

import (
	"context"
	"fmt"
	"strings"

	"github.com/ClickHouse/ch-go/proto"
)

// IndexedInvoice is a row of the index of invoices.
type IndexedInvoice struct {
	Account string `ch:"account"`
	Number  uint32 `ch:"number"`
	// Position is that of the event which gave it its status.
	Position uint64 `ch:"position"`
	Status   string `ch:"status"`
	// Document is the invoice as JSON.
	Document string `ch:"document"`
}

// IndexInvoices stores rows of the index. Of two for one invoice, the later position wins.
func (s *Store) IndexInvoices(ctx context.Context, invoices []IndexedInvoice) error {
	var (
		account, document proto.ColStr
		number            proto.ColUInt32
		position          proto.ColUInt64
		status            dictionaryWriter
	)
	for _, invoice := range invoices {
		account.Append(invoice.Account)
		number.Append(invoice.Number)
		position.Append(invoice.Position)
		status.add(invoice.Status)
		document.Append(invoice.Document)
	}
	return s.insert(ctx, "invoice_index", proto.Input{
		{Name: "account", Data: &account},
		{Name: "number", Data: &number},
		{Name: "position", Data: &position},
		{Name: "status", Data: status.column()},
		{Name: "document", Data: &document},
	})
}

// IndexedThrough returns the position of the last event in the index.
func (s *Store) IndexedThrough(ctx context.Context) (uint64, error) {
	return s.count(ctx, "SELECT max(position) FROM invoice_index")
}

// InvoicesWithStatus returns, by account and number, the first count invoices of a status that are not before one.
func (s *Store) InvoicesWithStatus(
	ctx context.Context,
	status, fromAccount string,
	fromNumber, count int,
) ([]IndexedInvoice, error) {
	// The keys come first, so that only the page's own documents are read.
	keys, err := list[IndexedInvoice](ctx, s, fmt.Sprintf("SELECT account, number, position FROM invoice_index FINAL "+
		"WHERE account >= %s AND (account > %[1]s OR number >= %d) AND status = %s ORDER BY account, number LIMIT %d",
		quote(fromAccount), fromNumber, quote(status), count))
	if len(keys) == 0 {
		return nil, err
	}
	accounts := make([]string, len(keys))
	wanted := make([]string, len(keys))
	for i, key := range keys {
		accounts[i] = key.Account
		wanted[i] = fmt.Sprintf("(%d, %d)", key.Position, key.Number)
	}
	// A merge may just have dropped a row for a later one. That invoice no longer has the status.
	return list[IndexedInvoice](ctx, s, "SELECT account, number, position, status, document FROM invoice_index WHERE "+
		oneOf("account", accounts)+" AND (position, number) IN ("+strings.Join(wanted, ", ")+") "+
		"ORDER BY account, number LIMIT 1 BY account, number")
}

// AccountsWithInvoices lists, sorted, the first count accounts in the index that are not before a name.
func (s *Store) AccountsWithInvoices(ctx context.Context, from string, count int) ([]string, error) {
	return s.firstAccounts(ctx, "invoice_index", "account >= "+quote(from), count)
}

// DropDerived empties the tables that follow the streams, for when those have been put back.
func (s *Store) DropDerived(ctx context.Context) error {
	for _, table := range []string{"invoice_index", "billing_hints"} {
		if err := s.deleteRows(ctx, table, "true"); err != nil {
			return fmt.Errorf("empty the table %s: %w", table, err)
		}
	}
	return nil
}
