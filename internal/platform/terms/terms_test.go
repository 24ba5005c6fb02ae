package terms_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	random "math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// stockNATS starts a server with the default limits, and returns a function that connects as a new process would.
func stockNATS(t *testing.T) func() (*terms.Registry, *bus.Bus) {
	t.Helper()
	t.Parallel()
	running := must(server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, NoLog: true,
		JetStream: true, StoreDir: t.TempDir(), JetStreamMaxStore: 1 << 40,
	}))
	running.Start()
	t.Cleanup(running.WaitForShutdown)
	t.Cleanup(running.Shutdown)
	if !running.ReadyForConnections(time.Minute) {
		t.Fatal("NATS did not start")
	}
	return func() (*terms.Registry, *bus.Bus) {
		b := must(bus.Connect(t.Context(), bus.Options{URL: running.ClientURL(), Log: slog.New(slog.DiscardHandler)}))
		t.Cleanup(b.Close)
		return terms.NewRegistry(b, time.Now), b
	}
}

func file(plans []string, accounts map[string]string) []byte {
	text := "resources: {calls: {kind: amount}}\nplans:\n"
	for _, plan := range plans {
		text += "  " + plan + ": {currency: USD}\n"
	}
	text += "accounts:\n"
	for _, name := range slices.Sorted(maps.Keys(accounts)) {
		text += "  " + name + ": {plan: " + accounts[name] + ", start: 2026-01-01}\n"
	}
	return []byte(text)
}

func put(account, entry string) terms.AccountWrite {
	return terms.AccountWrite{Account: account, By: "test", Edit: func(terms.HeldAccount) (json.RawMessage, error) {
		return json.RawMessage(entry), nil
	}}
}

func onPlan(account, plan string) terms.AccountWrite {
	return put(account, `{"plan": "`+plan+`", "start": "2026-01-01"}`)
}

// model is the terms as plain maps. revisions has each API account's plan at every revision.
type model struct {
	plans     []string
	inFile    map[string]string
	revisions map[string][]string
}

func (m *model) planOf(account string) string {
	if history := m.revisions[account]; len(history) > 0 {
		return history[len(history)-1]
	}
	return m.inFile[account]
}

func (m *model) apply(plans []string, inFile map[string]string) bool {
	for account := range m.revisions {
		if inFile[account] != "" || !slices.Contains(plans, m.planOf(account)) {
			return false
		}
	}
	m.plans = plans
	m.inFile = inFile
	return true
}

func (m *model) write(account, plan string, takeOver bool) bool {
	fromAPI := len(m.revisions[account]) > 0
	if !slices.Contains(m.plans, plan) || m.inFile[account] != "" && !fromAPI && !takeOver {
		return false
	}
	if !fromAPI || m.planOf(account) != plan {
		m.revisions[account] = append(m.revisions[account], plan)
	}
	return true
}

func TestRandomWritesOfSeveralProcessesMatchTheModel(t *testing.T) {
	connect := stockNATS(t)
	ctx := t.Context()
	dice := random.New(random.NewPCG(1, 1))
	pick := func(from []string) string { return from[dice.IntN(len(from))] }
	names := strings.Fields("a b c d e f g h i j k l")
	plans := []string{"p", "q", "r"}
	m := &model{revisions: map[string][]string{}}
	editions := map[string]map[terms.Edition]string{}
	processes := make([]*terms.Registry, 3)
	for step := range 300 {
		if at := dice.IntN(40); step < len(processes) || at < len(processes) {
			processes[step%len(processes)], _ = connect()
		}
		if step < len(processes) {
			continue
		}
		before := must(processes[0].Refresh(ctx))
		was := map[string]string{}
		for _, name := range names {
			was[name] = m.planOf(name)
		}
		writer := processes[dice.IntN(len(processes))]
		var err error
		var allowed bool
		if dice.IntN(3) == 0 {
			kept := slices.Compact(slices.Sorted(slices.Values([]string{pick(plans), pick(plans), pick(plans),
				pick(plans)})))
			inFile := map[string]string{fmt.Sprint("new", step): pick(kept), pick(names): pick(kept)}
			_, _, err = writer.Apply(ctx, "catalog.yaml", file(kept, inFile), "test")
			allowed = m.apply(kept, inFile)
		} else {
			plan := pick(plans)
			write := onPlan(pick(names[:1+step*len(names)/400]), plan)
			write.TakeOver = dice.IntN(2) == 0
			err = writer.WriteAccount(ctx, write).Err
			allowed = m.write(write.Account, plan, write.TakeOver)
		}
		if allowed != (err == nil) {
			t.Fatalf("step %d: the model allows it: %t; got %v", step, allowed, err)
		}

		current := must(processes[dice.IntN(len(processes))].Refresh(ctx))
		changes := current.Catalog.ChangesSince(before.Catalog)
		for _, name := range names {
			edition := current.Edition(name)
			if got := current.Of(name).Account.PlanAt(0).Name; got != m.planOf(name) ||
				edition.Revision != len(m.revisions[name]) {
				t.Fatalf("step %d: %s is on %q at %+v, want %+v", step, name, got, edition, m)
			}
			if was[name] != m.planOf(name) && !changes.Affects(name, current.Catalog) {
				t.Fatalf("step %d: %s is not among the changes, %+v", step, name, changes)
			}
			if editions[name] == nil {
				editions[name] = map[terms.Edition]string{}
			}
			if m.planOf(name) != "" {
				editions[name][edition] = m.planOf(name)
			}
		}
		want := slices.AppendSeq(slices.Collect(maps.Keys(m.inFile)), maps.Keys(m.revisions))
		slices.Sort(want)
		if got := current.Catalog.AccountNames(); !slices.Equal(got, slices.Compact(want)) {
			t.Fatalf("step %d: the accounts are %v, want %v", step, got, want)
		}
	}
	fresh, _ := connect()
	for name, plans := range editions {
		for edition, want := range plans {
			if own, _ := must(fresh.Archive().Catalog(ctx, name, edition)).Account(name); own.PlanAt(0).Name != want {
				t.Errorf("%s was on %q at %+v, want %q", name, own.PlanAt(0).Name, edition, want)
			}
		}
	}
}

func TestAPlanIsNeverRemovedWhileAnAccountJoinsIt(t *testing.T) {
	connect := stockNATS(t)
	ctx := t.Context()
	first, _ := connect()
	second, _ := connect()
	for round := range 40 {
		if _, _, err := first.Apply(ctx, "both", file([]string{"old", "new"}, nil), "test"); err != nil {
			t.Fatal(err)
		}
		var removal, joining error
		var racers sync.WaitGroup
		racers.Go(func() { _, _, removal = first.Apply(ctx, "one", file([]string{"new"}, nil), "test") })
		racers.Go(func() { joining = second.WriteAccount(ctx, onPlan("acme", "old")).Err })
		racers.Wait()
		_, joinRefused := errors.AsType[catalog.EntryErrors](joining)
		removalRefused := errors.Is(removal, errs.ErrInvalid)
		if joinRefused == removalRefused || removal != nil && joining != nil {
			t.Fatalf("round %d: removing gave %v, and joining %v", round, removal, joining)
		}
		must(0, second.WriteAccount(ctx, onPlan("acme", "new")).Err)
	}
}

func TestNoneOfManyEditsAtOnceIsLost(t *testing.T) {
	connect := stockNATS(t)
	ctx := t.Context()
	first, b := connect()
	second, _ := connect()
	_, _, err := first.Apply(ctx, "catalog.yaml", file([]string{"p"}, nil), "test")
	must(0, err)
	raiseTax := terms.AccountWrite{Account: "acme", By: "test",
		Edit: func(held terms.HeldAccount) (json.RawMessage, error) {
			return fmt.Appendf(nil,
				`{"plan": "p", "start": "2026-01-01", "tax": %d, "credits": [{"name": "c", "amount": 1}]}`,
				held.Revision+1), nil
		}}
	var writers sync.WaitGroup
	for i := range 60 {
		writers.Go(func() { must(0, []*terms.Registry{first, second}[i%2].WriteAccount(ctx, raiseTax).Err) })
	}
	writers.Wait()
	count := 0
	must(0, bus.Replay(ctx, b, bus.Accounts.Under(), 0, func(stored bus.Stored[json.RawMessage]) error {
		count++
		var event headroomv1.AccountRevision
		must(0, protojson.Unmarshal(stored.Data, &event))
		if tax := event.GetEntry().GetFields()["tax"].GetNumberValue(); int(event.GetRevision()) != count ||
			int(tax) != count {
			t.Errorf("event %d is %s", count, stored.Data)
		}
		return nil
	}))
	if count != 60 {
		t.Errorf("there are %d revisions", count)
	}
}

func TestACommittedCatalogOutlivesItsWriter(t *testing.T) {
	connect := stockNATS(t)
	ctx := t.Context()
	dying, b := connect()
	_, _, err := dying.Apply(ctx, "both", file([]string{"old", "new"}, nil), "test")
	must(0, err)
	writes := 0
	b.Gate = func(context.Context) error {
		writes++
		if writes > 1 {
			return errors.New("killed")
		}
		return nil
	}
	if _, _, err := dying.Apply(ctx, "one", file([]string{"new"}, nil), "test"); err == nil {
		t.Fatal("the second write went through")
	}
	next, _ := connect()
	if written := next.WriteAccount(ctx, onPlan("acme", "old")); written.Err == nil || next.Current().Version != 2 {
		t.Fatalf("at version %d the write gave %+v", next.Current().Version, written)
	}
}

func TestACatalogNeedNotFitOneMessage(t *testing.T) {
	connect := stockNATS(t)
	var source strings.Builder
	source.Write(file([]string{"p"}, nil))
	for range 3000 {
		// Long random names make it larger than a message even when it is compressed.
		name := ""
		for range 25 {
			name += rand.Text()
		}
		source.WriteString("  " + name + ": {plan: p, start: 2026-01-01}\n")
	}
	writer, _ := connect()
	_, _, err := writer.Apply(t.Context(), "catalog.yaml", []byte(source.String()), "test")
	must(0, err)
	reader, _ := connect()
	if got := len(must(reader.Refresh(t.Context())).Catalog.AccountNames()); got != 3000 {
		t.Errorf("another process reads %d accounts", got)
	}
}

func TestACreditKeepsItsCurrencyThroughAnImportAndAChangeOfPlan(t *testing.T) {
	connect := stockNATS(t)
	ctx := t.Context()
	r, _ := connect()
	_, _, err := r.Apply(ctx, "catalog.yaml", []byte(`
resources: {calls: {kind: amount}}
plans: {yen: {currency: JPY}, dollars: {currency: USD}}
accounts: {acme: {plan: yen, start: 2026-01-01, credits: [{name: c, amount: 5500}]}}`), "test")
	must(0, err)
	write := put("acme", `{"plan": "dollars", "start": "2026-01-01", "credits": [{"name": "c", "amount": 5500}]}`)
	write.TakeOver = true
	must(0, r.WriteAccount(ctx, write).Err)
	fresh, _ := connect()
	if credits := must(fresh.Archive().Credits(ctx, "acme",
		terms.Edition{Catalog: 1, Revision: 1})); credits[0].Currency.Code != "JPY" {
		t.Errorf("the credit is now in %s", credits[0].Currency.Code)
	}
	restated := put("acme",
		`{"plan": "dollars", "start": "2026-01-01", "credits": [{"name": "c", "amount": 5500, "currency": "USD"}]}`)
	if err := fresh.WriteAccount(ctx, restated).Err; err == nil || !strings.Contains(err.Error(), "never changes") {
		t.Errorf("stating another currency gave %v", err)
	}
}
