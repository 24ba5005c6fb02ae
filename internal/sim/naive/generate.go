package naive

import (
	"fmt"
	"math/rand/v2"
	"time"
)

// Scenario is a catalog and the records sent under it.
type Scenario struct {
	Terms Terms
	// Records are in order of arrival, which matters: some retry an id with
	// other content, and some restate a reading. Every amount has an id.
	Records []Record
	// FromMs and ToMs enclose the records and all usage that comes of them.
	FromMs, ToMs int64
}

// Accounts returns the scenario's accounts, sorted.
func (s Scenario) Accounts() []string { return sorted(s.Terms.Accounts) }

// occasions are past dates with a clock change, a leap day or the end of a month.
var occasions = []struct{ zone, date string }{
	{"UTC", "2024-02-29"}, {"UTC", "2025-12-31"},
	{"Europe/Berlin", "2025-03-30"}, {"Europe/Berlin", "2025-10-26"},
	{"America/New_York", "2025-03-09"}, {"America/New_York", "2025-11-02"},
	{"Australia/Lord_Howe", "2025-04-06"}, {"Australia/Lord_Howe", "2025-10-05"},
	{"America/Santiago", "2025-04-06"}, {"America/Santiago", "2025-09-07"},
	{"America/Havana", "2025-03-09"}, {"America/Havana", "2025-11-02"},
	{"America/St_Johns", "2025-11-02"}, {"Asia/Kathmandu", "2025-02-28"}, {"Pacific/Kiritimati", "2025-05-01"},
}

var metered = []string{"vcpu", "memory", "calls", "bytes-out", "jobs"}

type generator struct {
	*rand.Rand
	// date is the occasion, as a reading of the clock.
	date time.Time
}

// Generate makes a small scenario around a clock change or a month's end. A seed always gives the same one.
func Generate(seed uint64) Scenario {
	g := generator{Rand: rand.New(rand.NewPCG(seed, seed))} //nolint:gosec // A seed must always give the same scenario.
	occasion := occasions[g.IntN(len(occasions))]
	g.date = parseWall(occasion.date)
	s := Scenario{FromMs: g.date.UnixMilli() - 2*dayMs, ToMs: g.date.UnixMilli() + 3*dayMs}
	s.Terms = Terms{
		Resolution: g.pick("1m", "5m", "5m", "15m", "15m", "15m", "15m", "15m"),
		Resources: map[string]Resource{
			"vcpu":      {Kind: "level", Unit: "vCPU", Hold: g.pick("", "1h", "6h")},
			"memory":    {Kind: "level", Unit: "GB", Hold: g.pick("7m", "3h")},
			"calls":     {Kind: "amount", Unit: "call"},
			"bytes-out": {Kind: "counter", Unit: "GB"},
			"jobs": {
				Kind:    "work",
				Unit:    "CU",
				Formula: Weights{"vcpu": "2", "memory": "0.25", "calls": "0.1", "bytes-out": "1"},
			},
		},
		Plans: map[string]Plan{}, Accounts: map[string]Account{},
	}
	for i, name := range []string{"acme.eu", "004200"}[:1+g.IntN(2)] {
		account := g.account(s.Terms.Plans, fmt.Sprint("plan-", i), occasion.zone)
		if g.oneIn(2) {
			g.addLife(&account, s.Terms.Plans)
		}
		s.Terms.Accounts[name] = account
		s.Records = append(s.Records, g.records(name, s.FromMs)...)
	}
	g.Shuffle(len(s.Records), func(i, j int) { s.Records[i], s.Records[j] = s.Records[j], s.Records[i] })
	return s
}

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g generator) oneIn(n int) bool { return g.IntN(n) == 0 }

// sometimes returns text one time in n, and otherwise nothing.
func (g generator) sometimes(n int, text string) string {
	if g.oneIn(n) {
		return text
	}
	return ""
}

// decimal is often whole, so that quantities land exactly on limits and tier bounds.
func (g generator) decimal(below int) string {
	return fmt.Sprint(g.IntN(below)) + g.pick("", "", "", ".5", ".125", fmt.Sprintf(".%06d", g.IntN(1_000_000)))
}

// local returns a time on a day near the occasion, often in the small hours when clocks change.
func (g generator) local(days int) string {
	date := g.date.AddDate(0, 0, days).Format(time.DateOnly)
	return date + g.pick("", "", "T00:30", "T01:45", "T02:15", "T02:30", "T16:00", "T23:30")
}

func (g generator) account(plans map[string]Plan, name, zone string) Account {
	currency := g.pick("USD", "EUR", "JPY", "KWD")
	cycle := g.pick("day", "day", "week", "month", "")
	plans[name] = g.plan(currency, cycle)
	account := Account{
		Plan:     name,
		Timezone: zone,
		Start:    g.local(-1 - g.IntN(2)),
		End:      g.local(1 + g.IntN(3)),
		Anchor:   g.sometimes(2, g.local([]int{-29, -28, -7, -1, 0, 1, 31}[g.IntN(7)])),
		Tax:      g.sometimes(3, g.pick("19", "7.7")),
	}
	if cycle == "day" && g.oneIn(2) {
		account.End = ""
	}
	if g.oneIn(4) {
		account.Limits = map[string]Limit{"vcpu": g.limit(true)}
	}
	if g.oneIn(5) {
		plans[name+"-next"] = g.plan(currency, cycle)
		account.Changes = []Change{{From: g.local(0), Plan: name + "-next"}}
	}
	return account
}

func (g generator) records(account string, fromMs int64) []Record {
	var records []Record
	for i := range 30 + g.IntN(200) {
		r := Record{
			Account:    account,
			Resource:   g.pick("vcpu", "vcpu", "memory", "calls", "calls", "bytes-out"),
			Quantity:   g.decimal(12),
			Cloud:      g.pick("aws", "azure", "gcp", ""),
			User:       g.pick("east", "west", ""),
			Instance:   g.pick("i-1", "i-2"),
			Attributes: map[string]string{"region": g.pick("eu", "us")},
		}
		grain := []int64{1, 1000, 300_000, hourMs}[g.IntN(4)]
		r.TimeMs = fromMs + g.Int64N(4*dayMs/grain)*grain
		switch {
		case r.Resource == "calls":
			r.ID = fmt.Sprint("id-", i)
			r.Source = g.pick("", "api")
			r.Quantity = g.sometimes(8, "-") + r.Quantity
		case r.Resource != "bytes-out" && g.oneIn(3):
			r.EndMs = r.TimeMs + (1+g.Int64N(12*hourMs/grain))*grain
		}
		// Only odd moments close a unit, so that two closes are all but never tied.
		r.Work = g.sometimes(4, g.pick("job-1", "job-2", "job-3", "job-4"))
		if r.Work != "" {
			r.WorkClosed = grain == 1
		}
		records = append(records, r)
		if g.oneIn(8) {
			r.Quantity = g.decimal(12)
			if r.ID != "" {
				r.TimeMs += g.Int64N(2) * hourMs
			}
			records = append(records, r)
		}
	}
	return records
}
