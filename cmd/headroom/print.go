package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/mattn/go-runewidth"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// show prints a request's answer as JSON if --json was given, and otherwise calls asText. If the request failed,
// it only returns err.
func show[T any](r *remote, answer T, err error, asText func()) error {
	if err != nil {
		return err
	}
	if r.json {
		return printJSON(r.out, answer)
	}
	asText()
	return nil
}

// showList is show for a list. As JSON it is an object with the list under key, and as text row adds each item to t.
func showList[T any](r *remote, key string, items []T, err error, t *table, empty string, row func(T)) error {
	return show(r, map[string][]T{key: items}, err, func() {
		for _, item := range items {
			row(item)
		}
		t.print(r.out, empty)
	})
}

func printJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return fmt.Errorf("print the result: %w", err)
	}
	return nil
}

// table lays out rows for people. A heading that starts with > has its column aligned right.
type table struct {
	indent string
	right  []bool
	rows   [][]string
}

func newTable(headings ...string) *table {
	t := &table{right: make([]bool, len(headings))}
	for i := range headings {
		headings[i], t.right[i] = strings.CutPrefix(headings[i], ">")
	}
	t.row(headings...)
	return t
}

func (t *table) row(cells ...string) {
	for i := range cells {
		cells[i] = printable(cells[i])
	}
	t.rows = append(t.rows, cells)
}

// print writes the table, or the text empty if it has no rows.
func (t *table) print(w io.Writer, empty string) {
	if len(t.rows) == 1 {
		if empty != "" {
			fmt.Fprintln(w, t.indent+empty)
		}
		return
	}
	widths := make([]int, len(t.right))
	for _, row := range t.rows {
		for i, cell := range row {
			widths[i] = max(widths[i], runewidth.StringWidth(cell))
		}
	}
	for _, row := range t.rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = runewidth.FillRight(cell, widths[i])
			if t.right[i] {
				cells[i] = runewidth.FillLeft(cell, widths[i])
			}
		}
		fmt.Fprintln(w, strings.TrimRight(t.indent+strings.Join(cells, "  "), " "))
	}
}

// printable quotes text that has control characters, which a terminal would act on.
func printable(text string) string {
	if strings.ContainsFunc(text, unicode.IsControl) {
		return strconv.Quote(text)
	}
	return text
}

// shortDecimal rounds a decimal to three places for a table. Values below 0.01 are left whole.
func shortDecimal(decimal string) string {
	value, err := exact.ParseDecimal(decimal)
	if err != nil || new(big.Rat).Abs(value).Cmp(big.NewRat(1, 100)) < 0 {
		return decimal
	}
	return exact.Shown(exact.Round(value, 3))
}

// signedDecimal is shortDecimal with a + before a positive value, such as a margin over the limit.
func signedDecimal(decimal string) string {
	if decimal == "" || decimal == "0" || decimal[0] == '-' {
		return shortDecimal(decimal)
	}
	return "+" + shortDecimal(decimal)
}

// formatTime leaves out the seconds if they are zero, and returns nothing for the zero time.
func formatTime(at time.Time) string {
	switch {
	case at.IsZero():
		return ""
	case at.Second() != 0:
		return at.Format(time.DateTime)
	}
	return at.Format("2006-01-02 15:04")
}

// formatDate is formatTime that also leaves out a time of midnight.
func formatDate(at time.Time) string { return strings.TrimSuffix(formatTime(at), " 00:00") }

func number[T int | int64 | uint32 | uint64](n T) string { return fmt.Sprint(n) }

// pairs formats a map as NAME=VALUE, sorted by name.
func pairs(values map[string]string) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(values)) {
		parts = append(parts, name+"="+values[name])
	}
	return strings.Join(parts, " ")
}
