package files_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/ingest/files"
)

const fullRecord = `{"time":"2026-03-02T09:00:00Z","end":"2026-03-02T10:00:00Z","account":"acme","resource":"vcpu",` +
	`"quantity":123456789012345678.000000001,` +
	`"cloud":"aws","user":"east","instance":"i-1","unit":"core","id":17,"source":"app","work":"job",` +
	`"work_closed":true,"attributes":{"region":"eu"}}`

func TestReadJSONKeepsEveryFieldAndDigit(t *testing.T) {
	const want = "2026-03-02T09:00:00Z acme vcpu 123456789012345678.000000001 end=2026-03-02T10:00:00Z " +
		"cloud=aws user=east instance=i-1 unit=core id=17 source=app work=job closed region:eu"
	for _, body := range []string{
		fullRecord, "[" + fullRecord + "]", "\uFEFF" + strings.ReplaceAll(fullRecord, ",", ",\n"),
	} {
		var rows []files.Row
		must(t, files.ReadJSON([]byte(body), collect(&rows)))
		if got := describe(t, rows); got != want || rows[0].FallbackID != "" {
			t.Errorf("got %s", got)
		}
	}
}

func TestReadJSONChecksEachRecordAlone(t *testing.T) {
	body := `[{"time":"13/03/2026","account":"a","resource":"r","quantity":1}, null,
		{"time":1772409600,"account":"a","resource":"r","quantity":"1,5"},
		{"time":1.7724096e12,"account":"NULL","resource":"r","quantity":"1.234"}, {"time":1772409600,"resource":"r"}]`
	var rows []files.Row
	must(t, files.ReadJSON([]byte(body), collect(&rows)))
	const want = `1: time "13/03/2026" depends on the order of day and month; write it as YYYY-MM-DD
1: expected an object, not null
2: quantity "1,5" is ambiguous; write it as 1234.5, with no separator of thousands
2026-03-02T00:00:00Z NULL r 1.234
3: quantity is missing`
	if got := describe(t, rows); got != want || rows[4].Index != 4 || rows[1].JSON != "null" {
		t.Errorf("got\n%s", got)
	}
	if _, whole := errors.AsType[*files.Error](files.ReadJSON([]byte(body[:90]), collect(&rows))); !whole {
		t.Error("a cut array was accepted")
	}
}

func TestReadCSVRefusesOnlyWhatIsInDoubt(t *testing.T) {
	var rows []files.Row
	must(t,
		files.ReadCSV([]byte(header+"03/04/2026,a,r,1\n2026-03-02,a,r,\"1,234\"\n2026-03-02,a,r,1"), collect(&rows)))
	if len(rows) != 3 || rows[0].Err == nil || rows[1].Err == nil || describe(t, rows[2:]) != oneRow {
		t.Errorf("got\n%s", describe(t, rows))
	}
}

func BenchmarkReadJSON(b *testing.B) {
	const record = `{"time":"2026-03-02T09:00:00Z","account":"acme","cloud":"aws","instance":"i-0123",` +
		`"resource":"vcpu","quantity":12.5,"id":"e-123456"}`
	benchmark(b, files.ReadJSON, "["+strings.Repeat(record+",", benchmarkRecords-1)+record+"]")
}

func BenchmarkReadCSV(b *testing.B) {
	const row = "2026-03-02T09:00:00Z,acme,aws,i-0123,vcpu,12.5,e-123456\n"
	benchmark(b, files.ReadCSV,
		"time,account,cloud,instance,resource,quantity,id\n"+strings.Repeat(row, benchmarkRecords))
}

const benchmarkRecords = 5000

func benchmark(b *testing.B, read func([]byte, func(files.Row) error) error, text string) {
	b.Helper()
	body := []byte(text)
	for b.Loop() {
		must(b, read(body, func(row files.Row) error { return row.Err }))
	}
	b.ReportMetric(float64(b.N*benchmarkRecords)/b.Elapsed().Seconds(), "records/s")
}
