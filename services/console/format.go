package console

import (
	"fmt"
	"html/template"
	"math/big"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/services/console/internal/chart"
)

func formats() template.FuncMap {
	return template.FuncMap{
		"link":     link,
		"exact":    grouped,
		"money":    money,
		"brief":    brief,
		"length":   length,
		"stamp":    stamp,
		"stretch":  stretch,
		"signed":   signed,
		"count":    count[int],
		"count64":  count[uint64],
		"share":    share,
		"sentence": sentence,
		"price":    price,
		"unsigned": unsigned,
	}
}

// grouped formats a decimal in full, with thousands separators and a typographic minus.
func grouped(decimal string) string {
	digits, negative := strings.CutPrefix(decimal, "-")
	whole, fraction, split := strings.Cut(digits, ".")
	for i := len(whole) - 3; i > 0; i -= 3 {
		whole = whole[:i] + "," + whole[i:]
	}
	if split {
		whole += "." + fraction
	}
	if negative {
		return "−" + whole
	}
	return whole
}

// money writes an amount in full.
func money(amount exact.Money) string { return grouped(amount.String()) }

// brief rounds a decimal to about three significant digits, but keeps at least one decimal place.
func brief(decimal string) string {
	if decimal == "" {
		return ""
	}
	return briefly(exact.ReadShown(decimal))
}

func briefly(value *big.Rat) string {
	places := 1
	size := new(big.Rat).Abs(value)
	for places < exact.ShownPlaces && exact.Scale(size, places).Cmp(big.NewInt(100)) < 0 {
		places++
	}
	return grouped(exact.Shown(exact.Round(value, places)))
}

// price writes a unit's price in full, and 0.3 as 0.30.
func price(decimal string) string {
	if _, fraction, _ := strings.Cut(decimal, "."); len(fraction) == 1 {
		decimal += "0"
	}
	return grouped(decimal)
}

func unsigned(decimal string) string { return strings.TrimPrefix(decimal, "-") }

// signed writes a change in full, with its sign.
func signed(change exact.Money) string {
	if change.Sign() > 0 {
		return "+" + money(change)
	}
	return money(change)
}

func count[T int | uint64](n T) string { return grouped(fmt.Sprint(n)) }

// percent formats part as a percentage of whole, which must be above 0. A part just over the whole gives ">100%".
func percent(part, whole *big.Rat) string {
	value := exact.Scale(new(big.Rat).Quo(part, whole), 2)
	if part.Cmp(whole) > 0 && value.Cmp(big.NewInt(100)) == 0 {
		return ">100%"
	}
	return grouped(value.String()) + "%"
}

// share returns part as a percentage of whole, clamped to the length of a bar.
func share(part, whole string) chart.Percent {
	if exact.ReadShown(whole).Sign() == 0 {
		return 0
	}
	return chart.Percent(
		min(max(100*chart.Float(new(big.Rat).Quo(exact.ReadShown(part), exact.ReadShown(whole))), 0), 100))
}

// length writes a duration in its two largest units.
func length(ms int64) string {
	units := []struct {
		ms   int64
		name string
	}{{timeline.Day, "d"}, {timeline.Hour, "h"}, {timeline.Minute, "min"}, {timeline.Second, "s"}}
	for i, unit := range units {
		if ms < unit.ms {
			continue
		}
		text := fmt.Sprintf("%d\u00a0%s", ms/unit.ms, unit.name)
		if i+1 < len(units) && ms < 10*unit.ms && ms%unit.ms >= units[i+1].ms {
			text += fmt.Sprintf(" %d\u00a0%s", ms%unit.ms/units[i+1].ms, units[i+1].name)
		}
		return text
	}
	return fmt.Sprintf("%d\u00a0ms", ms)
}

func stamp(at time.Time) string { return at.UTC().Format(time.RFC3339) }

// stretch formats a half-open range. If it is whole days, it shows the last day and not the midnight after it.
func stretch(start, end time.Time, zone *time.Location) string {
	start = start.In(zone)
	end = end.In(zone)
	const date, midnight = "2 Jan 2006", "00:00:00"
	if start.Format(time.TimeOnly) == midnight && end.Format(time.TimeOnly) == midnight && end.After(start) {
		last := end.Add(-time.Second)
		switch {
		case last.Format(date) == start.Format(date):
			return start.Format(date)
		case last.Year() == start.Year():
			return start.Format("2 Jan") + " – " + last.Format(date)
		}
		return start.Format(date) + " – " + last.Format(date)
	}
	clock := "15:04"
	if start.Second() != 0 || end.Second() != 0 {
		clock = time.TimeOnly
	}
	if start.Format(date) == end.Format(date) {
		return start.Format("2 Jan "+clock) + "–" + end.Format(clock)
	}
	return start.Format("2 Jan "+clock) + " – " + end.Format("2 Jan "+clock)
}

func sentence(text string) string {
	if text == "" {
		return ""
	}
	first, size := utf8.DecodeRuneInString(text)
	return string(unicode.ToUpper(first)) + strings.TrimSuffix(text[size:], ".") + "."
}
