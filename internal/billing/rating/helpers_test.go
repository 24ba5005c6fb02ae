package rating_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/sim/naive"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func parse(tb testing.TB, text []byte) *catalog.Catalog {
	tb.Helper()
	c, err := catalog.Parse("catalog.yaml", text)
	if err != nil {
		tb.Fatalf("%v\n%s", err, text)
	}
	return c
}

func at(text string) int64 { return int64(must(calendar.ParseLocal(text))) }

// meterNaively runs records through the naive meter, under a parsed catalog's resources.
func meterNaively(c *catalog.Catalog, records []naive.Record) []naive.Use {
	terms := naive.Terms{Resources: map[string]naive.Resource{}}
	for name, resource := range c.Resources {
		terms.Resources[name] = naive.Resource{
			Kind: string(resource.Kind),
			Hold: (time.Duration(resource.HoldMs) * time.Millisecond).String(),
		}
	}
	return terms.Meter(records)
}

// sourceOf answers queries from naively metered usage, as the store does from its own.
func sourceOf(c *catalog.Catalog, account string, uses []naive.Use) timeline.Source {
	terms := naive.Terms{Resolution: calendar.FormatDuration(c.StepMs)}
	return func(query timeline.Query) ([]timeline.Group, error) {
		grouped := map[string][]naive.Use{}
		for _, use := range uses {
			differs := func(c timeline.Condition) bool { return !c.Holds(use.Field(c.Field)) }
			if use.Account == account && use.Resource == query.Resource && !slices.ContainsFunc(query.Where, differs) {
				key := ""
				for _, field := range query.By {
					key += use.Field(field) + "\x00"
				}
				grouped[key] = append(grouped[key], use)
			}
		}
		var groups []timeline.Group
		for _, key := range slices.Sorted(maps.Keys(grouped)) {
			group := timeline.Group{Values: strings.Split(key, "\x00")[:len(query.By)]}
			steps := terms.Steps(grouped[key])
			for _, step := range slices.Sorted(maps.Keys(steps)) {
				value := steps[step].Mul(steps[step],
					exact.IntFromBig(c.Resources[query.Resource].Scale()).Over(exact.Pow10(0)))
				group.Steps = group.Steps.Append(timeline.Span{Start: step, End: step + c.StepMs}.Clip(query.Span),
					exact.IntFromBig(value.Num()))
			}
			if len(group.Steps) > 0 {
				groups = append(groups, group)
			}
		}
		return groups, nil
	}
}

// fixture is the account acme's first cycle.
type fixture struct {
	terms  margin.Terms
	cycle  calendar.Cycle
	source timeline.Source
}

func newFixture(tb testing.TB, text string, records ...naive.Record) fixture {
	tb.Helper()
	c := parse(tb, []byte(text))
	terms := margin.NewTerms(c, "acme")
	return fixture{terms, terms.Account.Nth(0), sourceOf(c, "acme", meterNaively(c, records))}
}

func level(cloud, quantity, from, until string) naive.Record {
	return naive.Record{
		Account:  "acme",
		Resource: "vcpu",
		Cloud:    cloud,
		Quantity: quantity,
		TimeMs:   at(from),
		EndMs:    at(until),
	}
}

func wantLines(t *testing.T, invoice rating.Invoice, want ...string) {
	t.Helper()
	var got []string
	for _, line := range invoice.Lines {
		got = append(got, strings.Join(strings.Fields(strings.Join(
			[]string{
				line.Plan,
				line.Name,
				string(line.Kind),
				line.Scope,
				line.Quantity,
				line.Amount.String(),
			},
			" ",
		)), " "))
	}
	got = append(got, "total "+invoice.Total.String())
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func money(text string) exact.Money { return must(exact.ParseMoney(text)) }
