package e2e

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/billing/rating"
)

func TestTheResellerExampleIsBilledAsItSays(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(harness.Root(), "examples", "reseller")
	printed := harness.Start(t, nil, "bill", "--json", "--catalog", filepath.Join(dir, "catalog.yaml"),
		"--column", "account=tags.team", "--fallback-account", "shared", filepath.Join(dir, "cur.csv")).Succeed()
	got := ""
	for _, invoice := range harness.Decode[struct{ Invoices []rating.Invoice }](t, printed).Invoices {
		got += fmt.Sprintln(invoice.Account, invoice.Total)
	}
	if want := "blue 157.00\nred 210.00\nshared 29.00\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}
