package files_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/ingest/files"
)

func TestATableIsReadHoweverItWasSaved(t *testing.T) {
	table := files.Table{
		Columns: []files.Column{
			{Name: "account", Required: true},
			{Name: "start", Kind: files.Time},
			{Name: "tax_rate", Kind: files.Decimal},
		},
		Ignored: []string{"notes"},
	}
	for text, want := range map[string]string{
		"account,start,tax_rate\n004200,2026-03-31,7.50\n":                   `2 ["004200" "2026-03-31" "7.5"]`,
		"\ufeffKunden\r\n\r\nTax Rate;ACCOUNT;Start\r\n7,5;a;31.03.2026\r\n": `4 ["a" "2026-03-31" "7.5"]`,
		"account\tnotes\ttax-rate\nM\xfcller\tx\t1.9E+1\n":                   `2 ["Müller" "" "19"]`,
		"account,start\na,2026-03-31 16:00\nb,2026-03-31T02:00+02:00": `2 ["a" "2026-03-31T16:00:00" ""]` +
			`3 ["b" "2026-03-31T00:00:00Z" ""]`,
		"account,start\na,\naccount,start\nb,NULL\n": `2 ["a" "" ""]4 ["b" "" ""]`,

		"account,start\n,2026-03-31\n":                 `2: account is missing`,
		"account,tax_rate\na,7,5\n":                    `2: the row has 3 cells`,
		"a,2026-03-31,19\naccount,start,tax_rate\n":    `1: this row stands above the header on line 2`,
		"account,start\na,01/02/2026\n":                `t.csv:2: the date "01/02/2026" could be`,
		"account,begin\na,2026-03-31\n":                `t.csv:1: the column "begin" is none of`,
		"account,start,Start\na,2026-03-31,2026-04-01": `t.csv:1: the column "Start" is there twice`,
		"start\n2026-03-31\n":                          `t.csv:1: there is no column account`,
		"PK\x03\x04":                                   `t.csv: it is not CSV`,
	} {
		path := filepath.Join(t.TempDir(), "t.csv")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		got := ""
		err := table.Read(t.Context(), path, func(row files.TableRow) error {
			if row.Err != nil {
				got += fmt.Sprintf("%d: %v", row.Line, row.Err)
			} else {
				got += fmt.Sprintf("%d %q", row.Line, row.Values)
			}
			return nil
		})
		if err != nil {
			got += strings.TrimPrefix(err.Error(), filepath.Dir(path)+string(filepath.Separator))
		}
		if !strings.HasPrefix(got, want) || strings.HasSuffix(want, "]") && got != want {
			t.Errorf("%q gave %s, want %s", text, got, want)
		}
	}
}
