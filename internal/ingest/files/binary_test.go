package files_test

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"
)

// Cells of a sheet. Styles 1 to 4 are a date, six digits, two places, and a unit's name.
const (
	sheetHeader = `<row><c t="s"><v>0</v></c><c t="s"><v>1</v></c><c t="s"><v>2</v></c><c t="s"><v>3</v></c><c ` +
		`t="s"><v>4</v></c></row>`
	sheetNames = `<c t="inlineStr"><is><t>a</t></is></c><c t="str"><f>"r"</f><v>r</v></c>`
	sheetDay   = `<c s="1"><v>46083</v></c>`
	sheetRow   = `<row>` + sheetDay + sheetNames + `<c><v>1</v></c></row>`
)

func workbook(tb testing.TB, properties string, sheets ...string) string {
	tb.Helper()
	parts := map[string]string{
		"xl/sharedStrings.xml": `<sst><si><t>Time</t></si>` +
			`<si><r><t>Acc</t></r><r><t>ount</t></r><rPh><t>x</t></rPh></si>` +
			`<si><t>resource</t></si><si><t>quantity</t></si><si><t>us_x0065_r</t></si></sst>`,
		"xl/styles.xml": `<styleSheet><numFmts><numFmt numFmtId="164" formatCode="000000"/>` +
			`<numFmt numFmtId="165" formatCode="0 &quot;days&quot;"/></numFmts>` +
			`<cellStyleXfs><xf numFmtId="14"/></cellStyleXfs>` +
			`<cellXfs><xf numFmtId="0"/><xf numFmtId="22"/><xf numFmtId="164"/><xf numFmtId="2"/>` +
			`<xf numFmtId="165"/></cellXfs></styleSheet>`,
	}
	relations := `<Relationship Id="a" Type="x/sharedStrings" Target="sharedStrings.xml"/>` +
		`<Relationship Id="b" Type="x/styles" Target="/xl/styles.xml"/>`
	list := ""
	for i, content := range sheets {
		relations += fmt.Sprintf(`<Relationship Id="s%d" Type="x/worksheet" Target="s%[1]d.xml"/>`, i)
		list += fmt.Sprintf(`<sheet name="Sheet%d" r:id="s%[1]d"/>`, i)
		parts[fmt.Sprintf("xl/s%d.xml", i)] = "<worksheet>" + content + "</worksheet>"
	}
	parts["xl/_rels/workbook.xml.rels"] = "<Relationships>" + relations + "</Relationships>"
	parts["xl/workbook.xml"] = "<workbook>" + properties + "<sheets>" + list + "</sheets></workbook>"
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	for name, content := range parts {
		part, err := archive.Create(name)
		must(tb, err)
		_, err = part.Write([]byte(content))
		must(tb, err)
	}
	must(tb, archive.Close())
	return out.String()
}

func TestWorkbooks(t *testing.T) {
	one := func(cells string) string {
		return workbook(t, "", sheetHeader+"<row>"+sheetDay+sheetNames+cells+"</row>")
	}
	usage := sheetHeader + sheetRow
	notes := `<row><c t="str"><v>Notes</v></c></row>`
	check(t, []example{
		{name: "title and second sheet", content: workbook(t, "", notes, notes+`<row r="4"/>`+usage), rows: oneRow},
		{name: "gzipped", content: gzipped(t, workbook(t, "", usage)), rows: oneRow},
		{
			name:  "floats as they were typed",
			flags: "--zone Europe/Berlin",
			content: workbook(t, "", sheetHeader+`<row><c s="1"><v>46083.388888888883</v></c>`+
				sheetNames+`<c s="4"><v>123456789.09999999</v></c></row>`),
			rows: "2026-03-02T08:20:00Z a r 123456789.1",
		},
		{
			name:    "1904",
			content: workbook(t, `<workbookPr date1904="1"/>`, strings.Replace(usage, "46083", "44621", 1)),
			rows:    oneRow,
		},
		{name: "leading zeros", content: one(`<c><v>1</v></c><c s="2"><v>4200</v></c>`), rows: oneRow + " user=004200"},
		{name: "trailing zeros", content: one(`<c><v>1</v></c><c s="3"><v>9.1</v></c>`), rows: oneRow + " user=9.10"},
		{name: "gap", content: one(`<c r="E2"><v>1</v></c>`), rows: "2: quantity is missing"},
		{
			name:    "error",
			content: one(`<c t="e"><v>#DIV/0!</v></c>`),
			rows:    "2: quantity is the spreadsheet error #DIV/0!",
		},
		{
			name: "formula", content: one(`<c><f>1+1</f><v/></c>`),
			rows: "2: quantity is a formula with no saved result; open the workbook and save it again",
		},
		{
			name: "long name as a number", content: one(`<c><v>1</v></c><c><v>1.23456789012346E+17</v></c>`),
			rows: "2: user 123456789012346000 was saved as a number too long to keep its digits; save it as text",
		},
		{
			name:    "merged",
			content: workbook(t, "", usage+sheetRow+`<mergeCell ref="E2:E3"/>`),
			refused: ":2: the cells E2:E3 are merged",
		},
		{
			name:    "two sheets",
			content: workbook(t, "", usage, usage),
			refused: `["Sheet0" "Sheet1"] all hold usage; choose one with --sheet`,
		},
		{name: "chosen", content: workbook(t, "", usage+sheetRow, usage), flags: "--sheet sheet1", rows: oneRow},
		{
			name:    "no such sheet",
			content: workbook(t, "", usage),
			flags:   "--sheet x",
			refused: `has the sheets ["Sheet0"]`,
		},
		{name: "cut", content: workbook(t, "", usage)[:300], refused: "damaged"},
	})
}

type parquetRow struct {
	Time       int64             `parquet:"time,timestamp(microsecond)"`
	End        *int64            `parquet:"end,timestamp(millisecond:local)"`
	Account    string            `parquet:"account,dict"`
	Resource   string            `parquet:"resource,zstd"`
	Quantity   [12]byte          `parquet:"quantity,decimal(3:28)"`
	ID         uint64            `parquet:"id"`
	Load       float32           `parquet:"load"`
	Day        int32             `parquet:"day,date"`
	Zones      []string          `parquet:"zones,list"`
	Attributes map[string]string `parquet:"attributes"`
	Host       struct {
		OS string `parquet:"os"`
	} `parquet:"host"`
}

func parquetFile(tb testing.TB) string {
	tb.Helper()
	end := int64(1772449200000)
	full := parquetRow{
		Time: 1772443800123999, End: &end, Account: "Müller", Resource: "r", ID: 1<<64 - 1, Load: 0.1, Day: 20514,
		Zones: []string{"a", "b"}, Attributes: map[string]string{"region": `"eu"`},
	}
	full.Host.OS = "bsd"
	copy(full.Quantity[:], bytes.Repeat([]byte{0xff}, 11))
	var out bytes.Buffer
	writer := parquet.NewGenericWriter[parquetRow](&out, parquet.MaxRowsPerRowGroup(1))
	_, err := writer.Write(
		[]parquetRow{
			full,
			{Time: 1772409600000000, Account: "a", Resource: "r", Quantity: [12]byte{10: 3, 11: 232}},
			{},
		},
	)
	must(tb, errors.Join(err, writer.Close()))
	return out.String()
}

func TestParquet(t *testing.T) {
	content := parquetFile(t)
	const want = `2026-03-02T09:30:00.123Z Müller r -0.256 end=2026-03-02T10:00:00Z id=18446744073709551615 ` +
		`load:0.1 day:2026-03-02 zones:["a",` +
		`"b"] region:"eu" host.os:bsd` + "\n" + oneRow + " id=0 load:0 day:1970-01-01\n3: account is missing"
	check(t, []example{
		{name: "types", content: content, flags: "--zone Europe/Berlin", rows: want},
		{name: "gzipped", content: gzipped(t, content), flags: "--zone Europe/Berlin", rows: want},
		{name: "missing column", content: content, flags: "--column user=team", refused: `there is no column "team"`},
		{name: "cut", content: content[:len(content)-20], refused: "damaged"},
		{
			name:    "a list of two billion",
			content: "PAR1\x15\x02\x19\xfc\xff\xff\xff\xff\x07\x09\x00\x00\x00PAR1",
			refused: "footer cannot be read",
		},
		{name: "overwritten", content: content[:20] + strings.Repeat("\x07", 200) + content[220:], refused: "damaged"},
	})
}
