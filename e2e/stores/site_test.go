package stores_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/sim/naive"
)

var (
	accounts = []string{"acme", "globex"}
	firstDay = time.Date(2024, time.March, 1, 0, 0, 0, 0, time.UTC)
)

// site is a server, and all that its operator has sent to it. Each fault has a day's cycle of its own.
type site struct {
	*harness.Server
	t      *testing.T
	random *rand.Rand
	terms  naive.Terms
	backup string

	// days is how many cycles have been closed.
	days    int
	batches []*batch
	records []naive.Record
	serial  int
	voids   []void
}

type batch struct {
	body string
	// acknowledged is when it was last sent.
	acknowledged time.Time
}

type void struct {
	correction, account, id string
	time                    time.Time
}

func newSite(t *testing.T, random *rand.Rand) *site {
	t.Helper()
	s := &site{t: t, random: random, backup: filepath.Join(t.TempDir(), "backup.tar.gz")}
	s.terms = naive.Terms{
		Resolution: "15m",
		Resources: map[string]naive.Resource{
			"calls": {Kind: "amount"},
			"vcpu":  {Kind: "level", Hold: "2h"},
			"sent":  {Kind: "counter"},
		},
		Plans: map[string]naive.Plan{"daily": {Currency: "USD", Cycle: "day", Fee: "5", Charges: []naive.Charge{
			{Name: "calls", Resource: "calls", Price: "1"},
			{Name: "vcpu", Resource: "vcpu", Price: "0.25"},
			{Name: "sent", Resource: "sent", Price: "0.1"},
		}}},
		Accounts: map[string]naive.Account{},
	}
	for _, account := range accounts {
		s.terms.Accounts[account] = naive.Account{Plan: "daily", Start: firstDay.Format(time.DateOnly)}
	}
	s.Server = harness.Up(t, string(s.terms.YAML()))
	s.Must(http.MethodPost, "/v1/accounts/import", `{"from_catalog": true, "accounts": [{"name": "globex"}]}`)
	s.work()
	return s
}

// send sends some of the open day's usage. No two records share a time, so their order can't matter.
func (s *site) send() {
	var records []naive.Record
	for i := range 12 {
		s.serial++
		at := firstDay.AddDate(0, 0, s.days).Add(time.Duration(s.random.IntN(23*60)) * time.Minute)
		record := naive.Record{
			TimeMs:   at.UnixMilli() + int64(s.serial),
			Account:  accounts[i%2],
			Resource: []string{"calls", "vcpu", "sent"}[i%3],
			Quantity: fmt.Sprint(1 + s.random.IntN(99)),
		}
		if record.Resource == "calls" {
			record.ID = fmt.Sprint(s.serial)
		}
		records = append(records, record)
	}
	sent := &batch{}
	for _, record := range deploymenttest.Records(records) {
		sent.body += string(must(json.Marshal(record.Document()))) + "\n"
	}
	s.post(sent)
	s.batches = append(s.batches, sent)
	s.records = append(s.records, records...)
}

func (s *site) post(sent *batch) {
	s.Must(http.MethodPost, "/v1/usage", sent.body)
	sent.acknowledged = time.Now()
}

// work sends usage, voids a record of it, and closes the day.
func (s *site) work() {
	s.send()
	wrong := s.records[len(s.records)-12]
	s.records = slices.Delete(s.records, len(s.records)-12, len(s.records)-11)
	made := harness.Decode[corrections.Correction](s.t,
		s.Run("records", "void", wrong.Account, wrong.ID, "--reason", "wrong", "--json"))
	s.voids = append(s.voids, void{made.ID, wrong.Account, wrong.ID, time.Now()})
	s.days++
	s.reviseAccount()
	s.closeDays()
}

// reviseAccount makes whichever revisions of one account the server lacks. There is one for each day.
func (s *site) reviseAccount() {
	const path = "/v1/accounts/globex"
	for day := harness.Get[struct{ Revision int }](s.Client, path).Revision; day <= s.days; day++ {
		s.Must(http.MethodPatch, path, fmt.Sprintf(`{"billing": {"name": "As of day %d"}}`, day))
	}
}

func (s *site) closeDays() {
	s.Run("invoices", "close", "--adjust", "--through", firstDay.AddDate(0, 0, s.days).Format(time.DateOnly))
}

// checkInvoices checks that each closed day has one invoice, which was right as it was issued.
func (s *site) checkInvoices() {
	s.closeDays()
	uses := s.terms.Meter(s.records)
	for _, account := range accounts {
		var got, want []string
		events := harness.Get[httpapi.Page[ledger.Event]](s.Client, "/v1/invoices/events?limit=10000&account="+account)
		for _, event := range events.Items {
			got = append(got, event.Invoice.Total.String())
		}
		endMs := firstDay.AddDate(0, 0, s.days).UnixMilli()
		for _, invoice := range s.terms.Invoices(uses, account, firstDay.UnixMilli(), endMs) {
			want = append(want, invoice.Total)
		}
		if !slices.Equal(got, want) {
			s.t.Fatalf("%s was billed %v, and should have been %v", account, got, want)
		}
	}
	counts := harness.Get[status.Status](s.Client, "/v1/status")
	if !counts.Balanced || counts.Counted != uint64(len(s.records)) {
		s.t.Fatalf("%d records are in effect, and the status is %+v", len(s.records), counts)
	}
	if doctor := s.Command("doctor"); doctor.Wait() != 0 {
		s.t.Fatalf("the doctor says:\n%s%s", doctor.Stdout(), doctor.Stderr())
	}
}
