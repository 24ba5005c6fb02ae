package files_test

import (
	"encoding/csv"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/ingest/files"
)

// sound checks what the readers promise of any row that they accept.
func sound(t *testing.T) func(files.Row) error {
	t.Helper()
	count := 0
	return func(row files.Row) error {
		if row.Index != count || row.Line < 1 {
			t.Errorf("row %d has index %d and line %d", count, row.Index, row.Line)
		}
		count++
		r := row.Record
		_, err := exact.ParseDecimal(r.Quantity)
		outOfRange := strings.ContainsAny(r.Quantity, "eE") || len(r.Quantity) > 400
		if row.Err == nil && (err != nil && !outOfRange || r.Resource == "" || !utf8.ValidString(r.Account)) {
			t.Errorf("accepted %+v", r)
		}
		return nil
	}
}

func FuzzFile(f *testing.F) {
	for _, seed := range []string{
		cleanCSV, cleanJSON, gzipped(f, cleanCSV), parquetFile(f), workbook(f, "", sheetHeader+sheetRow),
		"\xff\xfet\x00", sample(f, "cur.csv"), sample(f, "azure.csv"), sample(f, "google.csv"),
		sample(f, "google.jsonl"), sample(f, "sacct.txt"), zipped(f, "a.csv", cleanCSV),
		`{"data":{"result":[{"metric":{"__name__":"r","account":"a"},"values":[[1772409600,"1"]]}]}}`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content string) {
		rows, _ := readRows(t, "input", content, "")
		visit := sound(t)
		for _, row := range rows {
			must(t, visit(row))
		}
	})
}

func FuzzSheet(f *testing.F) {
	f.Add(sheetRow + `<row r="9"><c r="B9" t="s" s="2"><v>4</v></c></row><mergeCell ref="A1:B1"/>`)
	f.Fuzz(func(t *testing.T, rows string) {
		_ = files.ReadFile(t.Context(), save(t, "input", workbook(t, "", sheetHeader+rows)), files.Options{}, sound(t))
	})
}

func FuzzReadJSON(f *testing.F) {
	f.Add([]byte(cleanJSON))
	f.Add([]byte("[" + fullRecord + "]"))
	f.Fuzz(func(t *testing.T, body []byte) { _ = files.ReadJSON(body, sound(t)) })
}

func FuzzReadCSV(f *testing.F) {
	f.Add([]byte(cleanCSV))
	f.Add([]byte("M\xe4rz\r\nTime;Account;Resource;Quantity;attributes\r\n13.03.2026 08:00;\"a\"\"\";r;1.234,5;{}"))
	f.Fuzz(func(t *testing.T, body []byte) { _ = files.ReadCSV(body, sound(t)) })
}

// FuzzCells checks quoting against encoding/csv, and times and numbers against the standard library.
func FuzzCells(f *testing.F) {
	f.Add("2026-03-02T09:30:00.1239+05:45", "a,\"b\"\nc", "-1.5e3")
	f.Add("Mon, 02 Mar 2026 9:30 PM", "Müller", "1.234,5")
	f.Fuzz(func(t *testing.T, at, account, quantity string) {
		var body strings.Builder
		must(t, csv.NewWriter(&body).WriteAll([][]string{
			{
				"time",
				"account",
				"resource",
				"quantity",
			},
			{at, "é", "r", "1"},
			{"2026-03-02", "<" + account + ">", "r", "1"},
			{"2026-03-02", "é", "r", quantity},
		}))
		var rows []files.Row
		_ = files.ReadCSV([]byte(body.String()), collect(&rows))
		if !utf8.ValidString(body.String()) || strings.ContainsAny(body.String(), "\r\x00") || body.Len() > 250 {
			return
		}
		if len(rows) != 3 || rows[1].Record.Account != "<"+account+">" {
			t.Fatalf("%q gave %+v", body.String(), rows)
		}
		if want, err := time.Parse(time.RFC3339, at); err == nil && rows[0].Err == nil &&
			rows[0].Record.TimeMs != want.UnixMilli() {
			t.Errorf("%q gave %s", at, instant(rows[0].Record.TimeMs))
		}
		if want, err := strconv.ParseFloat(quantity, 64); err == nil && rows[2].Err == nil {
			if got, _ := strconv.ParseFloat(rows[2].Record.Quantity, 64); got != want {
				t.Errorf("%q gave %s", quantity, rows[2].Record.Quantity)
			}
		}
	})
}
