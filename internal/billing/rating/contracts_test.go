package rating_test

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/sim/naive"
)

func readUsage(c *catalog.Catalog, path string) []naive.Record {
	rows := must(csv.NewReader(bytes.NewReader(must(os.ReadFile(path)))).ReadAll())
	var records []naive.Record
	for _, row := range rows[1:] {
		cells := map[string]string{}
		for i, header := range rows[0] {
			cells[header] = row[i]
		}
		r := naive.Record{
			TimeMs:  must(time.Parse(time.RFC3339, cells["time"])).UnixMilli(),
			Account: cells["account"], Resource: cells["resource"], ID: cells["id"],
			Cloud: cells["cloud"], User: cells["user"], Instance: cells["instance"], Attributes: cells,
			Quantity: must(c.Resources[cells["resource"]].Convert(cells["quantity"], cells["unit"])).String(),
		}
		if cells["end"] != "" {
			r.EndMs = must(time.Parse(time.RFC3339, cells["end"])).UnixMilli()
		}
		records = append(records, r)
	}
	return records
}

func TestExampleContracts(t *testing.T) {
	const root = "../../../examples/contracts"
	for _, folder := range must(os.ReadDir(root)) {
		t.Run(folder.Name(), func(t *testing.T) {
			path := func(name string) string { return filepath.Join(root, folder.Name(), name) }
			c := parse(t, must(os.ReadFile(path("catalog.yaml"))))
			uses := meterNaively(c, readUsage(c, path("usage.csv")))
			var expected struct {
				Invoices []rating.Invoice `json:"invoices"`
			}
			if err := json.Unmarshal(must(os.ReadFile(path("expected.json"))), &expected); err != nil ||
				len(expected.Invoices) == 0 {
				t.Fatalf("no expected invoices: %v", err)
			}
			for _, want := range expected.Invoices {
				terms := margin.NewTerms(c, want.Account)
				got := must(
					rating.Rate(terms, terms.Account.Around(want.Start.UnixMilli()), sourceOf(c, want.Account, uses),
						rating.Options{}),
				)
				for i, g := range got.Lines {
					got.Lines[i] = rating.Line{
						Name:     g.Name,
						Kind:     g.Kind,
						Scope:    g.Scope,
						Quantity: g.Quantity,
						Amount:   g.Amount,
					}
				}
				if !reflect.DeepEqual(got, want) {
					t.Errorf("got  %+v\nwant %+v", got, want)
				}
			}
		})
	}
}
