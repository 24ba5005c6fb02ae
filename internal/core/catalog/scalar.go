package catalog

import (
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

const maxCount = 1_000_000

// scalar returns a value as it was written, whatever type YAML would give it.
func (p *parser) scalar(v value) (string, bool) {
	switch {
	case v.absent():
		return "", false
	case v.node.Kind != yaml.ScalarNode:
		p.fail(v, "must be a single value, not a list or a mapping")
		return "", false
	case len(v.node.Value) > MaxValueBytes:
		p.fail(v, fmt.Sprintf("is longer than %d bytes", MaxValueBytes))
		return "", false
	}
	return v.node.Value, true
}

// filled returns v, and reports a problem if it has no value. It is for entries that have no default.
func (p *parser) filled(v value) value {
	if v.absent() {
		p.fail(v, `needs a value; quote it if it is the text "" or "null"`)
	}
	return v
}

func (p *parser) text(v value) string {
	text, _ := p.scalar(v)
	return text
}

func (p *parser) name(v value) string {
	name, ok := p.scalar(v)
	if ok && name == "" {
		p.fail(v, "must not be empty")
	}
	return name
}

// uniqueName reads an item's name, which must not be in taken, and adds it.
func (p *parser) uniqueName(o *object, taken map[string]int) string {
	v := p.require(o, "name")
	name := p.name(v)
	if line, used := taken[name]; used && name != "" {
		p.fail(v, fmt.Sprintf("the name %q is already used on line %d", name, line))
	}
	taken[name] = v.line
	return name
}

// parsed reads a scalar with parse, and returns fallback if it is absent or bad.
func parsed[T any](p *parser, v value, fallback T, parse func(string) (T, error)) T {
	if text, ok := p.scalar(v); ok {
		if result, err := parse(text); p.check(v, err) {
			return result
		}
	}
	return fallback
}

func choice[T ~string](p *parser, v value, fallback T, choices ...T) T {
	return parsed(p, v, fallback, func(text string) (T, error) {
		if slices.Contains(choices, T(text)) {
			return T(text), nil
		}
		names := make([]string, len(choices))
		for i, choice := range choices {
			names[i] = string(choice)
		}
		if near := nearest(text, slices.Values(names)); near != "" {
			return "", fmt.Errorf("%q is not one of %s; did you mean %q?", text, strings.Join(names, ", "), near)
		}
		return "", fmt.Errorf("%.60q is not one of %s", text, strings.Join(names, ", "))
	})
}

// lookup returns the entry that v names, or nil.
func lookup[T any](p *parser, v value, what string, entries map[string]*T) *T {
	name, ok := p.scalar(v)
	if !ok {
		return nil
	}
	return find(p, v, what, name, entries)
}

func find[T any](p *parser, at value, what, name string, entries map[string]*T) *T {
	if entries[name] == nil && !p.saturated() {
		p.check(at, unknown(what, name, maps.Keys(entries)))
	}
	return entries[name]
}

// signed reads a decimal below 1e18 in size, or returns nil.
func (p *parser) signed(v value) *big.Rat {
	return parsed(p, v, nil, func(text string) (*big.Rat, error) {
		number, err := exact.ParseDecimal(text)
		if err == nil {
			_, err = exact.NewQuantity(number)
		}
		return number, err
	})
}

// decimal reads a number that must not be negative, or returns nil.
func (p *parser) decimal(v value) *big.Rat {
	number := p.signed(v)
	if number != nil && number.Sign() < 0 {
		p.fail(v, "must not be negative")
		return nil
	}
	return number
}

func (p *parser) positive(v value) *big.Rat {
	number := p.signed(v)
	if number != nil && number.Sign() <= 0 {
		p.fail(v, "must be above 0")
		return nil
	}
	return number
}

// share reads a percentage of at most 100.
func (p *parser) share(v value, fallback int64) *big.Rat {
	number := orElse(p.decimal(v), fallback)
	if number.Cmp(big.NewRat(100, 1)) > 0 {
		p.fail(v, "is a percentage, and must be at most 100")
	}
	return number
}

func orElse(number *big.Rat, fallback int64) *big.Rat {
	if number == nil {
		return big.NewRat(fallback, 1)
	}
	return number
}

// asQuantity converts a number that signed has already checked for range. It returns nil for nil.
func asQuantity(number *big.Rat) *exact.Quantity {
	if number == nil {
		return nil
	}
	quantity, _ := exact.NewQuantity(number)
	return &quantity
}

func (p *parser) quantity(v value) exact.Quantity { return *asQuantity(orElse(p.decimal(v), 0)) }

func (p *parser) count(v value, fallback int) int { return parsed(p, v, fallback, parseCount) }

func parseCount(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 || n > maxCount {
		return 0, fmt.Errorf("%.60q is not a whole number from 0 to %d", text, maxCount)
	}
	return n, nil
}

func (p *parser) duration(v value, fallbackMs int64) int64 {
	return parsed(p, v, fallbackMs, calendar.ParseDuration)
}

// length reads a duration that must be above 0.
func (p *parser) length(v value, fallbackMs int64) int64 {
	length := p.duration(v, -1)
	if length == 0 {
		p.fail(v, "must be above 0")
	}
	if length <= 0 {
		return fallbackMs
	}
	return length
}

// steps reads a duration that must be a whole number of steps.
func (p *parser) steps(v value, fallbackMs int64) int64 {
	length := p.length(v, fallbackMs)
	if length%p.catalog.StepMs != 0 {
		p.fail(v, "must be a whole number of steps; the resolution is "+calendar.FormatDuration(p.catalog.StepMs))
	}
	return length
}

// days reads whole days, and returns -1 if they are absent or bad.
func (p *parser) days(v value) int64 {
	return parsed(p, v, -1, func(text string) (int64, error) {
		length, err := calendar.ParseDuration(text)
		if err != nil || length%timeline.Day != 0 {
			return 0, fmt.Errorf("%.60q is not whole days, such as 365d", text)
		}
		return length / timeline.Day, nil
	})
}

// local reads a date or time on a step boundary, or returns nil.
func (p *parser) local(v value) *calendar.Local {
	return parsed(p, v, nil, func(text string) (*calendar.Local, error) {
		local, err := calendar.ParseLocal(text)
		if err == nil && int64(local)%p.catalog.StepMs != 0 {
			err = fmt.Errorf("%s is not on a step boundary; the resolution is %s",
				text, calendar.FormatDuration(p.catalog.StepMs))
		}
		return &local, err
	})
}

// moment reads a local time and places it on a clock. A date later than any record, such as 9999-12-31, gives Forever.
func (p *parser) moment(v value, clock calendar.Clock, fallbackMs int64) int64 {
	if local := p.local(v); local != nil {
		return min(clock.At(*local), timeline.Forever)
	}
	return fallbackMs
}

func (p *parser) period(v value) calendar.Period {
	return parsed(p, v, calendar.Period{}, func(text string) (calendar.Period, error) {
		return calendar.ParsePeriod(text, p.catalog.StepMs)
	})
}

func (p *parser) during(v value) calendar.During {
	return parsed(p, v, calendar.During{}, func(text string) (calendar.During, error) {
		return calendar.ParseDuring(text, p.catalog.StepMs)
	})
}

func (p *parser) matches(v value) []timeline.Match {
	var matches []timeline.Match
	for _, entry := range p.named(v) {
		matches = append(matches, timeline.Match{Field: entry.key, Value: p.text(p.filled(entry))})
	}
	slices.SortFunc(matches, func(a, b timeline.Match) int { return strings.Compare(a.Field, b.Field) })
	return matches
}

// maxConditionValues bounds a list that is searched for every record.
const maxConditionValues = 1000

// conditions reads a mapping from fields to a value, or to a list of values.
func (p *parser) conditions(v value) []timeline.Condition {
	var conditions []timeline.Condition
	for _, entry := range p.named(v) {
		items := []value{entry}
		if !entry.absent() && entry.node.Kind == yaml.SequenceNode {
			items = p.list(entry)
		}
		if len(items) == 0 || len(items) > maxConditionValues {
			p.fail(entry, fmt.Sprintf("must list from 1 to %d values", maxConditionValues))
			continue
		}
		condition := timeline.Condition{Field: entry.key}
		for _, item := range items {
			condition.Values = append(condition.Values, p.text(p.filled(item)))
		}
		conditions = append(conditions, condition)
	}
	slices.SortFunc(conditions, func(a, b timeline.Condition) int { return strings.Compare(a.Field, b.Field) })
	return conditions
}

// MaxValueBytes bounds a value in the catalog, and likewise an attribute's value in a record.
const MaxValueBytes = 8192
