package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

const markup = `<script>alert(1)</script>`

const consoleCatalog = `
resolution: 5s
resources:
  vcpu: {kind: level, unit: vCPU}
  compute: {kind: work, unit: CU, formula: "vcpu * 2"}
plans:
  standard:
    currency: USD
    fee: 10
    limits: {vcpu: {total: 100}}
    charges: [{name: vcpu-overage, resource: vcpu, bill: overage, period: 1h, price: 0.50}]
    alerts: [{name: burst, resource: vcpu, above: 100}]
accounts:
  "*": {plan: standard, start: 2024-03-01, end: 2024-04-01}
  acme: {plan: standard, start: 2024-03-01, end: 2024-04-01, timezone: Europe/Berlin}
`

// visitor uses the console like a browser with JavaScript turned off.
type visitor struct {
	tb     testing.TB
	url    string
	client *http.Client
}

func newVisitor(tb testing.TB, server string) visitor {
	tb.Helper()
	return visitor{tb, server, &http.Client{Jar: must(cookiejar.New(nil)), Timeout: harness.Timeout}}
}

// visit gets a page, or posts a form to it, with pairs of headers.
func (v visitor) visit(path string, form url.Values, headers ...string) harness.Answer {
	method := http.MethodGet
	if form != nil {
		method = http.MethodPost
	}
	request := must(http.NewRequestWithContext(v.tb.Context(), method, v.url+path, strings.NewReader(form.Encode())))
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response, err := v.client.Do(request)
	if err != nil {
		v.tb.Fatal(err)
	}
	defer response.Body.Close()
	return harness.Answer{
		Status: response.StatusCode,
		Header: response.Header,
		Body:   string(must(io.ReadAll(response.Body))),
	}
}

func signIn(tb testing.TB, server, token string) visitor {
	tb.Helper()
	v := newVisitor(tb, server)
	if answer := v.visit("/console/sign-in", url.Values{"token": {token}}); !strings.Contains(answer.Body, "Sign out") {
		tb.Fatalf("sign in: %d %s", answer.Status, answer.Body)
	}
	return v
}

// await waits until a page has some texts in it.
func (v visitor) await(path string, texts ...string) {
	v.tb.Helper()
	harness.Eventually(v.tb, func() error {
		body := v.visit(path, nil).Body
		for _, text := range texts {
			if !strings.Contains(body, text) {
				return fmt.Errorf("%s lacks %q: %.6000s", path, text, body)
			}
		}
		return nil
	})
}

var pageLink = regexp.MustCompile(`href="(/console/[^"#]*)`)

// crawl follows links from the first page, at most three for each page and account, and returns the bodies by address.
func (v visitor) crawl() map[string]string {
	v.tb.Helper()
	pages := map[string]string{}
	visits := map[string]int{}
	for queue := []string{"/console/"}; len(queue) > 0; queue = queue[1:] {
		address := must(url.Parse(queue[0]))
		kind := address.Path + "?" + address.Query().Get("account")
		if _, seen := pages[queue[0]]; seen || visits[kind] == 3 {
			continue
		}
		answer := v.visit(queue[0], nil)
		if answer.Status != http.StatusOK {
			v.tb.Errorf("%s: %d %s", queue[0], answer.Status, answer.Body)
		}
		saved := strings.HasPrefix(answer.Header.Get("Content-Disposition"), "attachment;") &&
			answer.Header.Get("X-Content-Type-Options") == "nosniff"
		if !saved && strings.Contains(answer.Body, markup) {
			v.tb.Errorf("%s has a name as markup", queue[0])
		}
		pages[queue[0]] = answer.Body
		visits[kind]++
		for _, match := range pageLink.FindAllStringSubmatch(answer.Body, -1) {
			queue = append(queue, html.UnescapeString(match[1]))
		}
	}
	return pages
}

func sendRecords(c harness.Client, records ...usage.Document) {
	c.TB.Helper()
	c.Must(http.MethodPost, "/v1/usage", string(must(json.Marshal(records))))
}

// billedServer gives each account an invoice for March 2024, a unit of work and a firing alert. Every field of its
// records has the account's name in it, so that a leak to another account shows.
func billedServer(t *testing.T, catalog string, accounts ...string) *harness.Server {
	t.Helper()
	server := harness.Up(t, catalog)
	nine := time.Date(2024, 3, 4, 9, 0, 0, 0, time.UTC)
	for _, account := range accounts {
		record := usage.Document{
			Time:     time.Now(),
			Account:  account,
			Resource: "vcpu",
			Quantity: "150",
			Cloud:    "cloud-of-" + account,
			User:     "user-of-" + account,
		}
		job := record
		job.Time = nine
		job.End = nine.Add(time.Hour)
		job.Instance = "machine-of-" + account
		job.Work = "job-of-" + account
		job.WorkClosed = true
		sendRecords(server.Client, record, job)
	}
	server.Must(http.MethodPost, "/v1/invoices/close", `{"through": "2024-04-02"}`)
	return server
}

func TestConsoleKeepsAccountsApart(t *testing.T) {
	t.Parallel()
	server := billedServer(t, consoleCatalog, "acme", "rival", markup)
	admin := signIn(t, server.URL, server.Token)
	reader := signIn(t, server.URL, server.NewToken("--role", "reader", "--account", "acme"))
	admin.await("/console/", "rival", html.EscapeString(markup))

	reached := map[string]bool{}
	for address := range admin.crawl() {
		// The reader must be refused every page about the rival that an admin can reach.
		if parsed := must(url.Parse(address)); parsed.Query().Get("account") == "rival" {
			reached[strings.TrimPrefix(parsed.Path, "/console/")] = true
			answer := reader.visit(address, nil)
			if answer.Status != http.StatusForbidden || strings.Contains(answer.Body, "of-rival") {
				t.Errorf("%s as acme: %d", address, answer.Status)
			}
		}
	}
	for _, page := range []string{
		"account",
		"invoices",
		"invoice",
		"line",
		"download",
		"market",
		"images",
		"work",
		"unit",
		"alerts",
		"what-if",
	} {
		if !reached[page] {
			t.Errorf("no link leads to the rival's %s", page)
		}
		// Naming no account, or two, must not make a page show other accounts.
		for _, query := range []string{"?account=", "?account=acme&account=rival"} {
			answer := reader.visit("/console/"+page+query+"&invoice=1&line=2&format=csv&work=job-of-acme", nil)
			if strings.Contains(answer.Body, "of-rival") || strings.Contains(answer.Body, ">rival") {
				t.Errorf("%s%s shows the rival", page, query)
			}
		}
	}
	var own string
	for address, body := range reader.crawl() {
		own += body
		if strings.Contains(body, "rival") || strings.Contains(body, "alert(1)") {
			t.Errorf("%s shows acme another account", address)
		}
	}
	for _, text := range []string{
		"machine-of-acme",
		"job-of-acme",
		"%PDF",
		"35.00",
		"4 Mar 2024 10:00:00",
		"Europe/Berlin",
	} {
		if !strings.Contains(own, text) {
			t.Errorf("acme can't find %q", text)
		}
	}
	for _, form := range []url.Values{nil, {"catalog": {consoleCatalog}}} {
		if answer := reader.visit("/console/what-if", form); answer.Status != http.StatusForbidden {
			t.Errorf("what if, as a reader: %d", answer.Status)
		}
	}

	t.Run("what if", func(t *testing.T) {
		for source, want := range map[string]string{
			strings.Replace(consoleCatalog, "0.50", "0.75", 1): "&#43;37.50",
			"resources: {vcpu: {kind: lever}}":                 "catalog.yaml:1",
		} {
			answer := admin.visit("/console/what-if", url.Values{"catalog": {source}})
			if !strings.Contains(answer.Body, want) {
				t.Errorf("no %s in %s", want, answer.Body)
			}
		}
	})
	t.Run("bad addresses", func(t *testing.T) {
		for address, want := range map[string]int{
			"nowhere":                                    404,
			"account":                                    400,
			"account?account=acme&resource=gpu":          404,
			"account?account=acme&range=1y":              400,
			"account?account=acme&from=soon":             400,
			"account?account=acme&from=2020-01-01":       400,
			"account?account=acme&from=2200-01-01":       400,
			"invoice?account=acme&invoice=9":             404,
			"line?account=acme&invoice=1&line=9":         404,
			"download?account=acme&invoice=1&format=doc": 400,
			"unit?account=acme":                          404,
			"?page=999999":                               200,
			"work?page=-1":                               200,
			"alerts?before=1":                            200,
			"invoices?q=nobody":                          200,
		} {
			if answer := admin.visit("/console/"+address, nil); answer.Status != want {
				t.Errorf("%s: %d, want %d", address, answer.Status, want)
			}
		}
	})
}

func TestConsoleSignIn(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, "")
	stranger := newVisitor(t, server.URL)
	answer := stranger.visit("/", nil)
	if !strings.Contains(answer.Body, `id="sign-in"`) ||
		!strings.HasPrefix(answer.Header.Get("Content-Security-Policy"),
			"default-src 'none'; script-src 'self'; style-src 'self';") || answer.Header.Get(
		"Cache-Control") != "no-store" {
		t.Errorf("the first page: %+v", answer)
	}
	stranger.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	tokens := scopedTokens(server.Client)
	tokens["unknown"] = "guess"
	for role, token := range tokens {
		answer := stranger.visit("/console/sign-in", url.Values{"token": {token}})
		refusal := "the role " + role
		if role == "unknown" {
			refusal = "unknown, expired or revoked"
		}
		cookie := answer.Header.Get("Set-Cookie")
		if role != "reader" &&
			(cookie != "" || !strings.Contains(answer.Body, refusal) || strings.Contains(answer.Body, token)) {
			t.Errorf("signing in as %s: %+v", role, answer)
		}
	}
	form := url.Values{"token": {server.Token}, "next": {"//elsewhere.invalid/"}}
	answer = stranger.visit("/console/sign-in", form, "X-Forwarded-Proto", "https")
	cookie := must(http.ParseSetCookie(answer.Header.Get("Set-Cookie")))
	if !cookie.HttpOnly || !cookie.Secure || cookie.SameSite != http.SameSiteLaxMode ||
		answer.Header.Get("Location") != "/console/" {
		t.Errorf("signing in answered %v", answer.Header)
	}

	admin := signIn(t, server.URL, server.Token)
	admin.await("/console/", "There is no catalog yet")
	admin.crawl()
	for _, page := range []string{"sign-in", "sign-out", "what-if"} {
		answer := admin.visit("/console/"+page, form, "Sec-Fetch-Site", "same-site")
		if answer.Status != http.StatusForbidden {
			t.Errorf("%s from another origin: %d", page, answer.Status)
		}
	}
	admin.visit("/console/sign-out", url.Values{})
	admin.await("/console/", `id="sign-in"`)

	reader := signIn(t, server.URL, tokens["reader"])
	server.Run("tokens", "revoke", strings.Split(tokens["reader"], "_")[1])
	reader.await("/console/alerts", `id="sign-in"`)
	if logged := server.Stderr(); strings.Contains(logged, server.Token) || strings.Contains(logged, "hr_") {
		t.Errorf("a token was logged: %s", logged)
	}
}

func TestConsoleRunsAlone(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t)
	cluster.Serve("gateway", "meter", "--catalog", harness.File(t, "catalog.yaml", consoleCatalog))
	alone := cluster.Serve("console")
	sendRecords(cluster.Client, usage.Document{Time: time.Now(), Account: "acme", Resource: "vcpu", Quantity: "73"})
	signIn(t, alone.URL, cluster.Token).await("/console/", "73%")
	signIn(t, alone.URL, cluster.NewToken("--role", "reader", "--account", "acme")).await("/console/", "73% of 100")
}

// startDemo returns the demo, its URL, and its operator's and customer's tokens.
func startDemo(t *testing.T, env []string, args ...string) (demo *harness.Process, server, operator, customer string) {
	t.Helper()
	address := harness.FreeAddress(t)
	demo = harness.Start(t, env, append([]string{"demo", "--listen", address}, args...)...)
	var links [][]string
	harness.Eventually(t, func() error {
		if demo.Exited() {
			t.Fatalf("the demo exited: %s", demo.Stderr())
		}
		links = regexp.MustCompile(`/console/sign-in#token=(\S+)`).FindAllStringSubmatch(demo.Stdout(), -1)
		if len(links) != 2 {
			return errors.New("no links yet")
		}
		return nil
	})
	return demo, "http://" + address, links[0][1], links[1][1]
}

func TestDemoFillsEveryPage(t *testing.T) {
	t.Parallel()
	scratch := t.TempDir()
	demo, server, operator, customer := startDemo(t, []string{"TMPDIR=" + scratch})
	admin := signIn(t, server, operator)
	for page, texts := range map[string][]string{
		"": {
			"Every agent is reporting",
			"no such account",
			"unknown resource",
			"USD",
			"EUR",
		},
		"account?account=acme":         {"Limit, with leases", "No usage reported", `class="pane over`, `class="mark"`},
		"account?account=this-machine": {"on-prem"},
		"invoices?account=acme":        {"Forecast", "Invoice 3", "state paid"},
		"market":                       {`id="leases"`, `id="offers"`, `id="earnings"`, "initech", "northwind"},
		"images":                       {"9.2 → <b>9.4</b>"},
		"work":                         {`id="units"`},
		"alerts":                       {"state firing", "state delivered"},
	} {
		admin.await("/console/"+page, texts...)
	}
	// The buyer learns nothing of who lends to it.
	others := regexp.MustCompile(`globex|initech|northwind|contoso|GmbH|trial-|this-machine|on-call`)
	for address, body := range signIn(t, server, customer).crawl() {
		if name := others.FindString(body); name != "" {
			t.Errorf("%s shows acme %s", address, name)
		}
	}
	demo.Signal(syscall.SIGINT)
	if status, left := demo.Wait(), must(os.ReadDir(scratch)); status != 0 || len(left) > 0 || demo.Stderr() != "" {
		t.Errorf("the demo exited with %d, left %v and logged %q", status, left, demo.Stderr())
	}
}

func TestDemoKeepsToItsOwnData(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, consoleCatalog)
	server.Signal(syscall.SIGINT)
	server.Succeed()
	demo := harness.Start(t, nil, "demo", "--data", server.Dir, "--listen", harness.FreeAddress(t))
	if demo.Wait() != 1 || !strings.Contains(demo.Stderr(), "not a demo") {
		t.Errorf("on a real deployment's data, the demo wrote %q", demo.Stderr())
	}
}

// BenchmarkConsoleOverview times the overview of 10,000 accounts that all have usage, one in fifty with an alert
// firing.
func BenchmarkConsoleOverview(b *testing.B) {
	server := harness.Up(b, strings.NewReplacer("resolution: 5s", "", ", end: 2024-04-01", "").Replace(consoleCatalog))
	records := make([]usage.Document, 10_000)
	for i := range records {
		records[i] = usage.Document{
			Time:     time.Now(),
			Account:  fmt.Sprintf("account-%05d", i),
			Resource: "vcpu",
			Cloud:    "aws",
			Quantity: fmt.Sprint(3 + i%100),
		}
	}
	sendRecords(server.Client, records...)
	server.Run("status")
	started := time.Now()
	admin := signIn(b, server.URL, server.Token)
	admin.await("/console/", "<b>200</b><small>of 10,001 accounts")
	filled := time.Since(started)
	slowest := time.Duration(0)
	for b.Loop() {
		started = time.Now()
		admin.visit("/console/", nil)
		slowest = max(slowest, time.Since(started))
	}
	b.ReportMetric(filled.Seconds(), "s-to-fill")
	b.ReportMetric(slowest.Seconds()*1000, "slowest-ms")
}
