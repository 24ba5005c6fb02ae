package notifier

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
)

func TestAMailSaysWhyLessThanTheTotalIsToBePaid(t *testing.T) {
	var invoice ledger.Invoice
	err := json.Unmarshal([]byte(`{"status": "issued", "currency": "EUR", "total": "45.00", "due": "40.00",
		"outstanding": "20.00", "payments": [{"amount": "20.00", "reference": "carried from A-1", "carried": 1}]}`),
		&invoice)
	if err != nil {
		t.Fatal(err)
	}
	const want = "Total: EUR 45.00\nPaid from prepaid credit: EUR 5.00\n" +
		"Balance carried from A-1: EUR 20.00\nTo pay: EUR 20.00\n"
	if _, body := invoiceText(&invoice, false); !strings.Contains(body, want) {
		t.Errorf("the mail is:\n%s", body)
	}
}
