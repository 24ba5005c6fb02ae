//go:build record

package compat

import (
	"archive/zip"
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"
)

// usageFiles are sent before the backup. There is one in each format, since a reader makes up the ids that its
// rows lack, and a later reader must make up the same ones.
var usageFiles = []string{
	"with-ids.csv", "no-ids.csv", "no-ids.jsonl", "no-ids.xlsx", "no-ids.parquet", "focus.csv", "export.csv",
}

// writeInputs copies testdata/ into the baseline, and adds the binary files and the catalogs.
func writeInputs(t *testing.T, r release) {
	t.Helper()
	check(t, os.CopyFS(r.path(inputsFolder), os.DirFS("testdata")))
	input := func(name string) string { return filepath.Join(inputsFolder, name) }
	r.write(t, input("no-ids.xlsx"), workbook(t, [][]string{
		{"time", "account", "resource", "quantity"},
		{"2025-02-11T10:00:00Z", "acme", "calls", "30"},
		{"2025-02-11T10:00:00Z", "acme", "calls", "30"},
	}))

	type row struct {
		Time     time.Time `parquet:"time,timestamp(millisecond)"`
		Account  string    `parquet:"account"`
		Resource string    `parquet:"resource"`
		Quantity int64     `parquet:"quantity"`
	}
	repeated := row{time.Date(2025, 2, 12, 10, 0, 0, 0, time.UTC), "acme", "calls", 40}
	check(t, parquet.WriteFile(r.path(input("no-ids.parquet")), []row{repeated, repeated}))

	catalog := strings.ReplaceAll(r.read(t, input("catalog.yaml")), "TODAY", time.Now().UTC().Format(time.DateOnly))
	r.write(t, input("catalog.yaml"), catalog)
	// With this grace no cycle closes and no lease is settled, however many years later the data is opened.
	r.write(t, input("catalog-2.yaml"),
		strings.NewReplacer("grace: 2s", "grace: 36500d", "price: 0.10", "price: 0.12").Replace(catalog))
}

// workbook returns an xlsx file with one sheet of text.
func workbook(t *testing.T, rows [][]string) string {
	t.Helper()
	var cells strings.Builder
	for i, row := range rows {
		fmt.Fprintf(&cells, `<row r="%d">`, i+1)
		for j, text := range row {
			fmt.Fprintf(&cells, `<c r="%c%d" t="inlineStr"><is><t>%s</t></is></c>`, 'A'+j, i+1, text)
		}
		cells.WriteString("</row>")
	}
	const (
		schemas  = "http://schemas.openxmlformats.org/"
		sheetML  = schemas + "spreadsheetml/2006/main"
		relation = schemas + "officeDocument/2006/relationships"
		media    = "application/vnd.openxmlformats-"
	)
	relationship := func(kind, target string) string {
		return `<Relationships xmlns="` + schemas + `package/2006/relationships">` +
			`<Relationship Id="rId1" Type="` + relation + "/" + kind + `" Target="` + target + `"/></Relationships>`
	}
	parts := []struct{ name, content string }{
		{"[Content_Types].xml", `<Types xmlns="` + schemas + `package/2006/content-types">` +
			`<Default Extension="rels" ContentType="` + media + `package.relationships+xml"/>` +
			`<Override PartName="/xl/workbook.xml" ContentType="` + media +
			`officedocument.spreadsheetml.sheet.main+xml"/>` +
			`<Override PartName="/xl/worksheets/sheet1.xml" ContentType="` + media +
			`officedocument.spreadsheetml.worksheet+xml"/></Types>`},
		{"_rels/.rels", relationship("officeDocument", "xl/workbook.xml")},
		{"xl/_rels/workbook.xml.rels", relationship("worksheet", "worksheets/sheet1.xml")},
		{"xl/workbook.xml", `<workbook xmlns="` + sheetML + `" xmlns:r="` + relation + `">` +
			`<sheets><sheet name="Usage" sheetId="1" r:id="rId1"/></sheets></workbook>`},
		{"xl/worksheets/sheet1.xml", `<worksheet xmlns="` + sheetML + `">` +
			`<sheetData>` + cells.String() + `</sheetData></worksheet>`},
	}
	var file bytes.Buffer
	archive := zip.NewWriter(&file)
	for _, part := range parts {
		writer, err := archive.Create(part.name)
		check(t, err)
		_, err = writer.Write([]byte(part.content))
		check(t, err)
	}
	check(t, archive.Close())
	return file.String()
}
