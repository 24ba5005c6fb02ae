package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/services/gateway"
)

const resellerCatalog = `
resources: {cost: {kind: amount, unit: USD}, cpu: {kind: level, unit: core}}
plans: {p: {currency: USD, charges: [{name: cost, resource: cost, price: 1}]}}
accounts: {"*": {plan: p, start: 2025-01-01}}
`

// focusFile writes an export of an account's rows, such as "03 03-02 i-1 10": the billing period's month, the day,
// the resource and the cost.
func focusFile(t *testing.T, payer, account string, rows ...string) string {
	t.Helper()
	text := "BillingPeriodStart,ChargePeriodStart,ResourceId,BilledCost,BillingCurrency,BillingAccountId," +
		"SubAccountId,ProviderName\n"
	for _, row := range rows {
		cells := strings.Fields(row)
		text += fmt.Sprintf("2025-%s-01T00:00:00Z,2025-%s T00:00:00Z,%s,%s,USD,%s,%s,AWS\n",
			cells[0], cells[1], cells[2], cells[3], payer, account)
	}
	return harness.File(t, "export.csv", strings.ReplaceAll(text, " ", ""))
}

// expectCost checks an account's cost in 2025.
func expectCost(c harness.Client, account, want string) {
	c.TB.Helper()
	path := "/v1/accounts/" + account + "/usage?resource=cost&from=2025-01-01&to=2026-01-01"
	if got := harness.Get[gateway.Usage](c, path).Usage; got != want {
		c.TB.Errorf("%s has the cost %s, want %s", account, got, want)
	}
}

// expectSaid runs a command, and checks its exit status and what it says on standard error, which may be nothing.
func expectSaid(c harness.Client, status int, says string, args ...string) {
	c.TB.Helper()
	process := c.Command(args...)
	if got := process.Wait(); got != status || !strings.Contains(process.Stderr(), says) ||
		says == "" && process.Stderr() != "" {
		c.TB.Errorf("%v exited with %d, want %d and %q:\n%s", args, got, status, says, process.Stderr())
	}
}

func TestInputIsNeverMiscountedInSilence(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, resellerCatalog)
	run := func(name string, test func(*testing.T, harness.Client)) {
		t.Run(name, func(t *testing.T) {
			c := server.Client
			c.TB = t
			test(t, c)
		})
	}
	run("rewritten export", rewrittenExport)
	run("export in parts", exportInParts)
	run("export read by flags", exportReadByFlags)
	run("large export", largeExport)
	run("agent's token", exportOfAnAgent)
	run("grown file", grownFile)
	run("stored usage", storedUsageIsReviewed)
}

func rewrittenExport(t *testing.T, c harness.Client) {
	t.Helper()
	first := focusFile(t, "p1", "a", "03 03-01 i-1 100", "03 02-27 i-1 5")
	final := focusFile(t, "p1", "a", "03 03-01 i-1 90", "03 03-02 i-1 19")
	expectSaid(c, 0, "", "send", first)
	expectSaid(c, 0, "", "send", first)
	// Neither another month's bill nor another payer's is touched, whatever their rows' dates.
	expectSaid(c, 0, "", "send", focusFile(t, "p1", "a", "04 03-31 i-1 1000"))
	expectSaid(c, 0, "", "send", focusFile(t, "p2", "a", "03 03-01 i-2 2000"))
	expectSaid(c, 1, "--replace", "send", final)
	expectCost(c, "a", "3105")
	for range 2 {
		expectSaid(c, 0, "", "send", "--replace", final)
		expectCost(c, "a", "3109")
	}
	expectSaid(c, 0, "", "send", first)
	expectSaid(c, 0, "", "send", final)
	expectCost(c, "a", "3109")
	if listed := c.Run("records", "corrections"); !strings.Contains(listed, `AWS's billing account "p1" in 2025-03`) {
		t.Errorf("the corrections are\n%s", listed)
	}

	broken := focusFile(t, "p1", "a", "03 03-01 i-1 7", "03 03-02 i-1 oops")
	expectSaid(c, 1, "nothing was changed", "send", "--replace", broken)
	plain := harness.File(t, "plain.csv", "time,account,resource,quantity\n2025-03-01,a,cost,1\n")
	expectSaid(c, 1, "records restate", "send", "--replace", final, plain)
	expectCost(c, "a", "3109")
	expectSaid(c, 1, "the flags that it was sent with", "send", "--replace", "--set", "cloud=", final)
	expectSaid(c, 0, "oops", "send", "--replace", "--skip-invalid", broken)
	expectCost(c, "a", "3007")
}

func exportInParts(t *testing.T, c harness.Client) {
	t.Helper()
	one := focusFile(t, "p3", "b", "03 03-01 i-1 1", "03 03-02 i-1 2")
	two := focusFile(t, "p3", "b", "03 03-01 i-2 10")
	rewritten := focusFile(t, "p3", "b", "03 03-01 i-2 10", "03 03-02 i-2 20")
	expectSaid(c, 0, "", "send", one)
	expectSaid(c, 1, "add to", "send", "--strict", two)
	expectCost(c, "b", "3")
	expectSaid(c, 0, "add to", "send", two)
	expectSaid(c, 1, "--replace", "send", one, rewritten)
	expectSaid(c, 0, "", "send", "--replace", one, rewritten)
	expectCost(c, "b", "33")
	expectSaid(c, 1, "less than half", "send", "--replace", "--strict", two)
	otherScope := focusFile(t, "p3", "b2", "03 03-01 i-3 1", "03 03-02 i-3 1")
	expectSaid(c, 1, "no row of theirs", "send", "--replace", "--strict", otherScope)
	expectCost(c, "b", "33")
}

// Format 1 stored no billing period, and of an export that it read by flags, no cloud or billing account either.
func exportReadByFlags(t *testing.T, c harness.Client) {
	t.Helper()
	old := func(account, file, day, more string) string {
		return fmt.Sprintf(`{"time": "2025-%sT00:00:00Z", "account": %q, "resource": "cost", "quantity": 10,
			"id": "%016s.%s.00000000000" %s}`, day, account, file, strings.ReplaceAll(day, "-", ""), more)
	}
	const named = `, "cloud": "AWS", "instance": "i-1", "attributes": {"billing_account": "p4"}`
	c.Must(http.MethodPost, "/v1/usage", "["+strings.Join([]string{
		// The first file is March's, with a late row for February. The fourth is April's, with one for March.
		old("c", "1", "03-01", named), old("c", "1", "03-05", named), old("c", "1", "02-27", named),
		old("c", "4", "04-01", named), old("c", "4", "03-30", named),
		old("d", "2", "03-01", ""), old("d", "2", "03-09", ""), old("d", "2", "04-01", ""), old("d", "3", "03-20", ""),
	}, ",")+"]")
	for account, want := range map[string]string{"c": "41", "d": "41"} {
		payer := map[string]string{"c": "p4", "d": "p5"}[account]
		export := focusFile(t, payer, account, "03 03-01 i-1 10", "03 03-02 i-1 1", "03 02-27 i-1 10")
		expectSaid(c, 1, "--replace", "send", export)
		expectSaid(c, 0, "", "send", "--replace", export)
		expectCost(c, account, want)
	}
}

// The first day of a month is found in a sample of the whole month.
func largeExport(t *testing.T, c harness.Client) {
	t.Helper()
	var rows []string
	for i := range 6000 {
		rows = append(rows, fmt.Sprintf("05 05-%02d i-%d 0.5", 1+i/200, i%200))
	}
	expectSaid(c, 0, "", "send", focusFile(t, "p6", "e", rows[:200]...))
	month := focusFile(t, "p6", "e", rows...)
	expectSaid(c, 1, "--replace", "send", month)
	expectSaid(c, 0, "", "send", "--replace", month)
	expectCost(c, "e", "3000")
}

func exportOfAnAgent(t *testing.T, c harness.Client) {
	t.Helper()
	agent := c.As(c.NewToken("--role", "agent", "--cloud", "AWS"))
	second := focusFile(t, "p7", "f", "03 03-01 i-1 1", "03 03-02 i-1 1")
	expectSaid(agent, 0, "", "send", focusFile(t, "p7", "f", "03 03-01 i-1 1"))
	expectSaid(agent, 1, "--replace", "send", second)
	expectSaid(agent, 1, "admin", "send", "--replace", second)
	expectCost(c, "f", "1")
	// Another cloud's agent learns nothing of it.
	answer := c.As(c.NewToken("--role", "agent", "--cloud", "gcp")).Must(http.MethodPost, "/v1/usage/compare", `{
		"records": [{"time": "2025-03-01T00:00:00Z", "account": "f", "resource": "cost", "quantity": "1",
			"cloud": "AWS", "instance": "i-1", "id": "0000000000000000.1.00000000000"}],
		"bills": [{"resource": "cost", "cloud": "AWS", "billing_account": "p7", "billing_period": "2025-03"}]}`)
	if strings.ContainsAny(answer, "0123456789") {
		t.Errorf("it was told %s", answer)
	}
}

func grownFile(t *testing.T, c harness.Client) {
	t.Helper()
	const rows = "time,account,resource,quantity\n2025-03-01,g,cost,1\n"
	grown := harness.File(t, "grown.csv", rows+"2025-03-02,g,cost,2\n")
	expectSaid(c, 0, "", "send", harness.File(t, "log.csv", rows))
	expectSaid(c, 1, "grown.csv:2", "send", "--strict", grown)
	huge := harness.File(t, "huge.csv", rows+strings.Repeat("2025-03-02,g,cost,2\n", 50_000))
	expectSaid(c, 1, "huge.csv:2", "send", "--strict", huge)
	expectCost(c, "g", "1")
	expectSaid(c, 0, "another file already had", "send", grown)
	expectSaid(c, 0, "another file already had", "invoices", "show", "g/draft@2025-03-01")
}

func storedUsageIsReviewed(t *testing.T, c harness.Client) {
	t.Helper()
	const header = "time,account,resource,quantity,id\n"
	expectSaid(c, 0, "", "send", harness.File(t, "1.csv", header+"2025-03-01,h,cost,1,line-7\n"))
	expectSaid(c, 0, `"line-7"`, "send", harness.File(t, "2.csv", header+"2025-03-02,h,cost,2,line-7\n"))
	expectSaid(c, 0, "hold", "send", harness.File(t, "3.csv", header+"2025-03-01,h,cpu,4,\n2025-03-02,h,cpu,4,\n"))
	expectSaid(c, 0, "", "send", harness.File(t, "4.csv", header+"2025-03-01,h\u200b,cost,1,\n"))
	for _, says := range []string{`"line-7"`, "hold"} {
		expectSaid(c, 0, says, "invoices", "show", "h/draft@2025-03-01")
		expectSaid(c, 1, says, "status", "--strict")
	}
	expectSaid(c, 0, `"h\u200b" is not "h"`, "status")
	expectSaid(c, 1, "--strict", "invoices", "show", "--strict", "h/draft@2025-03-01")
	expectSaid(c, 0, "", "invoices", "draft", "--strict", "h")
}
