package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/pkg/market"
)

// marketCatalog has prices of whole cents a vCPU-second. The lender can spare 10, and the reserve 6.
func marketCatalog(interval string) string {
	return strings.NewReplacer("START", time.Now().AddDate(0, 0, -2).Format(time.DateOnly), "INTERVAL", interval).
		Replace(`
resolution: 1s
grace: 2s
resources: {vcpu: {kind: level}}
plans:
  p:
    currency: USD
    limits: {vcpu: {total: 100}}
    charges: [{name: over, resource: vcpu, bill: overage, period: adaptive, price: 3600}]
accounts:
  lender: {plan: p, start: START, market: [{resource: vcpu, rate: 288, floor: 144, period: 1s}]}
  reserve: {plan: p, start: START, market: [{resource: vcpu, rate: 72, period: 1s, reserve: true}]}
  "*": {plan: p, start: START}
market:
  look_back: 30s
  horizon: 30m
  interval: INTERVAL
  commission: 20
  broker: broker
  failover: {vcpu: {quantity: 4, account: pool}}
`)
}

func sendLevel(c harness.Client, account, instance string, level int, from, to time.Time) {
	c.TB.Helper()
	c.Must(http.MethodPost, "/v1/usage",
		fmt.Sprintf(`[{"account":%q,"resource":"vcpu","instance":%q,"quantity":%d,"time":%q,"end":%q}]`, account,
			instance, level, stamp(from), stamp(to)))
}

func loadLenders(c harness.Client) {
	c.TB.Helper()
	sendLevel(c, "lender", "base", 80, time.Now().Add(-time.Minute), time.Now().Add(10*time.Minute))
	sendLevel(c, "reserve", "base", 88, time.Now().Add(-time.Minute), time.Now().Add(10*time.Minute))
}

// awaitOffer returns the first offer that lasts for another half minute.
func awaitOffer(c harness.Client) (offer book.Offer) {
	c.TB.Helper()
	harness.Eventually(c.TB, func() error {
		listed := c.Run("market", "offers", "--json")
		for _, offer = range harness.Decode[struct{ Offers []book.Offer }](c.TB, listed).Offers {
			if time.Until(offer.End.Time()) > 35*time.Second {
				return nil
			}
		}
		return errors.New("no offer")
	})
	return offer
}

func leaseEvents(c harness.Client) string {
	var kinds []string
	for _, event := range harness.Get[httpapi.Page[book.Event]](c, "/v1/market/events").Items {
		if event.Lease != nil {
			kinds = append(kinds, strings.TrimPrefix(string(event.Type), "headroom.market.lease."))
		}
	}
	return strings.Join(kinds, " ")
}

// raceToAccept has each buyer haggle for the same 20 seconds, and then all accept at once.
func raceToAccept(t *testing.T, buyers []harness.Client) (winner harness.Client, lease book.Lease) {
	t.Helper()
	offer := awaitOffer(buyers[0])
	start := max(offer.Start, book.Time(time.Now().Add(6*time.Second).Truncate(time.Second).UnixMilli()))
	var answers []string
	for _, buyer := range buyers {
		outcome := harness.Decode[book.Outcome](t, buyer.Run("market", "counter", offer.ID, "--price", "1", "--from",
			start.String(), "--to", start.Add(20_000).String(), "--json"))
		if outcome.Result != book.Countered || outcome.Offer.Price.String() != "10.00" ||
			outcome.Offer.Items[0].Quantity != 10*book.One {
			t.Fatalf("the counter came to %s, %+v", outcome.Result, outcome.Offer)
		}
		answers = append(answers, outcome.Offer.ID)
	}
	var accepting []*harness.Process
	for i, buyer := range buyers {
		accepting = append(accepting, buyer.Command("market", "accept", answers[i], "--json"))
	}
	statuses := []int{accepting[0].Wait(), accepting[1].Wait()}
	if statuses[0]+statuses[1] != 1 {
		t.Fatalf("exactly one should win: %v %s %s", statuses, accepting[0].Stderr(), accepting[1].Stderr())
	}
	won := slices.Index(statuses, 0)
	return buyers[won], *harness.Decode[book.Outcome](t, accepting[won].Stdout()).Lease
}

func TestMarketWithTwoReplicasTwoBuyersAndAKill(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t)
	cluster.Serve("gateway", "meter", "--catalog", harness.File(t, "catalog.yaml", marketCatalog("5m")))
	second := cluster.Serve("gateway")
	replicas := []*harness.Member{cluster.Serve("market"), cluster.Serve("market")}
	loadLenders(cluster.Client)
	token := func(role, account string) string { return cluster.NewToken("--role", role, "--account", account) }
	lender := cluster.As(token("reader", "lender"))
	buyer, lease := raceToAccept(t, []harness.Client{
		cluster.As(token("buyer", "x")),
		cluster.At(second).As(token("buyer", "y")),
	})
	if lease.End-lease.Start != 20_000 {
		t.Fatalf("accepted too late: %+v", lease)
	}
	sendLevel(cluster.Client, lease.Buyer, "all", 110, lease.Start.Time(), lease.End.Time())
	awaitEqual(t, "the buyer's events", "agreed started", func() string { return leaseEvents(buyer) })

	t.Log("the replica that leads the book dies, and the lender needs its capacity back from the fifth second on")
	leader := slices.IndexFunc(replicas, func(m *harness.Member) bool {
		return strings.Contains(cluster.At(m).Must(http.MethodGet, "/metrics", ""), "\nheadroom_market_leases 1")
	})
	replicas[leader].Kill()
	sendLevel(cluster.Client, "lender", "spike", 20, lease.Start.Add(5000).Time(), lease.End.Time())
	awaitEqual(t, "the lender's events", "agreed failed_over", func() string { return leaseEvents(lender) })
	replicas[leader].Restart()
	awaitEqual(t, "the buyer's events", "agreed started failed_over returned settled", func() string {
		return leaseEvents(buyer)
	})
	awaitEqual(t, "the lender's events", "agreed failed_over settled", func() string { return leaseEvents(lender) })
	checkMarketInvoices(t, cluster.Client, lease)

	var commands []string
	sent := harness.Get[httpapi.Page[command.Command]](cluster.Client, "/v1/commands?account="+lease.Buyer)
	for _, c := range sent.Items {
		commands = append(commands, string(c.Kind))
	}
	slices.Sort(commands)
	if !slices.Equal(commands, []string{"grant", "release"}) {
		t.Errorf("the buyer's agents were sent %v", commands)
	}
	seen := buyer.Run("market", "lease", lease.ID) + buyer.Run("market", "events", "--json")
	if strings.Contains(seen, "lender") {
		t.Errorf("the buyer sees a contributor:\n%s", seen)
	}
	seen = lender.Run("market", "earnings") + lender.Run("market", "supply") +
		lender.Run("market", "leases", "--settled", "--json")
	if !strings.Contains(seen, "2.00") || strings.Contains(seen, "reserve") {
		t.Errorf("the lender sees:\n%s", seen)
	}
	answer := must(buyer.Try(http.MethodPost, "/v1/market/requests", "application/json", `{"account":"lender"}`))
	if answer.Status != http.StatusForbidden {
		t.Errorf("a buyer acted for another account: %s", answer.Body)
	}
}

// checkMarketInvoices checks each party's lines. They depend on how long the replacements served, which varies from
// run to run, so it reads that from the lease.
func checkMarketInvoices(t *testing.T, c harness.Client, lease book.Lease) {
	t.Helper()
	shares := harness.Get[book.Lease](c, "/v1/market/leases/"+lease.ID).Shares
	i := slices.IndexFunc(shares, func(s book.Share) bool { return s.Account == "reserve" })
	if i < 0 {
		t.Fatalf("the reserve never stepped in: %+v", shares)
	}
	seconds := int(lease.End-shares[i].Start) / 1000
	reserve := 6 * 2 * seconds
	pool := 4 * 4 * seconds
	cents := func(n int) string { return fmt.Sprintf("%d.%02d", n/100, n%100) }
	for account, want := range map[string]string{
		lease.Buyer: "lease 10.00", "lender": "contribution -2.00", "reserve": "contribution -" + cents(reserve),
		"pool": "failover -" + cents(pool), "broker": "commission -" + cents(1000-200-reserve-pool),
	} {
		var lines []string
		draft := c.Run("invoices", "show", account+"/draft", "--json")
		for _, line := range harness.Decode[struct{ Lines []ledger.Line }](t, draft).Lines {
			if line.Kind != "fee" {
				lines = append(lines, fmt.Sprint(line.Kind, " ", line.Amount))
			}
		}
		if got := strings.Join(lines, ", "); got != want {
			t.Errorf("the invoice of %s has %q, want %q", account, got, want)
		}
	}
}

func TestExampleBuyerHagglesAndFollowsItsLease(t *testing.T) {
	t.Parallel()
	s := harness.Up(t, marketCatalog("5s"))
	loadLenders(s.Client)
	buyer := s.As(s.NewToken("--role", "buyer", "--account", "x"))
	printed := harness.StartProgram(t, harness.Root(), "go", buyer.Env(), "run", "./examples/buyer", "-quantity", "2",
		"-bid", "0.01", "-budget", "0.50").Succeed()
	for _, want := range []string{"and was asked", "headroom.market.lease.settled", "\nlease 0."} {
		if !strings.Contains(printed, want) {
			t.Errorf("the buyer printed no %q:\n%s", want, printed)
		}
	}
	if _, err := (market.Client{URL: buyer.URL, Token: buyer.Token}).Accept(t.Context(), "o0", nil); !market.Gone(err) {
		t.Errorf("an offer that never was: %v", err)
	}
}
