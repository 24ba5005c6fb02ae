package usage

import (
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

func readAll(batch []byte) (read *headroomv1.UsageBatch, sound bool) {
	read = &headroomv1.UsageBatch{}
	sound = true
	err := ReadBatch(batch, func(_ int, record *Record, err error) {
		read.Records = append(read.Records, record.Proto())
		sound = sound && err == nil
	})
	return read, sound && err == nil
}

func TestWireAgreesWithTheGeneratedCode(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var ours []byte
		want := &headroomv1.UsageBatch{}
		for range rapid.IntRange(0, 3).Draw(t, "records") {
			record := Record{
				TimeMs:     rapid.Int64Range(-1e13, 1e14).Draw(t, "time"),
				EndMs:      rapid.Int64Range(0, 1e14).Draw(t, "end"),
				WorkClosed: rapid.Bool().Draw(t, "closed"),
			}
			for _, text := range record.texts() {
				if text != nil {
					*text = strings.Repeat(rapid.String().Draw(t, "text"), rapid.IntRange(0, 300).Draw(t, "times"))
				}
			}
			for name, value := range rapid.MapOf(rapid.String(), rapid.String()).Draw(t, "attributes") {
				record.Attributes = append(record.Attributes, Attribute{name, value})
			}
			ours = AppendBatch(ours, &record)
			want.Records = append(want.Records, record.Proto())
		}
		theirs, err := proto.Marshal(want)
		if got, sound := readAll(theirs); err != nil || !sound || !proto.Equal(got, want) {
			t.Fatalf("read %v, want %v; error %v", got, want, err)
		}
		got := &headroomv1.UsageBatch{}
		if err := proto.Unmarshal(ours, got); err != nil || !proto.Equal(got, want) {
			t.Fatalf("wrote %v, want %v; error %v", got, want, err)
		}
	})
}

func FuzzReadBatch(f *testing.F) {
	f.Add(
		AppendBatch(
			nil,
			&Record{
				TimeMs:     1772442000123,
				EndMs:      1772442060000,
				Account:    "acme",
				Quantity:   "1",
				WorkClosed: true,
				Attributes: []Attribute{{"a", "b"}},
			},
		),
	)
	f.Add([]byte("\n[{}]"))
	f.Fuzz(func(t *testing.T, batch []byte) {
		var again []byte
		first, sound := readAll(batch)
		if !sound ||
			ReadBatch(batch, func(_ int, record *Record, _ error) { again = AppendBatch(again, record) }) != nil {
			return
		}
		if second, sound := readAll(again); !sound || !proto.Equal(first, second) {
			t.Errorf("%v became %v", first, second)
		}
	})
}

func TestCheck(t *testing.T) {
	c, err := catalog.Parse("catalog.yaml", []byte(`
resources:
  memory: {kind: level, unit: GB}
  calls: {kind: amount, unit: call}
  jobs: {kind: work, unit: CU, formula: calls}
plans: {p: {currency: USD}}
accounts: {acme: {plan: p, start: 2026-03-01}}`))
	if err != nil {
		t.Fatal(err)
	}
	const now = 1772442000000
	for want, change := range map[string]func(*Record){
		"0.000000000001":        func(r *Record) { r.Quantity, r.Unit = "0.0005", "B" },
		"-2":                    func(r *Record) { r.Resource, r.Quantity, r.ID = "calls", "-2", "1" },
		"1":                     func(r *Record) { r.TimeMs += timeline.Hour },
		"over an hour ahead":    func(r *Record) { r.TimeMs += timeline.Hour + 1 },
		"outside the years":     func(r *Record) { r.TimeMs = -1 },
		"is before time":        func(r *Record) { r.EndMs = now - 1 },
		"is negative":           func(r *Record) { r.Quantity = "-1" },
		"below 1e18":            func(r *Record) { r.Quantity = "1e18" },
		"furlong":               func(r *Record) { r.Unit = "furlong" },
		"id is missing":         func(r *Record) { r.Resource = "calls" },
		"takes no records":      func(r *Record) { r.Resource = "jobs" },
		"account is missing":    func(r *Record) { r.Account = "" },
		"not valid UTF-8":       func(r *Record) { r.User = "\xff" },
		"instance is longer":    func(r *Record) { r.Instance = strings.Repeat("x", MaxNameBytes+1) },
		"but work is missing":   func(r *Record) { r.WorkClosed = true },
		"more than 256 attribu": func(r *Record) { r.Attributes = make([]Attribute, MaxAttributes+1) },
	} {
		record := Record{TimeMs: now, Account: "acme", Resource: "memory", Quantity: "1"}
		change(&record)
		value, err := (&Checker{Catalog: c, NowMs: now}).Check(&record)
		if isValue := !strings.ContainsAny(want, "aeiou"); isValue && (err != nil || value.String() != want) ||
			!isValue && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("want %q, got %v and error %v", want, value, err)
		}
	}
}
