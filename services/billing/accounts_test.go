package billing_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/services/billing"
	"github.com/headroom-metering/headroom/services/meter"
)

func (w *world) putAccount(name, entry string) {
	w.t.Helper()
	written := w.Terms.WriteAccount(w.t.Context(), terms.AccountWrite{
		Account: name,
		By:      "test",
		Edit:    func(terms.HeldAccount) (json.RawMessage, error) { return json.RawMessage(entry), nil },
	})
	if written.Err != nil {
		w.t.Fatal(written.Err)
	}
}

func (w *world) awaitTotals(account, want string) {
	w.t.Helper()
	deploymenttest.Eventually(w.t, func() error {
		var totals []string
		for _, invoice := range w.book(account).Invoices {
			totals = append(totals, fmt.Sprintf("%s@%d", invoice.Total, invoice.AccountRevision))
		}
		if got := strings.Join(totals, " "); got != want {
			return fmt.Errorf("%s has the totals and revisions %q, want %q", account, got, want)
		}
		return nil
	})
}

func TestAnInvoiceIsRatedAgainUnderItsOwnRevision(t *testing.T) {
	w := newWorld(t, "2026-01-20", contract("1", ""))
	stop := w.Start(billing.Run)
	w.putAccount("acme", `{"plan": "p", "start": "2026-01-01", "overrides": {"charges": {"calls": {"price": 2}}}}`)
	w.call("acme", "2026-01-10", "10")
	w.SetClock(at("2026-02-02"))
	w.awaitTotals("acme", "51.00@1")

	// Billing is away for the change, the late usage and the restore, and must find them all by itself.
	stop()
	w.putAccount("acme", `{"plan": "p", "start": "2026-01-01", "end": "2026-02-02"}`)
	w.call("acme", "2026-01-11", "100")
	w.call("acme", "2026-02-01", "5")
	w.SetClock(at("2026-02-03"))
	restored := &world{Fixture: w.Restored(), t: t}
	restored.Start(meter.Run)
	for _, each := range []*world{w, restored} {
		each.Start(billing.Run)
		// A day of the fee, 5 calls at the plan's price, and January's 100 at the old override.
		each.awaitTotals("acme", "51.00@1 206.11@2")
		each.expectAudit()
	}
}

// The accounts differ in all that decides which of them can share a query.
func TestAccountsClosedTogetherByRacersAreEachBilledAsIfAlone(t *testing.T) {
	const count = 300
	zones := []string{"UTC", "Asia/Tokyo", "America/Lima"}
	name := func(i int) string { return fmt.Sprintf("a%03d", i) }
	accounts := `"*": {plan: p, start: 2025-11-01}`
	var records []usage.Record
	for i := range count {
		if i%2 == 0 {
			accounts += fmt.Sprintf(", %s: {plan: p, start: 2026-01-%02d, timezone: %s}", name(i), 1+i%9, zones[i%3])
		}
		for j, when := range []string{"2026-01-15", "2026-02-15"} {
			records = append(records, usage.Record{
				TimeMs: at(when).UnixMilli(), Account: name(i), Resource: "calls", Quantity: fmt.Sprint(i * (j + 1)),
				ID: when, Cloud: zones[i%3],
			})
		}
	}
	w := newWorld(t, "2026-02-20", strings.Replace(contract("1", accounts), "charges:",
		"charges:\n      - {name: extra, resource: calls, price: 10, where: {cloud: UTC}}", 1))
	w.Send(records...)
	race := func() {
		var racers sync.WaitGroup
		for range 2 {
			racers.Go(func() { w.close(invoicing.CloseOptions{}) })
		}
		racers.Wait()
	}
	race()
	w.call(name(7), "2026-01-16", "1000")
	w.SetClock(at("2026-03-20"))
	race()

	var want []string
	for i := range count {
		price := 1
		if i%3 == 0 {
			price = 11
		}
		late := 0
		if i == 7 {
			late = 1000
		}
		want = append(want, fmt.Sprintf("%s/1 %d.00", name(i), 31+price*i),
			fmt.Sprintf("%s/2 %d.00", name(i), 31+price*2*i+late))
	}
	if got := w.listAll(ledger.Issued, 70); !slices.Equal(got, want) {
		t.Errorf("the issued invoices are\n%v\nwant\n%v", got, want)
	}
	must(w.Invoicing.MarkPaid(t.Context(), name(100), 2, "", "test"))
	if got := w.listAll(ledger.Paid, 1); !slices.Equal(got, want[201:202]) {
		t.Errorf("the paid invoices are %v", got)
	}
	all := w.listAll("", 250)
	drafts := len(all)
	issued := slices.DeleteFunc(all, func(text string) bool { return strings.Contains(text, "draft") })
	if drafts -= len(issued); !slices.Equal(issued, want) || drafts != count {
		t.Errorf("the whole list has %d drafts, and\n%v", drafts, issued)
	}
	w.expectAudit()
}

func (w *world) listAll(status ledger.Status, limit int) (listed []string) {
	w.t.Helper()
	for from := new(invoicing.Place); from != nil; {
		page, next, err := w.session().Page(w.t.Context(), "", status, *from, limit)
		if err != nil || len(page) > limit {
			w.t.Fatalf("a page of %d: %v", len(page), err)
		}
		for _, statement := range page {
			listed = append(listed, statement.Name()+" "+statement.Total.String())
		}
		from = next
	}
	return listed
}
