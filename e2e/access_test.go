package e2e

import (
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/pkg/subject"
)

// scopedTokens makes a token of each role but admin: the agent's for aws, the reader's and buyer's for acme.
func scopedTokens(c harness.Client) map[string]string {
	scopes := map[auth.Role][]string{
		auth.Agent:  {"--cloud", "aws"},
		auth.Reader: {"--account", "acme"},
		auth.Buyer:  {"--account", "acme"},
	}
	tokens := map[string]string{}
	for _, role := range auth.Roles[1:] {
		tokens[string(role)] = c.NewToken(append([]string{"--role", string(role)}, scopes[role]...)...)
	}
	return tokens
}

const everyRole = "agent reader alerts invoices buyer monitor"

// routeRoles says who may call each route besides an admin. Only an admin may call a route that is not listed.
var routeRoles = map[string]string{
	"get-health":           "anyone",
	"get-readiness":        "anyone",
	"get-catalog-schema":   "anyone",
	"get-metrics":          "monitor",
	"get-own-token":        everyRole,
	"list-resources":       everyRole,
	"send-usage":           "agent",
	"compare-usage":        "agent",
	"get-account-warnings": "reader invoices",
	"send-events":          "agent",
	"write-prometheus":     "agent",
	"export-otlp":          "agent",
	"list-accounts":        "reader",
	"get-account":          "reader",
	"get-usage":            "reader",
	"list-margins":         "reader",
	"list-windows":         "reader",
	"get-rollup":           "reader",
	"list-records":         "reader",
	"list-commands":        "reader",
	"list-work":            "reader",
	"get-work":             "reader",
	"list-offers":          "buyer",
	"list-offer-events":    "buyer",
	"accept-offer":         "buyer",
	"counter-offer":        "buyer",
	"reject-offer":         "buyer",
	"request-capacity":     "buyer",
	"list-leases":          "reader buyer",
	"get-lease":            "reader buyer",
	"list-settlements":     "reader buyer",
	"list-earnings":        "reader buyer",
	"list-market-events":   "reader buyer",
	"list-supply":          "reader",
	"list-invoices":        "reader invoices",
	"get-invoice":          "reader invoices",
	"export-invoice":       "reader invoices",
	"list-invoice-events":  "reader invoices",
	"list-credits":         "reader invoices",
	"list-ledger-events":   "reader invoices",
	"list-receivables":     "reader invoices",
	"mark-invoice-paid":    "invoices",
	"record-payment":       "invoices",
	"export-journal":       "invoices",
	"explain-line":         "reader",
	"recommend-limit":      "reader",
	"list-image-versions":  "reader",
	"list-image-contracts": "reader",
	"list-image-events":    "reader",
	"forecast-images":      "reader",
	"list-alerts":          "reader alerts",
	"list-firing-alerts":   "reader alerts",
}

type operation struct {
	OperationID string
	Parameters  []struct{ Name, In string }
}

var pathParameter = regexp.MustCompile(`\{\w+\}`)

func TestEveryRoleAgainstEveryRoute(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, pooledCatalog)
	tokens := scopedTokens(server.Client)
	tokens["admin"] = server.Token
	tokens["anyone"] = "hr_aaaaaaaaaaaa_AAAAAAAAAAAAAAAAAAAAAAAAAA"
	document := harness.Get[struct {
		Paths map[string]map[string]operation
	}](server.As(""), "/openapi.json")
	unseen := maps.Clone(routeRoles)
	for path, methods := range document.Paths {
		for method, op := range methods {
			delete(unseen, op.OperationID)
			roles := strings.Fields("admin " + routeRoles[op.OperationID])
			try := func(role, account, query string) int {
				target := pathParameter.ReplaceAllString(strings.ReplaceAll(path, "{account}", account), "1")
				client := server.As(tokens[role])
				return must(client.Try(strings.ToUpper(method), target+query, "application/json", "")).Status
			}
			for role := range tokens {
				status := try(role, "acme", "")
				allowed := slices.Contains(roles, role) || slices.Contains(roles, "anyone")
				refused := status == http.StatusUnauthorized || status == http.StatusForbidden
				if refused == allowed || status >= 500 {
					t.Errorf("%s as %s: status %d", op.OperationID, role, status)
				}
				if role != "reader" && role != "buyer" {
					continue
				}
				for _, parameter := range op.Parameters {
					query := ""
					if parameter.In == "query" {
						query = "?account=other"
					}
					if parameter.Name == "account" && try(role, "other", query) != http.StatusForbidden {
						t.Errorf("%s as %s reaches another account", op.OperationID, role)
					}
				}
			}
		}
	}
	if len(unseen) > 0 {
		t.Errorf("not in the OpenAPI document: %v", unseen)
	}
	answer := must(server.As(tokens["agent"]).Try(http.MethodPost, "/v1/usage", "application/json",
		`[{"time":"2024-03-02T09:00:00Z","account":"acme","cloud":"gcp","resource":"instances","quantity":1}]`))
	if answer.Status != http.StatusBadRequest || !strings.Contains(answer.Body, "not this token's cloud") {
		t.Errorf("an agent reported for another cloud: %s", answer.Body)
	}
}

// subjectRoles says who may publish, and who may subscribe, to a subject besides an admin.
func subjectRoles() map[string][2]string {
	subjects := map[string][2]string{
		"headroom.usage.aws.acme":            {"agent", ""},
		"headroom.usage.gcp.acme":            {},
		"headroom.intake.0.checked":          {},
		"headroom.signal.hurry":              {},
		"headroom.margins.acme.vcpu":         {"", "reader"},
		"headroom.margins.other.vcpu":        {},
		"headroom.alerts.acme.burst._":       {"", "reader alerts"},
		"headroom.alerts.other.burst._":      {"", "alerts"},
		"headroom.invoices.acme":             {"", "reader invoices"},
		"headroom.invoices.other":            {"", "invoices"},
		"headroom.work.acme":                 {"", "reader"},
		"headroom.work.other":                {},
		"headroom.market.offers.1":           {"", "buyer"},
		"headroom.market.accounts.acme.1":    {"", "buyer"},
		"headroom.market.accounts.other.1":   {},
		"headroom.commands.gcp.acme":         {},
		"headroom.images.contracts.acme.os":  {"", "reader"},
		"headroom.images.contracts.other.os": {},
		"headroom.rejected.aws.acme":         {},
		"headroom.state.probe":               {},
		"headroom.notes.probe":               {},
		"headroom.admin.probe":               {},
		"_INBOX.someone":                     {},
	}
	for _, family := range bus.Families {
		readers := map[bus.Family]string{bus.Alerts: "alerts", bus.Invoices: "invoices"}[family]
		for verb, roles := range map[string]string{
			"STREAM.PURGE":      "",
			"STREAM.DELETE":     "",
			"STREAM.UPDATE":     "",
			"STREAM.MSG.DELETE": "",
			"STREAM.MSG.GET":    readers,
		} {
			subjects["$JS.API."+verb+"."+family.Stream()] = [2]string{roles}
		}
		subjects["$JS.API.CONSUMER.CREATE."+family.Stream()+".mine"] = [2]string{readers}
	}
	return subjects
}

// checkSubjects tries every role on every subject.
func checkSubjects(t *testing.T, c harness.Client) {
	t.Helper()
	for role, token := range scopedTokens(c) {
		conn := c.As(token).NATS(nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
		for name, roles := range subjectRoles() {
			for i, verb := range []string{"Publish", "Subscription"} {
				if i == 0 {
					must(0, conn.Publish(name, []byte("[]")))
				} else {
					must(conn.SubscribeSync(name))
				}
				// The server reports a refusal before it answers the flush, so LastError is up to date.
				must(0, conn.Flush())
				refused := strings.Contains(fmt.Sprint(conn.LastError()), fmt.Sprintf("%s to %q", verb, name))
				if refused == slices.Contains(strings.Fields(roles[i]), role) {
					t.Errorf("%s to %s as %s: refused is %v", verb, name, role, refused)
				}
			}
		}
	}
}

func TestEveryRoleAgainstEverySubject(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, pooledCatalog)
	checkSubjects(t, server.Client)

	// NATS acknowledges on whatever reply subject the sender names. That must not let it write to a stream.
	sender := server.As(server.NewToken("--role", "agent", "--cloud", "aws")).NATS()
	must(0, sender.PublishRequest(subject.Usage("aws", "acme"), "headroom.invoices.acme", []byte("[]")))
	must(sender.Request(subject.Usage("aws", "acme"), []byte("[]"), harness.Timeout))
	defer func() {
		js := must(jetstream.New(server.NATS()))
		invoices := must(js.Stream(t.Context(), bus.Invoices.Stream()))
		if invoices.CachedInfo().State.Msgs > 0 {
			t.Error("an acknowledgement was stored as an invoice")
		}
	}()

	// A subscriber replays its stream with a stock client, and an agent's payload can't name another cloud.
	agent := must(jetstream.New(server.As(server.NewToken("--role", "agent", "--cloud", "aws")).NATS()))
	records := fmt.Appendf(nil, `[
		{"time": %q, "resource": "instances", "quantity": 400},
		{"time": %[1]q, "resource": "instances", "quantity": 1, "cloud": "gcp"}
	]`, stamp(time.Now()))
	must(agent.Publish(t.Context(), subject.Usage("aws", "acme"), records))
	subscriber := must(jetstream.New(server.As(server.NewToken("--role", "alerts")).NATS()))
	consumer := must(subscriber.CreateConsumer(t.Context(), bus.Alerts.Stream(),
		jetstream.ConsumerConfig{Durable: "mine"}))
	message := must(consumer.Next(jetstream.FetchMaxWait(harness.Timeout)))
	if err := message.DoubleAck(t.Context()); err != nil || !strings.Contains(string(message.Data()), `"value":"400"`) {
		t.Errorf("alert %s, error %v", message.Data(), err)
	}
	checkPushConsumers(t, server.Client)
	if rejected := server.Run("rejected"); !strings.Contains(rejected, "not the subject's cloud") {
		t.Errorf("rejected: %s", rejected)
	}
}

// checkPushConsumers checks that a subscriber may replay its stream, but can't have NATS publish it to a subject.
func checkPushConsumers(t *testing.T, c harness.Client) {
	t.Helper()
	conn := c.As(c.NewToken("--role", "alerts")).NATS()
	const create = "$JS.API.CONSUMER.CREATE.HEADROOM_ALERTS.theirs"
	request := func(configs string) string {
		body := `{"stream_name": "HEADROOM_ALERTS", ` + configs + `}`
		return string(must(conn.Request(create, []byte(body), harness.Timeout)).Data)
	}
	for _, configs := range []string{
		`"config": {"deliver_subject": "headroom.state.probe"}`,
		`"config": {"Deliver_ſubject": "headroom.state.probe"}`,
		`"CONFIG": {"deliver_subject": "headroom.state.probe"}, "config": {}`,
	} {
		if answer := request(configs); !strings.Contains(answer, "only create pull consumers") {
			t.Errorf("%s was answered with %s", configs, answer)
		}
	}
	stream := must(must(jetstream.New(conn)).Stream(t.Context(), bus.Alerts.Stream()))
	if _, err := stream.Consumer(t.Context(), "theirs"); !errors.Is(err, jetstream.ErrConsumerNotFound) {
		t.Errorf("a refused consumer: %v", err)
	}
	must(stream.OrderedConsumer(t.Context(),
		jetstream.OrderedConsumerConfig{FilterSubjects: []string{"headroom.alerts.*.>"}}))
}

// checkRevocation checks that a revoked token and an expired one lose their connections.
func checkRevocation(t *testing.T, c harness.Client) {
	t.Helper()
	revoked := c.As(c.NewToken("--role", "alerts"))
	expiring := c.As(c.NewToken("--role", "alerts", "--expires", "5s"))
	kept := c.As(c.NewToken("--role", "alerts"))
	conns := []*nats.Conn{
		revoked.NATS(nats.NoReconnect()),
		expiring.NATS(nats.NoReconnect()),
		kept.NATS(nats.NoReconnect()),
	}
	follower := revoked.Command("alerts", "--follow")
	c.Run("tokens", "revoke", harness.Get[auth.Grant](revoked, "/v1/whoami").ID)
	if follower.Wait() != 1 || !strings.Contains(follower.Stderr(), "revoked") {
		t.Errorf("the follower wrote %q", follower.Stderr())
	}
	harness.Eventually(t, func() error {
		for i, holder := range []harness.Client{revoked, expiring} {
			if !conns[i].IsClosed() ||
				must(holder.Try(http.MethodGet, "/v1/whoami", "", "")).Status != http.StatusUnauthorized {
				return fmt.Errorf("token %d still works", i)
			}
		}
		return nil
	})
	if conn, err := nats.Connect(c.NATSURL, nats.Token(revoked.Token)); err == nil || !conns[2].IsConnected() {
		conn.Close()
		t.Error("NATS took a revoked token, or dropped a good one")
	}
}

func TestRevocationAndExpiry(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, pooledCatalog)
	checkRevocation(t, server.Client)
	events := harness.Get[httpapi.Page[httpapi.AuditEvent]](server.Client, "/v1/acts").Items
	if len(events) != 4 || events[3].Operation != "revoke-token" || events[3].Who != "admin" ||
		strings.Contains(server.Stderr()+server.Run("tokens", "list", "--json"), "hr_") {
		t.Errorf("the audit log is %+v, or a token was shown:\n%s", events, server.Stderr())
	}
}

func TestRateLimitIsPerToken(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, pooledCatalog, "--rate-limit", "5")
	greedy := server.As(server.NewToken("--role", "agent", "--cloud", "aws"))
	other := server.As(server.NewToken("--role", "agent", "--cloud", "gcp"))
	for path, want := range map[string]int{
		"/v1/usage":     http.StatusTooManyRequests,
		"/api/v1/write": http.StatusServiceUnavailable,
	} {
		harness.Eventually(t, func() error {
			answer := must(greedy.Try(http.MethodPost, path, "application/json", "[]"))
			if answer.Status != want || answer.Header.Get("Retry-After") == "" {
				return errors.New("not limited")
			}
			return nil
		})
		other.Must(http.MethodPost, "/v1/usage", "[]")
	}
}

func TestTLS(t *testing.T) {
	t.Parallel()
	certFile, keyFile := harness.Certificate(t)
	web := harness.FreeAddress(t)
	broker := harness.FreeAddress(t)
	c := harness.Client{TB: t, URL: "https://" + web, NATSURL: "tls://" + broker, Token: rand.Text()}
	c.Command("up", "--data", t.TempDir(), "--listen", web, "--nats-listen", broker, "--tls-cert", certFile,
		"--tls-key", keyFile)
	harness.Eventually(t, func() error {
		if status := c.Command("status", "--tls-ca", certFile); status.Wait() != 0 {
			return errors.New(status.Stderr())
		}
		return nil
	})
	untrusting := c.Command("status")
	if untrusting.Wait() == 0 || !strings.Contains(untrusting.Stderr(), "certificate") {
		t.Errorf("an unknown certificate: %s", untrusting.Stderr())
	}
	if conn := c.NATS(nats.RootCAs(certFile)); !conn.TLSRequired() {
		t.Error("NATS doesn't require TLS")
	}

	renewedCert, renewedKey := harness.Certificate(t)
	must(0, os.WriteFile(certFile, must(os.ReadFile(renewedCert)), 0o600))
	must(0, os.WriteFile(keyFile, must(os.ReadFile(renewedKey)), 0o600))
	harness.Eventually(t, func() error {
		if status := c.Command("status", "--tls-ca", renewedCert); status.Wait() != 0 {
			return fmt.Errorf("the renewed certificate is not served: %s", status.Stderr())
		}
		return nil
	})
	c.NATS(nats.RootCAs(renewedCert))
}
