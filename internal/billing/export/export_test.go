package export_test

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/export"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

func sample(users int) *ledger.Invoice {
	start := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	invoice := &ledger.Invoice{
		Account:     "=Müller Союз Ελλάς 田中 😀",
		Number:      2,
		Kind:        ledger.Cycle,
		Status:      ledger.Issued,
		Start:       start,
		End:         start.AddDate(0, 1, 0),
		Timezone:    "UTC",
		Currency:    "EUR",
		Adjustments: []ledger.Adjustment{{Invoice: 1, Start: start.AddDate(0, -1, 0), End: start}},
		Lines: []ledger.Line{
			{Line: rating.Line{Name: "tax", Kind: rating.TaxLine, Quantity: "1", Amount: money("1.00")}},
			{
				Line: rating.Line{
					Name:     "@calls",
					Kind:     ledger.AdjustmentLine,
					Quantity: "-2",
					Amount:   money("-2.50"),
				},
				Adjusts: 1,
				Of:      rating.UsageLine,
			},
		},
	}
	for i := range users {
		invoice.Lines = append(invoice.Lines, ledger.Line{
			Line: rating.Line{
				Name:     "calls",
				Kind:     rating.UsageLine,
				Scope:    fmt.Sprint(" +user", i),
				Quantity: "1",
				Amount:   money("1.00"),
			},
		})
	}
	invoice.Sum(2)
	return invoice
}

func write(t *testing.T, invoice *ledger.Invoice, format export.Format) []byte {
	t.Helper()
	file, err := export.Write(invoice, format, "-Nimbus")
	if err != nil {
		t.Fatal(err)
	}
	return file.Body
}

func TestSpreadsheetsFindNoFormulaAndTheAmountsSum(t *testing.T) {
	formula := regexp.MustCompile(`^\s*[=+@-]`)
	number := regexp.MustCompile(`^-?[0-9.]+$`)
	for format, column := range map[export.Format]string{export.CSV: "amount", export.FOCUS: "BilledCost"} {
		rows, err := csv.NewReader(bytes.NewReader(write(t, sample(3), format))).ReadAll()
		if err != nil {
			t.Fatal(err)
		}
		var sum exact.Money
		for _, row := range rows[1:] {
			sum = sum.Add(money(row[slices.Index(rows[0], column)]))
			for _, cell := range row {
				if formula.MatchString(cell) && !number.MatchString(cell) {
					t.Errorf("%s: %q would run as a formula", format, cell)
				}
			}
		}
		if sum.String() != "1.50" {
			t.Errorf("%s sums to %s", format, sum)
		}
	}
}

func TestFOCUSHasItsMandatoryColumnsAndDatesACorrection(t *testing.T) {
	rows, err := csv.NewReader(bytes.NewReader(write(t, sample(1), export.FOCUS))).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	adjustment := map[string]string{}
	for i, name := range rows[0] {
		adjustment[name] = rows[2][i]
	}
	for _, name := range []string{
		"BilledCost", "BillingAccountId", "BillingAccountName", "BillingCurrency", "BillingPeriodEnd",
		"BillingPeriodStart", "ChargeCategory",
		"ChargeClass", "ChargeDescription", "ChargePeriodEnd", "ChargePeriodStart", "ContractedCost", "EffectiveCost",
		"InvoiceIssuerName",
		"ListCost", "PricingQuantity", "PricingUnit", "ProviderName", "PublisherName", "ServiceCategory", "ServiceName",
	} {
		if adjustment[name] == "" {
			t.Errorf("%s is missing", name)
		}
	}
	if adjustment["ChargeClass"] != "Correction" || adjustment["ChargePeriodStart"] != "2026-02-01T00:00:00Z" {
		t.Errorf("the adjustment is %v", adjustment)
	}
}

func TestPDFsPageAndRepeat(t *testing.T) {
	for users, want := range map[int]int{0: 1, 60: 4} {
		body := write(t, sample(users), export.PDF)
		if pages := bytes.Count(body, []byte("/Type /Page\n")); pages != want {
			t.Errorf("%d more lines take %d pages, want %d", users, pages, want)
		}
		if !bytes.Equal(body, write(t, sample(users), export.PDF)) {
			t.Error("one invoice gave two different files")
		}
	}
}

func money(text string) exact.Money { return exact.NewMoney(exact.ReadShown(text), 2) }
