// Package warning finds usage that is valid, but is probably not billed as its sender meant.
//
// An Inspector sees records in any order, from files or from the store, and changes none. Its memory is bounded:
// where there are too many records to remember, it remembers those that a hash picks, and scales its counts.
package warning

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// The kinds of warning.
const (
	RepeatedID      = "repeated_id"
	RepeatedRows    = "repeated_rows"
	CutShort        = "cut_short"
	Replaced        = "replaced"
	Gaps            = "gaps"
	Silent          = "silent"
	UnmatchedWhere  = "unmatched_where"
	LookalikeNames  = "lookalike_names"
	AddsToExport    = "adds_to_export"
	SmallerExport   = "smaller_export"
	MissingAccounts = "missing_accounts"
)

// Warning is one kind of doubt about one resource.
type Warning struct {
	Kind     string `json:"kind" doc:"A name for programs, such as repeated_id. Later releases may add more."`
	Resource string `json:"resource,omitempty"`
	// Problem says what Count counts.
	Problem   string `json:"problem"`
	Count     uint64 `json:"count"`
	Estimated bool   `json:"estimated,omitempty" doc:"The count is scaled up from a sample"`
	Example   string `json:"example"`
	Advice    string `json:"advice"`
}

// ForRepeatedIDs starts the warning of records that were dropped, but were no retries.
func ForRepeatedIDs(resource, example string) Warning {
	return Warning{
		Kind:     RepeatedID,
		Resource: resource,
		Problem:  "records that don't count, because an earlier one has their id and another quantity",
		Example:  example,
		Advice: "give each record an id of its own; a file needs none. To change a stored record, " +
			"use headroom records amend or restate",
	}
}

// ForRepeatedRows starts the warning of rows that two files both have.
func ForRepeatedRows(resource, example string) Warning {
	return Warning{
		Kind:     RepeatedRows,
		Resource: resource,
		Problem:  "rows that another file already had, and that count again",
		Example:  example,
		Advice: "use only the latest file. A cloud's export takes send --replace; a file that grows needs an id " +
			"column; headroom records restate replaces what is stored",
	}
}

// Merge adds to some warnings those of another source that are about something else, and sorts them.
func Merge(warnings, more []Warning) []Warning {
	merged := append([]Warning{}, warnings...)
	for _, w := range more {
		if !slices.ContainsFunc(warnings, func(known Warning) bool { return compare(known, w) == 0 }) {
			merged = append(merged, w)
		}
	}
	slices.SortStableFunc(merged, compare)
	return merged
}

func compare(a, b Warning) int {
	return cmp.Or(strings.Compare(a.Resource, b.Resource), strings.Compare(a.Kind, b.Kind))
}

// Place is where a record came from.
type Place struct {
	// Input numbers the file, or for a stored record the message.
	Input uint64
	Line  int
}

// tally counts findings by kind and resource, and keeps the first of each as the example.
type tally map[tallyKey]*Warning

type tallyKey struct{ kind, resource string }

// add counts findings, each of which stands for weight. It calls first only if there has been none like them.
func (t tally) add(kind, resource string, count, weight uint64, first func() Warning) {
	w := t[tallyKey{kind, resource}]
	if w == nil {
		w = new(first())
		w.Kind = kind
		w.Resource = strings.Clone(resource)
		t[tallyKey{kind, w.Resource}] = w
	}
	w.Count += count * weight
	w.Estimated = w.Estimated || weight > 1
}

// DescribeSeries names a record's account, and whichever of its cloud, user and instance it has.
func DescribeSeries(r *usage.Record) string {
	text := fmt.Sprintf("account %q", r.Account)
	for _, name := range []string{"cloud", "user", "instance"} {
		if value := r.Field(name); value != "" {
			text += fmt.Sprintf(", %s %q", name, value)
		}
	}
	return text
}

// Describe tells a record from the others.
func Describe(r *usage.Record) string {
	return fmt.Sprintf("%s at %s (%s)", r.Quantity, showTime(r.TimeMs), DescribeSeries(r))
}

func showTime(atMs int64) string { return timeline.Time(atMs).Format(time.RFC3339Nano) }
