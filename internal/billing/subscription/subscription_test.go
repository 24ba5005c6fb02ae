package subscription_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/subscription"
	"github.com/headroom-metering/headroom/internal/core/catalog"
)

type edit func(*subscription.Subscription) (json.RawMessage, error)

func changePlan(plan, at string) edit {
	return func(s *subscription.Subscription) (json.RawMessage, error) { return s.ChangePlan(plan, at) }
}

func cancel(at string) edit {
	return func(s *subscription.Subscription) (json.RawMessage, error) { return s.Cancel(at) }
}

func resume(at string) edit {
	return func(s *subscription.Subscription) (json.RawMessage, error) { return s.Resume(at) }
}

func addCredit(credit subscription.Credit) edit {
	return func(s *subscription.Subscription) (json.RawMessage, error) { return s.AddCredit(credit) }
}

func plans(t *testing.T) *catalog.Catalog {
	t.Helper()
	c, err := catalog.Parse("catalog.yaml", []byte(`
resolution: 15m
resources: {calls: {kind: amount, unit: call}}
plans:
  small: {currency: EUR}
  large: {currency: EUR}
  a: {currency: EUR, cycle: day}
  b: {currency: EUR, cycle: day}
  c: {currency: EUR, cycle: day}
`))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func apply(t *testing.T, c *catalog.Catalog, entry string, now time.Time, change edit) (string, error) {
	t.Helper()
	s, err := subscription.Open(c, "acme", json.RawMessage(entry), now.UnixMilli())
	if err != nil {
		t.Fatalf("%s: %v", entry, err)
	}
	edited, err := change(s)
	return string(edited), err
}

func TestEdits(t *testing.T) {
	c := plans(t)
	// Quotes are written as apostrophes, and every entry has these keys too.
	const rest = `'plan':'small','start':'2026-01-31','tax':19.50,'timezone':'Europe/Berlin'}`
	for _, example := range []struct {
		now, before string
		edit        edit
		after       string
	}{
		{"03-10T09:01", ``, changePlan("large", "now"), `'changes':[{'from':'2026-03-10T10:15:00','plan':'large'}],`},
		{"03-10T09:01", ``, changePlan("large", "cycle-end"), `'changes':[{'from':'2026-03-31','plan':'large'}],`},
		{"03-10T09:01", `'changes':[],`, changePlan("small", "now"), `'changes':[],`},
		{
			"03-10T09:01", `'changes':[{'from':'2026-04-01','plan':'large','tax':21}],`, changePlan("small", "now"),
			`'changes':[{'from':'2026-04-01','tax':21}],`,
		},
		{
			"03-10T09:01", `'changes':[{'from':'2026-04-01','tax':21}],`, changePlan("large", "2026-03-31T22:00:00Z"),
			`'changes':[{'from':'2026-04-01','plan':'large','tax':21}],`,
		},
		// The clock shows 02:10 for the second time.
		{"10-25T01:10", ``, cancel("now"), `'end':'2026-10-25T03:00:00',`},
		{"03-10T09:01", `'changes':[{'from':'2026-04-01','tax':21}],`, cancel("cycle-end"), `'end':'2026-03-31',`},
		{"03-10T09:01", `'end':'2026-03-01',`, cancel("now"), `'end':'2026-03-01',`},
		{"03-10T09:01", `'end':'2026-03-31',`, resume("now"), ``},
		{"03-10T09:00", `'end':'2026-03-01',`, resume("now"),
			`'pauses':[{'from':'2026-03-01','until':'2026-03-10T10:00:00'}],`},
		{"03-10T09:01", `'pauses':[{'from':'2026-03-01'}],`, resume("2026-04-01"),
			`'pauses':[{'from':'2026-03-01','until':'2026-04-01'}],`},
		{
			"03-10T09:01", ``, addCredit(subscription.Credit{Name: "more", Amount: "50", Expires: "2027-01-01"}),
			`'credits':[{'amount':'50','expires':'2027-01-01','from':'2026-02-28','name':'more'}],`,
		},
		{
			"03-10T09:01", `'credits':[{'amount':50,'name':7}],`,
			addCredit(subscription.Credit{Name: "7", Amount: "50",
				Unique: true}), `'credits':[{'amount':50,'name':7}],`,
		},

		{"03-10T09:01", `'credits':[{'amount':50,'name':7}],`, addCredit(subscription.Credit{Name: "7"}),
			`already has`},
		{"03-10T09:01", ``, cancel("tomorrow"), `at: "tomorrow" is not now, cycle-end, a date`},
		{"03-10T09:01", ``, cancel("2026-04-01T10:05"), `the next is 2026-04-01T10:15:00`},
		{"03-10T09:01", ``, cancel("9999-01-01"), `not from 1970 to 2298`},
		{"03-10T09:01", ``, resume("2026-01-01"), `before the subscription starts, at 2026-01-31`},
	} {
		now, err := time.Parse("2006-01-02T15:04", "2026-"+example.now)
		if err != nil {
			t.Fatal(err)
		}
		whole := func(keys string) string { return strings.ReplaceAll("{"+keys+rest, "'", `"`) }
		got, err := apply(t, c, whole(example.before), now, example.edit)
		refusal := example.after != "" && example.after[0] != '\''
		if refusal && !strings.Contains(fmt.Sprint(err), example.after) || !refusal && got != whole(example.after) {
			t.Errorf("%s became %s, with the error %v; want %s", example.before, got, err, example.after)
		}
	}
}

const (
	stepsPerDay = 96
	steps       = 12 * stepsPerDay
	startStep   = stepsPerDay
)

// model keeps the plan and the state of every step. Its cycles are days.
type model struct {
	plan   [steps]string
	paused [steps]bool
	end    int
}

// Each of the model's edits reports whether it was allowed. now is the step that is running.
func (m *model) changePlan(plan string, at, now int) bool {
	for step := at + 1; step <= now; step++ {
		if m.plan[step] != m.plan[step-1] {
			return false
		}
	}
	for step := at; step < steps && at < m.end; step++ {
		m.plan[step] = plan
	}
	return at < m.end
}

func (m *model) cancel(at, now int, named bool) bool {
	if m.end <= now && (named || at > m.end) {
		return named
	}
	for step := at; step < steps; step++ {
		m.plan[step] = m.plan[max(at-1, startStep)]
		// Only a pause that had begun goes on.
		m.paused[step] = m.paused[step] && step > startStep && m.paused[step-1] && at > startStep
	}
	m.end = at
	if at == startStep {
		m.paused[at] = true
		m.end++
	}
	return true
}

func (m *model) resume(at int) bool {
	for step := m.end; step < at; step++ {
		m.paused[step] = true
	}
	for step := at; step < steps && (m.paused[step] || step >= m.end && m.end <= at); step++ {
		m.paused[step] = false
	}
	m.end = steps
	return true
}

func TestRandomHistoriesMatchAModel(t *testing.T) {
	c := plans(t)
	timeOf := func(step int) time.Time { return time.Date(2026, 3, 1, 0, 15*step, 0, 0, time.UTC) }
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 0))
		entry := `{"plan": "a", "start": "2026-03-02"}`
		m := model{end: steps}
		m.changePlan("a", 0, 0)
		now := 0
		for range 20 {
			now += random.IntN(2) * random.IntN(48)
			at := startStep + random.IntN(20)*stepsPerDay/2
			text := timeOf(at).Format("2006-01-02T15:04")
			switch random.IntN(3) {
			case 0:
				text = subscription.Now
				at = max(now+1, startStep)
			case 1:
				text = subscription.CycleEnd
				at = (max(now, startStep)/stepsPerDay + 1) * stepsPerDay
			}
			var change edit
			var allowed bool
			verb := []string{"a", "b", "c", "cancel", "cancel", "resume", "resume"}[random.IntN(7)]
			switch verb {
			case "cancel":
				change = cancel(text)
				allowed = m.cancel(at, now, text[0] != '2')
			case "resume":
				change = resume(text)
				allowed = m.resume(at)
			default:
				change = changePlan(verb, text)
				allowed = m.changePlan(verb, at, now)
			}
			moment := timeOf(now).Add(time.Minute)
			story := fmt.Sprintf("seed %d: %s at %s, asked at %v of %s", seed, verb, text, moment, entry)
			edited, err := apply(t, c, entry, moment, change)
			if (err == nil) != allowed {
				t.Fatalf("%s: got the error %v", story, err)
			}
			if err != nil {
				continue
			}
			entry = edited
			if again, err := apply(t, c, entry, moment, change); again != entry {
				t.Fatalf("%s: gave %s, and then %s, %v", story, entry, again, err)
			}
			account, err := c.ParseEntry("acme", []byte(entry))
			if err != nil {
				t.Fatalf("%s: %v", story, err)
			}
			for step := startStep; step < steps; step++ {
				atMs := timeOf(step).UnixMilli()
				subscribed := step < m.end && !m.paused[step]
				if account.Subscribed(atMs) != subscribed || account.PlanAt(atMs).Name != m.plan[step] {
					t.Fatalf("%s: gave %s, which is wrong at %v", story, entry, timeOf(step))
				}
			}
		}
	}
}
