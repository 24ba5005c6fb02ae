package catalog

import (
	_ "embed"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

//go:embed testdata/everything.yaml
var everything string

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func parse(text string) (*Catalog, error) { return Parse("c.yaml", []byte(text)) }

func TestEveryKindOfValueIsRead(t *testing.T) {
	c := must(parse(everything))
	a, _ := c.Account("004200")
	other, _ := c.Account("someone")
	before := a.Phases[0]
	after := a.PhaseAt(a.Phases[0].End)
	for name, pair := range map[string][2]string{
		"names stay text": {
			fmt.Sprint(c.AccountNames(), sortedKeys(c.Images["rhel"].Versions)), "[004200 Müller €] [9.1 9.10]",
		},
		"wildcard":            {other.Name + " " + other.PlanAt(0).Name, "someone base"},
		"merge key":           {fmt.Sprint(after.Plan.Name, after.Plan.Fee, after.Plan.Minimum), "no2000/1 1500/1"},
		"total from clouds":   {before.Limit("vcpu").Total.String(), "150"},
		"total from schedule": {before.Limit("vcpu").Schedule[0].Total.String(), "400"},
		"own limits stay":     {fmt.Sprint(after.Limit("tokens").Total, after.Limit("tokens").Per), "5 cycle"},
		"sampling below hold": {fmt.Sprint(c.Sampling), "{10000 60000}"},
		"an end beyond reach": {fmt.Sprint(a.Subscription.End == timeline.Forever), "true"},
		"event path":          {fmt.Sprint(c.Resources["tokens"].Event.Value), "[usage in.total 0]"},
		"metric origins": {
			fmt.Sprint(c.Resources["vcpu"].Metric.Cloud, c.Resources["vcpu"].Metric.User), "{ aws} {user }",
		},
		"formula":              {fmt.Sprint(c.Resources["jobs"].Formula.Resources()), "[data-out vcpu]"},
		"an amount's alert":    {fmt.Sprint(before.Plan.Alerts[1].WindowMs, before.Plan.Alerts[1].Clear), "30000 80/1"},
		"maintenance contract": {fmt.Sprint(a.Contracts[0].PeriodMonths, a.Contracts[0].Behind), "18 1"},
	} {
		if pair[0] != pair[1] {
			t.Errorf("%s: got %s, want %s", name, pair[0], pair[1])
		}
	}
}

func TestFilesSavedOnWindows(t *testing.T) {
	want := must(parse(everything))
	for name, saved := range map[string]encoding.Encoding{
		"UTF-8 with a mark": unicode.UTF8BOM, "Windows-1252": charmap.Windows1252,
		"UTF-16LE":              unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":              unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE with no mark": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
	} {
		got, err := parse(must(saved.NewEncoder().String(strings.ReplaceAll(everything, "\n", "\r\n"))))
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s reads differently: %v", name, err)
		}
	}
}

func TestAnUnknownCodePageIsRefusedUnlessItWasStored(t *testing.T) {
	const text = "resources:\n  Вызовы: {kind: amount}\n"
	for _, saved := range []string{
		must(charmap.Windows1251.NewEncoder().String(text)),
		"# Müller, Café\n# Caf\xe9\n" + text,
	} {
		_, err := parse(saved)
		if err == nil || !strings.HasPrefix(err.Error(), "c.yaml:2: ") || !strings.Contains(err.Error(), "as UTF-8") {
			t.Errorf("%q gave %v", saved, err)
		}
	}
	if _, err := ParseApplied("stored", must(charmap.Windows1251.NewEncoder().Bytes([]byte(text)))); err != nil {
		t.Error(err)
	}
}

// Each edit must be refused on the line that it changes.
func TestRefusals(t *testing.T) {
	for _, c := range [][3]string{
		{"resolution: 30s", "resolution: 7m", "divide 15m"},
		{"min: 10s", "min: 10m", "above max"},
		{"kind: counter", "kind: countr", `did you mean "counter"`},
		{"kind: counter", "kind: counter, hold: 1h", "only a level"},
		{"unit: millicore}", "unit: cores}", "unknown unit"},
		{"$.model", "model", "not a path"},
		{"+ data_out", "+ data-out", "written _"},
		{"+ data_out", "+ jobs", "itself of kind work"},
		{"max: 0.10", "max: 90", "highest max"},
		{"[365d, 0.06]", "[0d, 0.06]", "greater than the one before"},
		{"currency: EUR", "currency: eur", "ISO 4217"},
		{"minimum: 1500", "minimum: 1,500", "not a decimal"},
		{"minimum: 1500", "minimum: -1", "negative"},
		{"minimum: 1500", "fee: 1", "given twice"},
		{"tolerance: 2.5", "per: day", "only an amount"},
		{"aws: 100,", "aws: 9e17, gcp: 9e17,", ""},
		{"tokens: {total: 2000", "token: {total: 2000", `did you mean "tokens"`},
		{"period: 1h, price", "peroid: 1h, price", `did you mean "period"`},
		{"period: 1h, price", "period: 10s, price", "whole number of steps"},
		{"bill: overage, period: 1h", "period: 1h", "needs bill: overage"},
		{"limit: 4, ", "", "needs a limit"},
		{"region: [eu, us]", "region: []", "from 1 to 1000 values"},
		{"region: [eu, us]", "region: [eu, [us]]", "single value"},
		{"region: [eu, us]", "region: [eu, null]", "needs a value"},
		{"sample: 5m", "sample: 2h", "divisor of 1h"},
		{"sample: 5m", "sample: 5m, period: 1m", "longer than the period"},
		{"p95, resource: vcpu", "p95, resource: tokens", "needs measure: total"},
		{"measure: p95, sample: 5m", "period: adaptive", "can't go with period: adaptive"},
		{"measure: p95", "measure: p0", "percentile"},
		{"field: user, ", "", "field is required"},
		{"{price: 7}", "{up_to: 9, price: 7}", "last tier"},
		{"{price: 7}", "{up_to: 5, price: 7}, {price: 6}", "above the tier before"},
		{"mode: volume", "price: 1", "can't go with tiers"},
		{"price: image", "price: image, bill: overage", "image prices need"},
		{"name: machines", "name: over", "already used"},
		{"T16:00", "T16:00:10", "step boundary"},
		{"until: 2026-06", "until: 2026-02", "after from"},
		{"of: [over]", "of: [seats]", "longer than the rule's"},
		{"of: [over]", "of: [joint]", "earlier rule"},
		{"joint, period: day", "joint, period: adaptive", "can't go with period: adaptive"},
		{"up_to: 5}}", "up_to: 0}}", "never hold"},
		{"group: g}", "group: g}\n      - {name: next, period: 1h, fee: 1, group: g}", ""},
		{"clear: 100", "clear: 120", "higher than above"},
		{"end: 9999-12-31", "end: 2026-03-01", "after start"},
		{"Europe/Berlin", "Europe/Berln", "unknown time zone"},
		{"from: 2026-05-01", "from: 2026-02-01", "after start"},
		{"amount: 50", "amount: 0.001", "2 decimal places"},
		{"patches: 0}", "patches: 0, period: 1y}", "either period or patches"},
		{"share: 40", "share: 140", "at most 100"},
		{"resource: vcpu, user", "resource: tokens, user", "trades levels"},
		{`"*": {plan`, `*: {plan`, "needs quotes"},
		{"<<: *base", "<<: *bass", "unknown anchor"},
	} {
		_, err := parse(strings.Replace(everything, c[0], c[1], 1))
		line := 1 + strings.Count(everything[:max(0, strings.Index(everything, c[0]))], "\n")
		var problems LineErrors
		// With no words given, the problem is between two places and may be reported at the other.
		matches := func(p LineError) bool { return c[2] == "" || p.Line == line && strings.Contains(p.Reason, c[2]) }
		if !errors.As(err, &problems) || !slices.ContainsFunc(problems, matches) {
			t.Errorf("%q on line %d: got %v", c, line, err)
		}
	}
}

func TestAllProblemsComeAtOnce(t *testing.T) {
	_, err := parse("resources: {a: {}}\nplans: {p: {currency: USD}}\naccounts:\n  x: {plan: q, start: soon}\n")
	want := `c.yaml:1: resources.a: kind is required
c.yaml:4: accounts.x.plan: unknown plan "q"; did you mean "p"?
c.yaml:4: accounts.x.start: "soon" is not a date (2026-06-12) or a local time with no offset (2026-06-12T16:00)`
	if err == nil || err.Error() != want {
		t.Errorf("got %v", err)
	}
}

func TestExpansionIsBounded(t *testing.T) {
	bomb := "resources:\n  r0: &r0 {kind: amount}\n"
	for i := 1; i < 30; i++ {
		bomb += fmt.Sprintf("  r%d: &r%[1]d {<<: [*r%[2]d, *r%[2]d, *r%[2]d]}\n", i, i-1)
	}
	for text, want := range map[string]string{
		bomb: "expands to more", "resources: &a {<<: *a}": "refer to themselves", "# nothing": "empty",
	} {
		if _, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestConvert(t *testing.T) {
	c := must(parse(everything))
	for _, row := range [][4]string{
		{"vcpu", "250", "millicore", "0.25"}, {"data-out", "1", "GiB", "1.073741824"},
		{"data-out", "2e18", "B", "2000000000"},
		{"data-out", "0.0005", "B", "0.000000000001"}, {"data-out", "1e-13", "TB", "0.0000000001"},
		{"data-out", "1", "Gb", "refused"}, {"data-out", "1", "s", "refused"}, {"data-out", "1e10", "EB", "refused"},
	} {
		got, err := c.Resources[row[0]].Convert(row[1], row[2])
		if (err != nil) != (row[3] == "refused") || err == nil && got.String() != row[3] {
			t.Errorf("%v: got %s, %v", row, got, err)
		}
	}
	allocations := testing.AllocsPerRun(10, func() { must(c.Resources["vcpu"].Convert("12.5", "vCPU")) })
	if allocations > 0 {
		t.Errorf("a quantity in the resource's own unit takes %v allocations", allocations)
	}
}

func TestAResourceKeepsItsKindAndUnit(t *testing.T) {
	first := must(Meanings(nil).Extend(must(parse(everything))))
	// A version that has no resources at all must not make the meanings forget them.
	emptied := must(first.Extend(&Catalog{}))
	for edit, allowed := range map[[2]string]bool{
		{"hold: 2m", "hold: 3m"}:          true,
		{"unit: GB", "unit: MB"}:          false,
		{"kind: counter", "kind: amount"}: false,
	} {
		edited := must(parse(strings.Replace(everything, edit[0], edit[1], 1)))
		for _, before := range []Meanings{first, emptied} {
			if _, err := before.Extend(edited); (err == nil) != allowed {
				t.Errorf("%q: got %v", edit, err)
			}
		}
	}
}

func TestWithVersionsAddsToACopy(t *testing.T) {
	c := must(parse(everything))
	versions := c.WithVersions(Version{Image: "rhel", Name: "10"}, Version{
		Image: "rhel", Name: "9.10",
	}, Version{Image: "arch"}).Images["rhel"].Versions
	if len(versions) != 3 || versions["9.10"].Patches != 3 || len(c.Images["rhel"].Versions) != 2 {
		t.Errorf("got %v", versions)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(everything)
	f.Add("resources: {a: {kind: level}}\nplans: {p: {currency: USD}}\naccounts: {x: {plan: p, start: 2026-01-31}}")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parse(text)
		if (c == nil) == (err == nil) {
			t.Fatalf("got %v and %v", c, err)
		}
		if err != nil {
			return
		}
		for name, account := range c.accounts {
			if cycle, ok := account.Containing(account.Subscription.Start); !ok || account.PlanAt(cycle.Start) == nil {
				t.Errorf("%q was accepted but has no first cycle", name)
			}
		}
	})
}

func BenchmarkParseTenThousandAccounts(b *testing.B) {
	var accounts strings.Builder
	for i := range 10_000 {
		fmt.Fprintf(&accounts, "  a%d: {plan: base, start: 2026-03-01, timezone: Europe/Berlin, tax: 19}\n", i)
	}
	text := strings.Replace(everything, "accounts:\n", "accounts:\n"+accounts.String(), 1)
	for b.Loop() {
		must(parse(text))
	}
}
