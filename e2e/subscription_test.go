package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/pkg/api"
)

func TestACustomersLifeThroughTheClient(t *testing.T) {
	t.Parallel()
	catalog, err := os.ReadFile(filepath.Join(harness.Root(), "examples", "subscription", "catalog.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	server := harness.Up(t, string(catalog))
	const want = `With the upgrade, a month comes to 99.00 USD and not 33.00.
March: total 22.00, due 22.00
April: total 77.00, due 77.00
June: total 49.50, due 29.50
The totals are right.
`
	example := harness.StartProgram(t, harness.Root(), "go", server.Env(), "run", "./examples/subscription")
	if got := example.Succeed(); got != want {
		t.Errorf("the example printed:\n%s", got)
	}

	client, err := api.New(api.Options{URL: server.URL, Token: server.Token})
	if err != nil {
		t.Fatal(err)
	}
	ctx := t.Context()
	t.Log("a payment is credited once, however it is repeated")
	topUp := func() {
		account, err := client.AddCredit(ctx, "acme", api.CreditRequest{Amount: "5"}, api.IdempotencyKey("payment"))
		if err != nil || account.Revision != 6 || len(account.Entry.Credits) != 2 {
			t.Errorf("the top-up gave %+v, %v", account, err)
		}
	}
	var repeats sync.WaitGroup
	for range 8 {
		repeats.Go(topUp)
	}
	repeats.Wait()
	server.Kill()
	server.Restart()
	topUp()
	_, err = client.AddCredit(ctx, "acme", api.CreditRequest{Amount: "6"}, api.IdempotencyKey("payment"))
	if !errors.Is(err, api.ErrInvalid) {
		t.Errorf("another amount under the same key gave %v", err)
	}

	t.Log("a patch needs the present revision")
	patch := api.AccountPatch{Set: api.AccountEntry{Tax: "21"}, Remove: []string{"billing.email"}}
	if _, err := client.PatchAccount(ctx, "acme", patch, api.IfMatch(5)); !errors.Is(err, api.ErrStale) {
		t.Errorf("a stale patch gave %v", err)
	}
	account, err := client.PatchAccount(ctx, "acme", patch, api.IfMatch(6))
	if err != nil || account.Entry.Tax != "21" || account.Entry.Billing != (api.Billing{Name: "Acme, Inc."}) {
		t.Errorf("the patch gave %+v, %v", account, err)
	}
	if _, err := client.CancelSubscription(ctx, "nobody", api.CancelRequest{}); !errors.Is(err, api.ErrNotFound) {
		t.Errorf("cancelling an unknown account gave %v", err)
	}
}
