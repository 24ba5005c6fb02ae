package files_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/headroom-metering/headroom/internal/ingest/files"
)

const (
	cleanCSV = "time,account,resource,quantity,user\n2026-03-13T08:00:00Z,Müller,calls,1234.5,004200\n" +
		"2026-03-02T09:30:00Z,acme,calls,0.25,\n"
	cleanJSON = `{"time":"2026-03-13T08:00:00Z","account":"Müller","resource":"calls","quantity":1234.5,` +
		`"user":"004200"}` + "\n" +
		`{"quantity":"0.25","Time":1772443800,"account":"acme","resource":"calls","user":null}` + "\n"
	cleanRows = "2026-03-13T08:00:00Z Müller calls 1234.5 user=004200\n2026-03-02T09:30:00Z acme calls 0.25"
	oneRow    = "2026-03-02T00:00:00Z a r 1"
)

func TestEverySavedFormGivesTheCleanResult(t *testing.T) {
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(cleanCSV) }
	array := "[" + strings.Replace(cleanJSON, "\n", ",\n", 1) + "]"
	forms := map[string]string{
		"csv":               cleanCSV,
		"tabs":              swap(",", "\t"),
		"pipes":             swap(",", "|"),
		"declared":          "sep=~\n" + swap(",", "~"),
		"padded":            swap(",", " , "),
		"quoted":            `"` + strings.TrimSuffix(swap(",", `", "`, "\n", "\"\n\""), `"`),
		"capitals":          swap("time,account", "# TIME, Account\u00A0"),
		"title":             "[Usage] of \"March\n\"\n,,\nprinted,2026-04-01\n" + cleanCSV,
		"empty rows":        swap("\n", "\n,,,,\n \n"),
		"nulls":             swap("0.25,", "0.25,NULL"),
		"kept zeros":        swap("004200", `="004200"`),
		"exponents":         swap("1234.5", "1.2345E+03", "0.25", "2.5e-1"),
		"thousands":         swap("1234.5", `"1,234.50"`),
		"closing delimiter": swap("\n", ",\n"),
		"rows end in one":   swap("004200\n", "004200,\n", "0.25,", "0.25,,"),
		"index column":      swap("time,", ",time,", "2026-03-13", "0,2026-03-13", "2026-03-02", "1,2026-03-02"),
		"ctrl-z":            cleanCSV + "\x1a",
		"german": "Time;Account;Resource;Quantity;User\n13.03.2026 08:00;Müller;calls;1.234,5;004200\n" +
			"02.03.26 9:30;acme;calls;0,25;\n",
		"american": swap("2026-03-13T08:00:00Z", "3/13/2026 8:00 AM", "2026-03-02T09:30:00Z", "3/2/26 9:30"),
		"joined": swap("2026-03-02T09:30:00Z,acme,calls,0.25,",
			"\uFEFFresource,account,time,quantity\ncalls,acme,1772443800000,.25"),
		"json lines":    cleanJSON,
		"json array":    array,
		"json indented": strings.ReplaceAll(cleanJSON, `,"`, ",\n  \""),
		"json escapes":  strings.ReplaceAll(array, "ü", `\u00fc`),
		"json joined":   "[" + strings.Replace(cleanJSON, "\n", "]\n[][", 1) + "]",
	}
	var examples []example
	for name, content := range forms {
		saved := map[string]string{
			"plain":      content,
			"marked":     "\uFEFF" + content,
			"crlf":       strings.ReplaceAll(content, "\n", "\r\n"),
			"cr":         strings.ReplaceAll(content, "\n", "\r"),
			"no newline": strings.TrimSuffix(content, "\n"),
			"gzip":       gzipped(t, content[:40]) + gzipped(t, content[40:]),
			"utf-16le":   encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), content),
			"utf-16be":   encoded(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), content),
			"utf-32":     encoded(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), content),
			"1252":       encoded(t, charmap.Windows1252, strings.ReplaceAll(content, "\uFEFF", "")),
		}
		for way, content := range saved {
			examples = append(examples, example{name: name + "/" + way, content: content, rows: cleanRows})
		}
	}
	check(t, examples)
}

func TestCodePagesAreNotGuessedPastWesternText(t *testing.T) {
	named := func(account string) string { return header + "2026-03-02," + account + ",r,1\n" }
	check(t, []example{
		{name: "cyrillic", content: encoded(t, charmap.Windows1251, named("Ромашка")), refused: ":2: \"\\xd0\\xee"},
		{name: "polish", content: encoded(t, charmap.Windows1250, named("Wrocław")), refused: "--encoding"},
		{name: "turkish", content: encoded(t, charmap.Windows1254, named("Doğan")), refused: "--encoding"},
		{name: "mac", content: encoded(t, charmap.Macintosh, named("Müller")), refused: "--encoding"},
		{name: "dos", content: encoded(t, charmap.CodePage850, named("Müller")), refused: "--encoding"},
		{
			name:    "named",
			content: encoded(t, japanese.ShiftJIS, named("東京")),
			flags:   "--encoding shift_jis",
			rows:    "2026-03-02T00:00:00Z 東京 r 1",
		},
		{
			name:    "one damaged row",
			content: named("Café") + "2026-03-02,b\xe9,r,1\n2026-03-02,b\x00,r,1\n",
			rows: "2026-03-02T00:00:00Z Café r 1\n3: the row has a NUL byte, " +
				"or bytes that are not text in the input's encoding\n" +
				"4: the row has a NUL byte, or bytes that are not text in the input's encoding",
		},
		{
			name: "last row decides it", content: header + strings.Repeat("\n", 100_000) + "2026-03-02,Caf\xe9,r,1",
			rows: "2026-03-02T00:00:00Z Café r 1",
		},
	})
}

func TestAssumptionsAreAnnounced(t *testing.T) {
	for content, want := range map[string]string{
		header + "2026-03-02,Caf\xe9,r,1": `:2: read as Windows-1252, which gives "Café"`, "": "holds no usage",
	} {
		var notice string
		options := files.Options{Notice: func(message string) { notice = message }}
		must(t, files.ReadFile(t.Context(), save(t, "u.csv", content), options, collect(new([]files.Row))))
		if !strings.Contains(notice, want) {
			t.Errorf("noticed %q, want %q", notice, want)
		}
	}
}

func TestFlagsMapColumns(t *testing.T) {
	wide := "Stamp,In,Out,Place,id\n2026-03-02,1,2,eu,x\n2026-03-03,,4,us,y\n"
	check(t, []example{
		{
			name:    "measures",
			content: wide,
			flags: "--column time=stamp --measure in=IN --measure out=Out --set account=a --set cloud={file} " +
				"--column region=place",
			rows: "2026-03-02T00:00:00Z a in 1 cloud=usage id=x region:eu\n" +
				"2026-03-02T00:00:00Z a out 2 cloud=usage id=x region:eu\n" +
				"2026-03-03T00:00:00Z a out 4 cloud=usage id=y region:us",
		},
		{
			name:    "one resource twice",
			content: "time,account,id,in,out\n2026-03-02,a,x,1,2",
			flags:   "--measure r=in --measure r=out",
			rows:    "2026-03-02T00:00:00Z a r 1 id=x#in\n2026-03-02T00:00:00Z a r 2 id=x#out",
		},
		{
			name: "json", content: `{"at":"2026-03-02","n":1,"account":"b","attributes":{"tier":"x","n":2}}`,
			flags: "--column time=at --measure r=n --set account=a --set tier=gold", rows: oneRow + " tier:gold n:2",
		},
		{
			name:    "counting rows",
			content: "time;account\n2026-03-02;a",
			flags:   "--set resource=r --set quantity=1.000",
			rows:    oneRow,
		},
		{
			name: "attributes",
			content: "time,account,resource,quantity,Image Version,attributes.os," +
				"attributes,none\n" + `2026-03-02,a,r,1,9.10,bsd,"{""v"":1.50}",`,
			rows: oneRow + " image_version:9.10 image version:9.10 Image Version:9.10 os:bsd v:1.50",
		},
		{
			name:    "placeholder ids",
			content: "time,account,resource,quantity,id,end,user\n2026-03-02,a,r,1,N/A,NaT,NA",
			rows:    oneRow + " user=NA",
		},
		{
			name:    "advice",
			content: "Report\n" + wide + "\n",
			flags:   "--column time=stmp",
			refused: `:2: there is no column "stmp" (did you mean "Stamp"?)`,
		},
		{
			name:    "missing column",
			content: "Timestamp,account,resource,quantity\n2026-03-02,a,r,1\n",
			refused: `(use --column time=Timestamp); ` +
				`the headers found are "Timestamp", "account", "resource", "quantity"`,
		},
		{
			name:    "missing in all json",
			content: cleanJSON,
			flags:   "--column cloud=provider",
			refused: `there is no column "provider"`,
		},
		{name: "twice", content: "time,account,resource,quantity,Quantity\n", refused: `"Quantity" stands twice`},
		{
			name:    "flags at odds",
			content: cleanCSV,
			flags:   "--measure r=quantity --set resource=x",
			refused: "--measure gives the resource",
		},
		{name: "unknown zone", content: cleanCSV, flags: "--zone Berlin", refused: "--zone: unknown time zone"},
	})
}

func TestABadRowIsRefusedAlone(t *testing.T) {
	good := `{"time":"2026-03-02","account":"a","resource":"r","quantity":1}`
	check(t, []example{
		{
			name: "csv",
			content: header + "2026-03-02,a,r,1,5\n2026-03-02,a,1\n2026-03-02,\"a,r,1\n2026-03-02,a,r,1\n" +
				"2026-03-02,\"a\"b,r,1\n2026-03-02,\"two\nlines \"\"\",r,1\n2026-03-02,,r,1\nTotal,,,5\n",
			rows: "2: the row has 5 cells, and the header has 4; a value that holds the delimiter needs quotes\n" +
				"3: the row has 3 cells, and the header has 4\n" +
				"4: text follows a closing quote; within quotes, write a quote as \"\"\n" + oneRow + "\n" +
				"6: text follows a closing quote; within quotes, write a quote as \"\"\n" +
				"2026-03-02T00:00:00Z two\nlines \" r 1\n9: account is missing\n" +
				`10: time "Total" is not a date and time such as 2026-03-02T09:00:00Z`,
		},
		{
			name:    "a spilt comma before an empty cell",
			content: "time,account,resource,quantity,user\n2026-03-02,a,r,1,\n2026-03-02,a,r,1,5,\n",
			rows: oneRow + "\n3: the row has 6 cells, and the header has 5; " +
				"a value that holds the delimiter needs quotes",
		},
		{
			name: "json lines",
			content: "// usage\n" + good[:20] + "\n\n" + good + "\n7\n" + good[:len(good)-1] + `,"quantity":2}` + "\n" +
				strings.Replace(good, `"a"`, `"\ud800"`, 1) + "\n" + strings.Replace(good, `"a"`, `["a"]`, 1),
			rows: "1: invalid JSON: expected a value at \"// usage\"\n" +
				"2: invalid JSON: it ends before a comma or }\n" + oneRow +
				"\n5: expected an object, not a number\n" +
				"6: \"quantity\" stands twice, and there is no telling which is meant\n" +
				"7: a JSON string is not valid Unicode\n8: account \"[\\\"a\\\"]\" is not text",
		},
	})
}

func TestAFileThatCannotBeTrustedYieldsNothing(t *testing.T) {
	array := "[" + strings.Replace(cleanJSON, "\n", ",\n", 1)
	packed := gzipped(t, cleanCSV)
	var attributes strings.Builder
	for i := range 257 {
		fmt.Fprintf(&attributes, `,"a%d":1`, i)
	}
	record := `{"time":"2026-03-02","account":"a","resource":"r","quantity":1`
	check(t, []example{
		{name: "cut array", content: array, refused: "ends before the array's closing ]"},
		{name: "broken array", content: array + `,{"a":tru}]`, refused: ":3: invalid JSON"},
		{name: "cut gzip", content: packed[:len(packed)-6], refused: "cut short"},
		{name: "sorted with its header", content: "2026-03-02,a,r,1\n" + header, refused: ":1: this row is usage"},
		{name: "old workbook", content: "\xd0\xcf\x11\xe0....", refused: "save it as plain .xlsx"},
		{name: "binary", content: "\x7fELF\x02\x01\x01\x00", refused: "not CSV, JSON, xlsx or Parquet"},
		{
			name:    "long line",
			content: cleanCSV + strings.Repeat("x", files.MaxLineBytes+9),
			refused: ":4: the line is longer than the limit",
		},
		{
			name:    "long record",
			content: cleanJSON + strings.Repeat("x", files.MaxLineBytes+9),
			refused: ":3: a JSON record is longer",
		},
		{
			name:    "bomb",
			content: strings.Repeat(gzipped(t, strings.Repeat("\n", 8<<20)), 64),
			refused: "limit of 500 times",
		},
		{
			name:    "deep",
			content: record + `,"x":` + strings.Repeat("[", 40),
			rows:    "1: the JSON nests more than 32 deep",
		},
		{
			name:    "attributes",
			content: record + attributes.String() + "}",
			rows:    "1: there are more than the limit of 256 attributes",
		},
		{
			name:    "columns",
			content: header + strings.Repeat("x,", 5000),
			rows:    "2: the row has more than the limit of 4096 columns",
		},
	})
}

func TestFOCUS(t *testing.T) {
	const export = "BilledCost,BillingAccountId,BillingCurrency,ChargePeriodStart,ChargePeriodEnd,ProviderName," +
		"ResourceId,SubAccountId,Id,ServiceName,RegionId,SkuId,Tags\n" +
		`0.8,9,USD,2026-03-02 00:00:00,2026-03-03 00:00:00,AWS,i-1,007,1,EC2,eu-1,S1,"{""id"": ""x"", ` +
		`""env"": ""dev"", ""flag"": null}"` + "\n" +
		`-2E-3,9,EUR,2026-03-02T00:00:00Z,NULL,AWS,NULL,NULL,1,NULL,NULL,NULL,"""env"": ""prod"""`
	const want = "2026-03-02T00:00:00Z 007 cost 0.8 cloud=AWS instance=i-1 unit=USD service:EC2 region:eu-1 sku:S1 " +
		"billing_account:9 billing_period:2026-03 tags.id:x tags.env:dev\n" +
		"2026-03-02T00:00:00Z 9 cost -0.002 cloud=AWS unit=EUR billing_account:9 billing_period:2026-03 tags.env:prod"
	check(t, []example{
		{name: "1.0", content: export, rows: want},
		{name: "1.4", content: strings.Replace(export, "ProviderName", "ServiceProviderName", 1), rows: want},
		{
			name:    "respelled",
			content: strings.NewReplacer("BilledCost", "billed_cost", "SubAccountId", "Sub Account Id").Replace(export),
			rows:    want,
		},
		{
			name:    "json",
			content: `{"BilledCost":1,"ChargePeriodStart":"2026-03-02","SubAccountId":"a","Tags":{"env":"dev"}}`,
			rows:    "2026-03-02T00:00:00Z a cost 1 billing_period:2026-03 tags.env:dev",
		},
		{
			name:    "not money",
			content: "BilledCost,ChargePeriodStart,SubAccountId,BillingCurrency,ConsumedQuantity\n5,2026-03-02,a,USD,1",
			flags:   "--measure r=ConsumedQuantity",
			rows:    oneRow + " billing_period:2026-03",
		},
	})
}

func TestFallbackIDsCountAFileOnceAndIdenticalRowsTwice(t *testing.T) {
	ids := func(name, content, flags string) (ids []string) {
		rows, err := readRows(t, name, content, flags)
		must(t, err)
		for _, row := range rows {
			ids = append(ids, row.FallbackID)
		}
		return ids
	}
	identical := header + "2026-03-02,a,r,1\n2026-03-02,a,r,1\n"
	first := ids("a.csv", identical, "")
	if again := ids("b.csv.gz", gzipped(t, identical), ""); !slices.Equal(first, again) {
		t.Errorf("a copy has the ids %v, not %v", again, first)
	}
	object := `{"time":"2026-03-02","account":"a","resource":"r","quantity":1}`
	all := slices.Concat(first, ids("a.csv", identical+"\n", ""), ids("a.csv", identical, "--set user=x"),
		ids("a.csv", identical, "--set instance=x"), ids("a.json", "["+object+","+object+"]", ""),
		ids("a.csv", "time,account,x,y\n2026-03-02,a,1,1", "--measure r=x --measure r=y"))
	slices.Sort(all)
	if len(slices.Compact(slices.Clone(all))) != 12 || all[0] == "" {
		t.Errorf("want 12 different ids, got %v", all)
	}
}

func TestPipesAreRead(t *testing.T) {
	stdin := os.Stdin
	defer func() { os.Stdin = stdin }()
	for _, asStdin := range []bool{true, false} {
		reader, writer, err := os.Pipe()
		must(t, err)
		_, err = writer.WriteString(gzipped(t, cleanCSV))
		must(t, errors.Join(err, writer.Close()))
		path := fmt.Sprintf("/dev/fd/%d", reader.Fd())
		if asStdin {
			path = "-"
			os.Stdin = reader
		}
		var rows []files.Row
		must(t, errors.Join(files.ReadFile(t.Context(), path, files.Options{}, collect(&rows)), reader.Close()))
		if got := describe(t, rows); got != cleanRows {
			t.Errorf("%s gave %s", path, got)
		}
	}
}

func TestALargeFileStreamsAndStops(t *testing.T) {
	const rows = 800_000
	path := save(t, "large.csv", header+strings.Repeat("2026-03-02T00:00:00Z,acme,calls,1\n", rows))
	var done, total int64
	var count int
	var peak uint64
	options := files.Options{Progress: func(now, of int64) {
		if now <= done {
			t.Errorf("progress went from %d to %d", done, now)
		}
		done = now
		total = of
	}}
	must(t, files.ReadFile(t.Context(), path, options, func(files.Row) error {
		count++
		if count%(rows/4) == 0 {
			var memory runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&memory)
			peak = max(peak, memory.HeapAlloc)
		}
		return nil
	}))
	if count != rows || done != total || peak > uint64(total/2) {
		t.Errorf("%d rows, %d of %d bytes, %d bytes of heap", count, done, total, peak)
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := files.ReadFile(ctx, path, files.Options{}, func(row files.Row) error {
		cancel()
		return row.Err
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled read gave %v", err)
	}
}
