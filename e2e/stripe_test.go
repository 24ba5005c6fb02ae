package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/pkg/api"
	"github.com/headroom-metering/headroom/services/notifier/stripetest"
)

func TestStripeCollectsAnInvoiceOnceThroughAKill(t *testing.T) {
	t.Parallel()
	stripe := stripetest.New(t)
	// The lines arrive, but the answer doesn't, and nothing else does until the server has been killed.
	stuck := make(chan struct{})
	fault := stripetest.None
	stripe.Inspect(func(request *http.Request) stripetest.Fault {
		if fault == stripetest.None && strings.HasSuffix(request.URL.Path, "/add_lines") {
			fault = stripetest.Refused
			close(stuck)
			return stripetest.Lapsed
		}
		return fault
	})
	receivers := fmt.Sprintf("receivers: [{name: cards, type: stripe, url: %q, secret: {file: %q}, "+
		"webhook_secret: {file: %q}}]", stripe.URL,
		harness.File(t, "key", stripetest.Key), harness.File(t, "signing", stripetest.WebhookSecret))
	server := harness.Up(t, `
resources: {calls: {kind: amount}}
plans: {p: {currency: EUR, fee: 100}}
accounts: {acme: {plan: p, start: 2026-03-01, end: 2026-04-01, tax: 19, billing: {email: ap@acme.example}},
  beta: {plan: p, start: 2026-03-01, end: 2026-05-01, tax: 19, billing: {email: ap@beta.example}}}`,
		"--notify", harness.File(t, "notify.yaml", receivers))
	server.Run("invoices", "close", "acme")
	select {
	case <-stuck:
	case <-time.After(time.Minute):
		t.Fatal("Stripe was sent no lines")
	}
	server.Kill()
	stripe.Inspect(nil)
	server.Restart()
	harness.Eventually(t, func() error {
		twins := stripe.Invoices()
		if len(twins) != 1 || twins[0].Remaining != 11900 {
			return fmt.Errorf("the stand-in has %+v", twins)
		}
		return nil
	})
	event := stripe.Pay(stripe.Invoices()[0].ID)
	status := stripe.Notify(server.URL+"/hooks/stripe/cards", event, stripetest.WebhookSecret, time.Now())
	invoice := harness.Get[api.Invoice](server.Client, "/v1/accounts/acme/invoices/1")
	if status != http.StatusOK || invoice.Status != api.InvoiceStatusPaid || len(invoice.Payments) != 1 {
		t.Errorf("the webhook answered %d, and left %+v", status, invoice)
	}

	// Each is its status, what remains, and what was credited before and after payment.
	follows := func(want string) {
		t.Helper()
		awaitEqual(t, "Stripe's invoices", want, func() (got string) {
			for _, i := range stripe.Invoices() {
				got += fmt.Sprintf("[%s %d %d %d]", i.Status, i.Remaining, i.CreditedBefore, i.CreditedAfter)
			}
			return got
		})
	}
	server.Run("invoices", "close", "beta")
	follows("[paid 0 0 0][open 11900 0 0][open 11900 0 0]")
	server.Run("invoices", "credit-note", "acme/1", "--amount", "20", "--reason", "outage")
	server.Run("invoices", "credit-note", "beta/1", "--amount", "10", "--reason", "outage")
	server.Run("invoices", "void", "beta/2", "--reason", "wrong plan")
	follows("[paid 0 0 2380][open 10710 1190 0][void 0 0 0]")
	server.Run("invoices", "void", "beta/1", "--reason", "wrong plan")
	follows("[paid 0 0 2380][paid 0 11900 0][void 0 0 0]")
}
