// Package export writes invoices as files for people and for other systems.
package export

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
)

// Format is a kind of file.
type Format string

// The formats.
const (
	JSON  Format = "json"
	CSV   Format = "csv"
	PDF   Format = "pdf"
	FOCUS Format = "focus"
)

// File is a written document.
type File struct {
	Name, ContentType string
	Body              []byte
}

// Write renders an invoice. issuer is the name of whoever sends it.
func Write(invoice *ledger.Invoice, format Format, issuer string) (file File, err error) {
	name := strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return r
		}
		return '-'
	}, invoice.Name())
	switch format {
	case JSON:
		file = File{Name: name + ".json", ContentType: "application/json"}
		file.Body, err = json.MarshalIndent(invoice, "", "  ")
		file.Body = append(file.Body, '\n')
	case CSV:
		file = File{Name: name + ".csv", ContentType: csvType}
		file.Body, err = writeCSV(lineRows(invoice))
	case FOCUS:
		file = File{Name: name + ".focus.csv", ContentType: csvType}
		file.Body, err = writeCSV(focusRows(invoice, issuer))
	case PDF:
		file = File{Name: name + ".pdf", ContentType: "application/pdf"}
		file.Body, err = writePDF(invoice, issuer)
	default:
		err = fmt.Errorf("the format %.20q is not json, csv, pdf or focus", format)
	}
	return file, err
}

const csvType = "text/csv; charset=utf-8"

func writeCSV(rows [][]string) ([]byte, error) {
	var body bytes.Buffer
	err := csv.NewWriter(&body).WriteAll(rows)
	return body.Bytes(), err
}

// escapeFormula keeps a spreadsheet from running text as a formula. Don't apply it to numbers, which may start with -.
func escapeFormula(text string) string {
	if strings.IndexAny(strings.TrimLeftFunc(text, unicode.IsSpace), "=+-@＝＋－＠") == 0 ||
		strings.IndexAny(text, "\t\r\n") == 0 {
		return "'" + text
	}
	return text
}

func stamp(at time.Time) string { return at.UTC().Format(time.RFC3339) }

func lineRows(invoice *ledger.Invoice) [][]string {
	rows := [][]string{
		{
			"account", "invoice", "status", "start", "end", "line", "name", "kind", "scope", "plan", "adjusts",
			"quantity", "unit", "amount", "currency",
		},
	}
	for i, line := range invoice.Lines {
		adjusts := ""
		if line.Adjusts != 0 {
			adjusts = strconv.Itoa(line.Adjusts)
		}
		rows = append(rows, []string{
			escapeFormula(invoice.Account),
			invoice.Reference(),
			string(invoice.Status),
			stamp(invoice.Start),
			stamp(invoice.End),
			strconv.Itoa(i + 1),
			escapeFormula(line.Name),
			escapeFormula(string(line.Kind)),
			escapeFormula(line.Scope),
			escapeFormula(line.Plan),
			adjusts,
			line.Quantity,
			escapeFormula(line.Unit),
			line.Amount.String(),
			invoice.Currency,
		})
	}
	return rows
}
