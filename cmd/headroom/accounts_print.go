package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/pkg/api"
)

// entryLine is one of an entry's keys, or one item of a list under it.
type entryLine struct{ key, value string }

// entryLines goes by the entry's JSON, so that it shows keys that are newer than this program too.
func entryLines(entry api.AccountEntry) (lines []entryLine) {
	var members map[string]json.RawMessage
	data, _ := json.Marshal(entry)     // it came from JSON
	_ = json.Unmarshal(data, &members) // and is an object
	keys := slices.Sorted(maps.Keys(members))
	last := []string{"timezone", "end", "start", "plan"}
	slices.SortStableFunc(keys,
		func(a, b string) int { return cmp.Compare(slices.Index(last, b), slices.Index(last, a)) })
	for _, key := range keys {
		var items []json.RawMessage
		if json.Unmarshal(members[key], &items) != nil {
			items = []json.RawMessage{members[key]}
		}
		for _, item := range items {
			lines = append(lines, entryLine{key, strings.Join(flatten("", item), " ")})
		}
	}
	return lines
}

// flatten writes each scalar within a value as PATH=TEXT.
func flatten(path string, value json.RawMessage) (pairs []string) {
	var members map[string]json.RawMessage
	var items []json.RawMessage
	text := string(value)
	switch {
	case json.Unmarshal(value, &members) == nil:
		for _, key := range slices.Sorted(maps.Keys(members)) {
			pairs = append(pairs, flatten(path+"."+key, members[key])...)
		}
		return pairs
	case json.Unmarshal(value, &items) == nil:
		for i, item := range items {
			pairs = append(pairs, flatten(path+"."+number(i+1), item)...)
		}
		return pairs
	case json.Unmarshal(value, &text) == nil && path != "" && strings.Contains(text, " "):
		text = strconv.Quote(text)
	}
	if path == "" {
		return []string{text}
	}
	return []string{path[1:] + "=" + text}
}

func printAccount(w io.Writer, name string, account api.Account) {
	switch {
	case account.Preview != nil:
		fmt.Fprintf(w, "Nothing was changed. %s would be at revision %d.\n\n", printable(name), account.Revision)
	case account.Revision == 0:
		fmt.Fprintf(w, "%s is held by the catalog file.\n\n", printable(name))
	default:
		fmt.Fprintf(w, "%s is at revision %d.\n\n", printable(name), account.Revision)
	}
	t := &table{indent: "  ", right: []bool{false, false}}
	for _, line := range entryLines(account.Entry) {
		t.row(line.key, line.value)
	}
	t.print(w, "")
	effects := account.Warnings
	if account.Preview != nil {
		printDrafts(w, *account.Preview)
		effects = account.Preview.Effects
	}
	if len(effects) > 0 {
		fmt.Fprintln(w)
		printEffects(w, effects)
	}
}

// printDrafts compares the running draft before and after a change, and shows the lines that it would have.
func printDrafts(w io.Writer, preview api.AccountPreview) {
	t := newTable("DRAFT", "FROM", "TO", ">SO FAR", ">DUE", ">FORECAST", "")
	row := func(label string, draft *api.Statement) {
		if draft == nil {
			t.row(label, "none")
			return
		}
		forecast := cmp.Or(draft.Forecast, &api.Forecast{Total: draft.Total})
		t.row(label, formatDate(draft.Start.In(draft.Zone())), formatDate(draft.End.In(draft.Zone())), draft.Total,
			draft.Due, forecast.Total, draft.Currency)
	}
	row("Before", preview.Before)
	row("After", preview.After)
	fmt.Fprintln(w)
	t.print(w, "")
	if preview.After != nil {
		fmt.Fprintln(w)
		printStatement(w, *preview.After)
	}
}
