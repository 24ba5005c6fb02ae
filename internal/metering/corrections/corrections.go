// Package corrections withdraws stored usage, and puts other usage in its place.
package corrections

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// The kinds of correction.
const (
	Void    = "void"
	Amend   = "amend"
	Restate = "restate"
)

// Target says which records a correction withdraws: some ids of one account, or a source's range of time.
type Target struct {
	Account  string   `json:"account,omitempty" maxLength:"1024" doc:"Needed with ids. A restatement covers every account by default."`
	Resource string   `json:"resource,omitempty" maxLength:"1024"`
	IDs      []string `json:"ids,omitempty" maxItems:"1000"`
	// Cloud and Source narrow the records if present, even when empty.
	Cloud  *string   `json:"cloud,omitempty" maxLength:"1024"`
	Source *string   `json:"source,omitempty" maxLength:"1024"`
	From   time.Time `json:"from,omitzero"`
	To     time.Time `json:"to,omitzero"`
}

// Correction is the record of who withdrew which usage, and why. The usage itself stays stored.
type Correction struct {
	ID   string `json:"id"`
	Kind string `json:"kind" enum:"void,amend,restate"`
	Target
	Reason string    `json:"reason"`
	By     string    `json:"by"`
	Time   time.Time `json:"time"`
	// Voided is how many records it withdrew.
	Voided uint64 `json:"voided"`
}

// Service checks corrections, and sends them to the meters.
type Service struct {
	Bus       *bus.Bus
	Store     *store.Store
	Terms     *terms.Registry
	Submitter *submit.Submitter
	Usage     *query.Reader
	Now       func() time.Time
}

func (t Target) filter() store.RecordFilter {
	filter := store.RecordFilter{Account: t.Account, Resource: t.Resource, IDs: t.IDs}
	if !t.From.IsZero() {
		filter.FromMs = t.From.UnixMilli()
	}
	if !t.To.IsZero() {
		filter.ToMs = max(1, t.To.UnixMilli())
	}
	if t.Cloud != nil {
		filter.Where = append(filter.Where, store.Match{Field: "cloud", Value: *t.Cloud})
	}
	if t.Source != nil {
		filter.Where = append(filter.Where, store.Match{Field: "source", Value: *t.Source})
	}
	return filter
}

// Admit fills in a replacement's source, and refuses one that falls outside what was withdrawn.
func (t Target) Admit(record *usage.Record) error {
	if t.Source != nil && record.Source == "" {
		record.Source = *t.Source
	}
	switch at := timeline.Time(record.TimeMs); {
	case t.Account != "" && record.Account != t.Account, t.Resource != "" && record.Resource != t.Resource,
		t.Cloud != nil && record.Cloud != *t.Cloud, t.Source != nil && record.Source != *t.Source:
		return errs.Invalid("its account, resource, cloud or source is not one that is being restated")
	case at.Before(t.From) || !t.To.IsZero() && !at.Before(t.To):
		return errs.Invalid("time %s is outside the range being restated", at.Format(time.RFC3339Nano))
	}
	return nil
}

// Correct withdraws a correction's target, whose ID, Time and Voided it fills in. An amendment's
// one record is replaced, in the same step, by what amend makes of it.
func (s *Service) Correct(ctx context.Context, c Correction, amend func(*usage.Document)) (Correction, error) {
	c.ID = strings.ToLower(rand.Text()[:16])
	c.Time = s.Now().UTC()
	switch {
	case strings.TrimSpace(c.Reason) == "":
		return c, errs.Invalid("a correction needs a reason")
	case c.Kind == Restate && (c.Source == nil || c.From.IsZero() || !c.To.After(c.From)):
		return c, errs.Invalid("a restatement needs a source, and a from before a to")
	case c.Kind != Restate && (c.Account == "" || len(c.IDs) == 0 || slices.Contains(c.IDs, "")):
		return c, errs.Invalid("an account and the records' ids are needed")
	}
	if _, err := s.Usage.WaitAll(ctx); err != nil {
		return c, err
	}
	filter := c.filter()
	accounts, err := s.Store.CountRecords(ctx, filter)
	if err != nil {
		return c, err
	}
	for _, account := range accounts {
		if mark := s.Terms.Current().
			RetentionMark(account.Account); account.FirstMs < mark.ClosedMs &&
			account.LastMs >= mark.StartMs {
			return c, errs.Conflict("the usage of %q before %s is past retention, and final",
				account.Account,
				timeline.Time(mark.ClosedMs).Format(time.RFC3339),
			)
		}
		c.Voided += account.Records
	}
	control := submit.Control{Correction: c.ID}
	if c.Kind != Restate {
		control.Batch, err = s.replacement(ctx, c, amend)
		if err != nil {
			return c, err
		}
	}
	if err := bus.Put(ctx, s.Bus, bus.CorrectionKey.Subject(c.ID), c); err != nil {
		return c, err
	}
	messages := make([]bus.Intake, len(accounts))
	for i, account := range accounts {
		filter.Account, control.Void = account.Account, &filter
		data, err := json.Marshal(control)
		if err != nil {
			return c, err
		}
		messages[i] = bus.Intake{Partition: s.Bus.Partition(account.Account), Kind: bus.Control, Data: data}
	}
	return c, s.Bus.Submit(ctx, messages...)
}

// replacement checks that each id names a record in effect, and returns the batch that amends it, if any.
func (s *Service) replacement(ctx context.Context, c Correction, amend func(*usage.Document)) ([]byte, error) {
	const most = 100_000
	inEffect, err := s.Store.ListRecords(ctx, c.filter(), 0, most)
	if err != nil {
		return nil, err
	}
	inEffect = slices.DeleteFunc(inEffect, func(r store.StoredRecord) bool { return r.VoidedBy != "" })
	for _, id := range c.IDs {
		if !slices.ContainsFunc(inEffect, func(r store.StoredRecord) bool { return r.ID == id }) {
			return nil, errs.NotFound("account %q has no such record with the id %q, or it is already voided",
				c.Account,
				id,
			)
		}
	}
	if c.Kind == Void {
		return nil, nil
	}
	if len(inEffect) > 1 {
		return nil, errs.Conflict("%d records have that id: name the resource, cloud or source of the one to amend",
			len(inEffect),
		)
	}
	amend(&inEffect[0].Document)
	record := inEffect[0].Record()
	submission := s.Submitter.NewSubmission()
	if err := submission.Add(ctx, &record); err != nil {
		return nil, errs.Invalid("%w", err)
	}
	return usage.AppendBatch(nil, &record), nil
}

// Get returns the correction that has an id.
func (s *Service) Get(ctx context.Context, id string) (Correction, error) {
	stored, err := bus.Last[Correction](ctx, s.Bus, bus.CorrectionKey.Subject(id))
	if err == nil && stored.Sequence == 0 {
		err = errs.NotFound("there is no correction %q", id)
	}
	return stored.Data, err
}
