package billing_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/services/billing"
)

// imageCatalog prices a version at 1 plus a hundredth for each day of its age.
func imageCatalog(versions, accounts string) string {
	return `
resources: {vm: {kind: level, unit: instance}}
images: {os: {versions: {` + versions + `}, points: [[0d, 1], [1000d, 11]]}}
plans: {p: {currency: USD, charges: [{name: os, resource: vm, price: image}]}}
accounts: {` + accounts + `}`
}

func (w *world) release(version, date string) {
	must(
		w.Images.Release(w.t.Context(),
			terms.Release{Image: "os", Version: version, Released: at(date), Patches: 1, Digest: "sha256:" + version},
		),
	)
}

// registerAgent gives some accounts an agent that is not taken for silent in any test's time.
func (w *world) registerAgent(accounts ...string) {
	beat := checkin.Heartbeat{Name: "vm-1", Accounts: accounts, SilentAfterMs: 10_000 * timeline.Day}
	agent := checkin.Agent{Cloud: "aws", Seen: w.Now(), Heartbeat: beat}
	must(0, bus.Put(w.t.Context(), w.Bus, checkin.AgentSubject(agent.Cloud, agent.Name), agent))
}

func (w *world) run(account, version string, from time.Time) {
	w.Send(usage.Record{
		TimeMs:     from.UnixMilli(),
		EndMs:      from.Add(time.Hour).UnixMilli(),
		Account:    account,
		Resource:   "vm",
		Quantity:   "1",
		Attributes: []usage.Attribute{{Name: "image", Value: "os"}, {Name: "image_version", Value: version}},
	})
}

func (w *world) awaitContract(account, what string, holds func(images.Contract) bool) (c images.Contract) {
	w.t.Helper()
	deploymenttest.Eventually(w.t, func() error {
		c = must(w.Images.Contracts(w.t.Context(), account))[0]
		if !holds(c) {
			return fmt.Errorf("the contract has not %s: %+v, %+v", what, c, c.Migration)
		}
		return nil
	})
	return c
}

func stored[T any](w *world, filter string) (all []T) {
	if err := bus.Replay(w.t.Context(), w.Bus, filter, 0,
		func(s bus.Stored[T]) error { all = append(all, s.Data); return nil }); err != nil {
		w.t.Fatal(err)
	}
	return all
}

// Machines follow their migrate commands for three years of quarterly releases, and run for an hour on each release
// day.
func TestTheThreeTypicalContracts(t *testing.T) {
	w := newWorld(t, "2021-01-01T12:00", imageCatalog(`old: {released: 2020-10-01}, q0: {released: 2021-01-01}`, `
  latest: {plan: p, start: 2021-01-01, contracts: [{image: os, period: 0}]},
  yearly: {plan: p, start: 2021-01-01, contracts: [{image: os, period: 1y}]},
  stable: {plan: p, start: 2021-01-01, contracts: [{image: os, period: 18mo, target: latest-1}]}`))
	w.registerAgent("latest", "yearly", "stable")
	w.Start(billing.Run)
	running := map[string]string{"latest": "q0", "yearly": "q0", "stable": "old"}
	quarters := map[string]int{"latest": 1, "yearly": 4, "stable": 6}
	for quarter := range 13 {
		day := at("2021-01-01").AddDate(0, 3*quarter, 0)
		if quarter > 0 {
			w.release(fmt.Sprint("q", quarter), day.Format(time.DateOnly))
			w.SetClock(day.Add(12 * time.Hour))
		}
		for account := range running {
			w.awaitContract(account, "begun its period",
				func(c images.Contract) bool { return c.Period == 1+quarter/quarters[account] })
			deploymenttest.Eventually(t, func() error {
				commands := stored[command.Command](w, command.Of(account))
				if len(commands) != quarter/quarters[account] {
					return fmt.Errorf("%s has had %d commands by quarter %d", account, len(commands), quarter)
				}
				for _, c := range commands {
					running[account] = c.Migration.To
				}
				return nil
			})
			w.run(account, running[account], day.Add(11*time.Hour))
		}
	}
	w.SetClock(at("2024-02-02"))
	w.close(invoicing.CloseOptions{Adjust: true})
	for account, want := range map[string]string{
		"latest": "1.00 1.00 1.00 1.00 1.00 1.00 1.00 1.00 1.00 1.00 1.00 1.00 1.00",
		"yearly": "1.00 1.90 2.81 3.73 1.00 1.90 2.81 3.73 1.00 1.90 2.81 3.73 1.00",
		"stable": "1.92 2.82 3.73 4.65 5.57 6.47 1.91 2.83 3.75 4.65 5.56 6.48 1.92",
	} {
		var prices []string
		for _, invoice := range w.book(account).Invoices {
			if len(invoice.Lines) > 0 {
				prices = append(prices, invoice.Total.String())
			}
		}
		if got := strings.Join(prices, " "); got != want {
			t.Errorf("%s paid %s, want %s", account, got, want)
		}
	}
}

func TestAMigrationSurvivesRestartsAndIsRetried(t *testing.T) {
	w := newWorld(
		t,
		"2025-01-02",
		imageCatalog(``, `acme: {plan: p, start: 2025-01-01, contracts: [{image: os, period: 30d}]}`),
	)
	w.release("1", "2025-01-01")
	w.registerAgent("acme")
	stop := w.Start(billing.Run)
	w.awaitContract("acme", "started", func(c images.Contract) bool { return c.Version.Name == "1" })
	w.release("2", "2025-01-10")
	w.SetClock(at("2025-01-25"))
	w.awaitContract("acme", "announced its end", func(c images.Contract) bool { return c.Announced && c.Target == "2" })
	w.SetClock(at("2025-01-31"))
	m := w.awaitContract("acme", "begun to migrate",
		func(c images.Contract) bool { return c.Migration != nil }).Migration
	attempts := func(want int) {
		deploymenttest.Eventually(t, func() error {
			if sent := stored[command.Command](w,
				command.Of("acme")); len(sent) != want || sent[want-1].ID != m.Command ||
				sent[want-1].Migration.Digest != "sha256:2" {
				return fmt.Errorf("the commands are %+v, want %d attempts", sent, want)
			}
			return nil
		})
	}
	answer := func(attempt int, state command.State) {
		outcome := command.Outcome{
			Command: m.Command,
			Attempt: attempt,
			Account: "acme",
			Cloud:   "aws",
			Agent:   "vm-1",
			State:   state,
			Detail:  "disk full",
		}
		if err := command.Report(t.Context(), w.Bus, outcome); err != nil {
			t.Fatal(err)
		}
	}

	// As if it had died between writing the period and sending the command.
	stop()
	if err := w.Bus.Purge(t.Context(), command.Of("acme"), 0); err != nil {
		t.Fatal(err)
	}
	stop = w.Start(billing.Run)
	attempts(1)
	stop()
	answer(1, command.Failed)
	w.Start(billing.Run)
	w.Start(billing.Run)
	w.awaitContract("acme", "shown the failure",
		func(c images.Contract) bool { return strings.Contains(c.Migration.Error, "disk full") })
	attempts(1)
	for _, version := range []string{"1", "2"} {
		if _, err := w.Images.Remove(t.Context(),
			images.Removal{Image: "os", Version: version},
		); !errors.Is(err, errs.ErrConflict) {
			t.Errorf("removing the covered version %s gave %v", version, err)
		}
	}
	w.SetClock(at("2025-01-31T00:05"))
	attempts(2)
	answer(2, command.Done)
	w.awaitContract("acme", "finished", func(c images.Contract) bool { return c.Migration.State == command.Done })
	attempts(2)
	must(w.Images.Remove(t.Context(), images.Removal{Image: "os", Version: "1"}))
	var types []string
	for _, event := range stored[images.Event](w, bus.Images.Under("contracts")) {
		types = append(types, strings.TrimPrefix(event.Type, "headroom.image."))
	}
	if got := strings.Join(types,
		" "); got != "period_started period_ending period_started migration_failed migration_retried migrated" {
		t.Errorf("the events are %s", got)
	}
}

func TestAnUnknownVersionIsBilledOnceItIsKnownAndKeepsItsPrice(t *testing.T) {
	const account = `acme: {plan: p, start: 2025-01-01, end: 2025-02-01}`
	w := newWorld(t, "2025-01-20", imageCatalog(``, account))
	w.Start(billing.Run)
	w.run("acme", "1", at("2025-01-11"))
	w.run("acme", "2", at("2025-01-12"))
	w.SetClock(at("2025-02-02"))
	want := []string{"cycle issued 01-01..02-01"}
	w.expect("acme", want...)
	w.SetClock(at("2025-02-03"))
	w.release("1", "2025-01-01")
	want = append(want, "supplement issued 01-01..02-01 os (os:1)#1=1.10")
	w.expect("acme", want...)
	w.SetClock(at("2025-02-04"))
	w.ApplyCatalog(imageCatalog(`2: {released: 2025-01-10, maintenance_cost: 30}`, account))
	want = append(want, "supplement issued 01-01..02-01 os (os:2)#1=1.02")
	w.expect("acme", want...)

	span := timeline.Span{Start: at("2025-01-01").UnixMilli(), End: at("2025-01-20").UnixMilli()}
	report := must(w.Images.NewReport(t.Context(), "", span))
	const versions = "[{os 1 2 [{acme 1 USD 1.10 0.09}] [{1.10 USD}]  } " +
		"{os 2 2 [{acme 1 USD 1.02 0.00}] [{1.02 USD}] 10.00 9.8039}]"
	if got := fmt.Sprint(report.Versions); got != versions {
		t.Errorf("the report is %s", got)
	}

	must(w.Images.Remove(t.Context(), images.Removal{Image: "os", Version: "1"}))
	w.ApplyCatalog(imageCatalog(``, account))
	w.close(invoicing.CloseOptions{Adjust: true})
	w.expect("acme", want...)
	w.expectAudit()
	if total := must(ledger.Revenues(t.Context(), w.Bus))[0].Total; total.String() != "2.12" {
		t.Errorf("the revenue is %s", total)
	}
}

// The release comes before billing has had a first look at the contract, as it may just after a start.
func TestAMigrationWithNoAgentSaysSoAndRaisesAnAlert(t *testing.T) {
	w := newWorld(t, "2025-01-02", imageCatalog(`"1": {released: 2024-06-01}`,
		`acme: {plan: p, start: 2025-01-01, contracts: [{image: os, period: 0}]}`))
	w.SetClock(at("2025-01-02T00:02"))
	w.release("2", "2025-01-02T00:01")
	w.Start(billing.Run)
	deploymenttest.Eventually(t, func() error {
		if sent := stored[command.Command](w, command.Of("acme")); len(sent) != 1 || sent[0].Migration.From != "1" {
			return fmt.Errorf("the commands are %+v", sent)
		}
		return nil
	})
	expectAlert := func(state string) {
		t.Helper()
		deploymenttest.Eventually(t, func() error {
			last := must(bus.Last[alert.Event](t.Context(), w.Bus,
				bus.Alerts.Subject("acme", images.FailedAlert, "os")))
			if last.Data.State != state {
				return fmt.Errorf("the alert is %+v", last.Data)
			}
			return nil
		})
	}
	w.SetClock(at("2025-01-02T00:02").Add(30 * time.Second))
	m := w.awaitContract("acme", "said why it waits", func(c images.Contract) bool {
		return strings.Contains(c.Migration.Error, "no agent is reporting")
	}).Migration
	expectAlert(alert.Firing)

	done := command.Outcome{Command: m.Command, Attempt: 1, Account: "acme", Cloud: "aws", Agent: "late",
		State: command.Done}
	must(0, command.Report(t.Context(), w.Bus, done))
	w.awaitContract("acme", "finished", func(c images.Contract) bool { return c.Migration.State == command.Done })
	expectAlert(alert.Resolved)
}
