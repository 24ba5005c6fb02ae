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

func printJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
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
		cells[i] = plain(cells[i])
	}
	t.rows = append(t.rows, cells)
}

// print writes the table, or if it has no rows, what to say instead.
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

// plain quotes a user's text if it could move a terminal's cursor.
func plain(text string) string {
	if strings.ContainsFunc(text, unicode.IsControl) {
		return strconv.Quote(text)
	}
	return text
}

// brief shortens a decimal for a table, to three places unless that would hide it.
func brief(decimal string) string {
	value, err := exact.ParseDecimal(decimal)
	if err != nil || new(big.Rat).Abs(value).Cmp(big.NewRat(1, 100)) < 0 {
		return decimal
	}
	return exact.Shown(exact.Round(value, 3))
}

// signed is brief with a + on a margin that is over the limit.
func signed(decimal string) string {
	if decimal == "" || decimal == "0" || decimal[0] == '-' {
		return brief(decimal)
	}
	return "+" + brief(decimal)
}

// moment writes a time without the parts that are zero.
func moment(at time.Time) string {
	switch {
	case at.IsZero():
		return ""
	case at.Second() != 0:
		return at.Format(time.DateTime)
	}
	return at.Format("2006-01-02 15:04")
}

// day is moment that leaves out midnight.
func day(at time.Time) string { return strings.TrimSuffix(moment(at), " 00:00") }

func number[T int | int64 | uint32 | uint64](n T) string { return fmt.Sprint(n) }

// pairs writes a map as NAME=VALUE, in order.
func pairs(values map[string]string) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(values)) {
		parts = append(parts, name+"="+values[name])
	}
	return strings.Join(parts, " ")
}
