package invoicing

import (
	"context"

	"github.com/headroom-metering/headroom/internal/billing/export"
)

// Export writes an invoice or a draft as a file, in the name of its own catalog's issuer.
func (d *Desk) Export(ctx context.Context, account, reference string, format export.Format) (export.File, error) {
	statement, err := d.Show(ctx, account, reference)
	if err != nil {
		return export.File{}, err
	}
	c, err := d.backend.Catalog(ctx, statement.CatalogVersion)
	if err != nil {
		return export.File{}, err
	}
	return export.Write(&statement.Invoice, format, c.Issuer)
}
