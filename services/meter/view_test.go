package meter_test

import (
	"database/sql"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/services/meter"
)

func TestTheDocumentedSQLReadsRecomputedWindows(t *testing.T) {
	d := deploymenttest.New(t, `
resources: {vcpu: {kind: level}}
plans: {p: {currency: USD, limits: {vcpu: {total: 10}}}}
accounts: {acme: {plan: p, start: 2020-01-01}}`)
	d.Start(meter.Run)
	noonMs := time.Date(2026, 3, 2, 12, 0, 0, 0, time.UTC).UnixMilli()
	for _, level := range []string{"99", "14"} {
		d.Send(
			usage.Record{
				TimeMs:   noonMs,
				EndMs:    noonMs + 2*timeline.Hour,
				Account:  "acme",
				Resource: "vcpu",
				Quantity: level,
			},
		)
		if _, err := d.Usage.WaitAll(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	page, err := os.ReadFile("../../docs/windows.md")
	if err != nil {
		t.Fatal(err)
	}
	db, err := sql.Open("clickhouse", d.DSN())
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	queries := regexp.MustCompile(`(?sm)^SELECT [^;]*`).FindAllString(string(page), -1)
	var got [2]string
	for i, summary := range []string{"toString(sum(overage))", `toString(groupArray((level, "limit")))`} {
		statement := strings.Join([]string{"SELECT", summary, "FROM (", queries[i], ")"}, " ")
		if err := db.QueryRowContext(t.Context(), statement).Scan(&got[i]); err != nil {
			t.Fatal(err)
		}
	}
	if got != [2]string{"8", "[(0,10),(14,10),(0,10)]"} {
		t.Errorf("the queries give %q", got)
	}
}
