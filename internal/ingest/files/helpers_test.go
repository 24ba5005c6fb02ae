package files_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/ingest/files"
)

const header = "time,account,resource,quantity\n"

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func save(tb testing.TB, name, content string) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), name)
	must(tb, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func gzipped(tb testing.TB, content string) string {
	tb.Helper()
	var out bytes.Buffer
	writer := gzip.NewWriter(&out)
	_, err := writer.Write([]byte(content))
	must(tb, errors.Join(err, writer.Close()))
	return out.String()
}

func encoded(tb testing.TB, as encoding.Encoding, content string) string {
	tb.Helper()
	out, err := as.NewEncoder().String(content)
	must(tb, err)
	return out
}

func parseFlags(tb testing.TB, flags string) files.Options {
	tb.Helper()
	var options files.Options
	set := pflag.NewFlagSet("test", pflag.ContinueOnError)
	options.AddFlags(set)
	must(tb, set.Parse(strings.Fields(flags)))
	return options
}

func collect(rows *[]files.Row) func(files.Row) error {
	return func(row files.Row) error {
		*rows = append(*rows, row)
		return nil
	}
}

func readRows(tb testing.TB, name, content, flags string) (rows []files.Row, err error) {
	tb.Helper()
	err = files.ReadFile(tb.Context(), save(tb, name, content), parseFlags(tb, flags), collect(&rows))
	if err != nil && len(rows) > 0 {
		tb.Errorf("%d rows came before %v", len(rows), err)
	}
	return rows, err
}

func instant(ms int64) string { return time.UnixMilli(ms).UTC().Format(time.RFC3339Nano) }

// describe writes a line for each row: its four required fields and then the others, or its fault.
func describe(tb testing.TB, rows []files.Row) string {
	tb.Helper()
	var lines []string
	for _, row := range rows {
		if row.Err != nil {
			lines = append(lines, fmt.Sprintf("%d: %v", row.Line, row.Err))
			continue
		}
		r := row.Record
		quantity, err := exact.ParseDecimal(r.Quantity)
		must(tb, err)
		words := []string{instant(r.TimeMs), r.Account, r.Resource, exact.Shown(quantity)}
		if r.EndMs != 0 {
			words = append(words, "end="+instant(r.EndMs))
		}
		for _, word := range []string{
			"cloud=" + r.Cloud, "user=" + r.User, "instance=" + r.Instance, "unit=" + r.Unit, "id=" + r.ID,
			"source=" + r.Source, "work=" + r.Work,
		} {
			if !strings.HasSuffix(word, "=") {
				words = append(words, word)
			}
		}
		if r.WorkClosed {
			words = append(words, "closed")
		}
		for _, attribute := range r.Attributes {
			words = append(words, attribute.Name+":"+attribute.Value)
		}
		lines = append(lines, strings.Join(words, " "))
	}
	return strings.Join(lines, "\n")
}

// example is a file and what it gives: exactly rows, or a refusal that holds refused.
type example struct{ name, content, flags, rows, refused string }

func check(t *testing.T, examples []example) {
	t.Helper()
	for _, e := range examples {
		t.Run(e.name, func(t *testing.T) {
			rows, err := readRows(t, "usage.csv.gz", e.content, e.flags)
			if (err == nil) != (e.refused == "") || err != nil && !strings.Contains(err.Error(), e.refused) {
				t.Fatalf("got error %v, want %q", err, e.refused)
			}
			if got := describe(t, rows); got != e.rows {
				t.Errorf("got\n%s\nwant\n%s", got, e.rows)
			}
		})
	}
}
