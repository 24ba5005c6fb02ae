// Package corrections withdraws stored usage, and puts other usage in its place.
//
// A correction is one message in the usage stream, so it happens wholly or not at all, and of two the later
// is the one in effect. Replacements that don't fit in that message are staged first, where they count for
// nothing, and are checked together before the message that commits them is sent.
package corrections

import (
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// The kinds of correction.
const (
	Void    = "void"
	Amend   = "amend"
	Restate = "restate"
)

// State is how far a correction has come.
type State string

// The states of a correction.
const (
	// Staged is a restatement that takes records, and has changed nothing yet.
	Staged State = "staged"
	// Committing is one whose message is being sent. If it stays so, the server stopped just then.
	Committing State = "committing"
	// Applied is one whose message is in the usage stream.
	Applied State = "applied"
)

// Target says which records a correction withdraws: some ids of one account, or in a range of time, those of a
// source or of some clouds' bills.
type Target struct {
	Account  string   `json:"account,omitempty" maxLength:"1024" doc:"Needed with ids. A restatement covers every account by default."`
	Resource string   `json:"resource,omitempty" maxLength:"1024"`
	IDs      []string `json:"ids,omitempty" maxItems:"1000"`
	// Cloud and Source narrow the records if present, even when empty.
	Cloud  *string           `json:"cloud,omitempty" maxLength:"1024"`
	Source *string           `json:"source,omitempty" maxLength:"1024"`
	From   time.Time         `json:"from,omitzero"`
	To     time.Time         `json:"to,omitzero"`
	Bills  []store.CloudBill `json:"bills,omitempty" maxItems:"1000" doc:"Restates these bills' records, whatever their source"`
	Files  []string          `json:"files,omitempty" maxItems:"10000" doc:"With bills, the digests of files that hold their records without naming the cloud or billing account"`
}

// Correction is the record of who withdrew which usage, and why. The usage itself stays stored.
type Correction struct {
	ID   string `json:"id"`
	Kind string `json:"kind" enum:"void,amend,restate"`
	Target
	Reason string `json:"reason"`
	By     string `json:"by"`
	// Time is when it was applied, or if it is staged, begun.
	Time time.Time `json:"time"`
	// Voided is how many records it withdrew, or if it is staged, would have when it was begun.
	Voided uint64 `json:"voided"`
	// State is absent on a correction that was stored in format 1, all of which are applied.
	State State `json:"state,omitempty" enum:"staged,committing,applied"`
	// StagedRecords and RefusedRecords count what has been sent to a restatement while it was staged.
	StagedRecords  uint64 `json:"staged_records,omitempty"`
	RefusedRecords uint64 `json:"refused_records,omitempty"`
	// Atomic is set on a restatement that was begun as staged, and so takes no records once it is applied.
	Atomic bool `json:"atomic,omitempty"`
}

func (c Correction) check() error {
	switch {
	case strings.TrimSpace(c.Reason) == "":
		return errs.Invalid("a correction needs a reason")
	case c.Kind == Restate && (c.Source == nil || c.From.IsZero() || !c.To.After(c.From)):
		return errs.Invalid("a restatement needs a source, and a from before a to")
	case c.Kind != Restate && (c.Account == "" || len(c.IDs) == 0 || slices.Contains(c.IDs, "")):
		return errs.Invalid("an account and the records' ids are needed")
	case len(c.Bills) > 0 && (c.Kind != Restate || !c.Atomic || *c.Source != ""), len(c.Files) > 0 && len(c.Bills) == 0:
		return errs.Invalid("bills need an atomic restatement with an empty source, and files need bills")
	case c.Kind != Restate && c.Atomic:
		return errs.Invalid("only a restatement can be staged")
	}
	return nil
}

func (t Target) filter() store.RecordFilter {
	filter := store.RecordFilter{Account: t.Account, Resource: t.Resource, IDs: t.IDs, Bills: t.Bills, Files: t.Files}
	if !t.From.IsZero() {
		filter.FromMs = t.From.UnixMilli()
	}
	if !t.To.IsZero() {
		filter.ToMs = max(1, t.To.UnixMilli())
	}
	if t.Cloud != nil {
		filter.Where = append(filter.Where, store.Match{Field: "cloud", Value: *t.Cloud})
	}
	if t.Source != nil && len(t.Bills) == 0 {
		filter.Where = append(filter.Where, store.Match{Field: "source", Value: *t.Source})
	}
	return filter
}

// Admit fills in a replacement's source, and refuses one that falls outside what is withdrawn.
func (t Target) Admit(record *usage.Record) error {
	if t.Source != nil && record.Source == "" {
		record.Source = *t.Source
	}
	if !t.matches(record) {
		return errs.Invalid("its account, resource, cloud, source or bill is not one that is being restated")
	}
	if !t.covers(record.TimeMs) {
		return errs.Invalid("time %s is outside the range being restated",
			timeline.Time(record.TimeMs).Format(time.RFC3339Nano))
	}
	return nil
}

// startMs is where the time begins that a restatement replaces whole. Outside its month a bill has only stray rows.
func (t Target) startMs() int64 {
	if len(t.Bills) == 0 {
		return t.From.UnixMilli()
	}
	startMs := timeline.Forever
	for _, bill := range t.Bills {
		month, err := time.Parse("2006-01", bill.BillingPeriod)
		if err != nil {
			month = t.From
		}
		startMs = min(startMs, month.UnixMilli())
	}
	return startMs
}

func (t Target) matches(record *usage.Record) bool {
	ofOrigin := t.Source == nil || record.Source == *t.Source
	if len(t.Bills) > 0 {
		ofOrigin = slices.Contains(t.Bills, store.BillOf(record))
	}
	return ofOrigin &&
		(t.Account == "" || record.Account == t.Account) &&
		(t.Resource == "" || record.Resource == t.Resource) &&
		(t.Cloud == nil || record.Cloud == *t.Cloud)
}

func (t Target) covers(atMs int64) bool {
	at := timeline.Time(atMs)
	return !at.Before(t.From) && (t.To.IsZero() || at.Before(t.To))
}
