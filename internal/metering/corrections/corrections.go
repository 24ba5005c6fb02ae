package corrections

import (
	"context"
	"crypto/rand"
	"fmt"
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

// Service checks corrections, and sends them to the meters.
type Service struct {
	Bus       *bus.Bus
	Store     *store.Store
	Terms     *terms.Registry
	Submitter *submit.Submitter
	Usage     *query.Reader
	Now       func() time.Time
}

func subject(id string) string { return bus.CorrectionKey.Subject(id) }

// stagedSubject keeps a restatement apart from the corrections that have happened, until it is committed.
func stagedSubject(id string) string { return bus.StagedCorrectionKey.Subject(id) }

func (s *Service) read(ctx context.Context, id string) (bus.Stored[Correction], error) {
	stored, err := bus.Last[Correction](ctx, s.Bus, subject(id))
	if err == nil && stored.Sequence == 0 {
		stored, err = bus.Last[Correction](ctx, s.Bus, stagedSubject(id))
	}
	if err == nil && stored.Sequence == 0 {
		err = errs.NotFound("there is no correction %q", id)
	}
	return stored, err
}

// Correct withdraws a correction's target, and fills in its ID, Time, State and Voided. An amendment's one
// record is replaced, in the same step, by what amend makes of it. An Atomic restatement is only begun.
func (s *Service) Correct(ctx context.Context, c Correction, amend func(*usage.Document)) (Correction, error) {
	if err := c.check(); err != nil {
		return c, err
	}
	c.ID = strings.ToLower(rand.Text()[:16])
	c.Time = s.Now().UTC()
	if c.Atomic {
		return s.begin(ctx, c)
	}
	err := s.inFlight(ctx, c.ID, func(ctx context.Context) error {
		target, err := s.settledTarget(ctx, c)
		if err != nil {
			return err
		}
		c.Voided, err = s.checkTarget(ctx, c, target)
		if err != nil {
			return err
		}
		control := submit.Control{Correction: c.ID, Void: new(c.filter())}
		if c.Kind != Restate {
			control.Batch, err = s.replacement(ctx, c, target, amend)
			if err != nil {
				return err
			}
		}
		return s.send(ctx, &c, control)
	})
	return c, err
}

// send stores a correction, and puts its one message on the stream.
func (s *Service) send(ctx context.Context, c *Correction, control submit.Control) error {
	c.State = Committing
	if err := bus.Put(ctx, s.Bus, subject(c.ID), c); err != nil {
		return fmt.Errorf("store the correction: %w", err)
	}
	if err := s.Submitter.Instruct(ctx, c.Account, control); err != nil {
		return fmt.Errorf("correction %s happened either wholly or not at all, so make it again: %w", c.ID, err)
	}
	c.State = Applied
	if err := bus.Put(ctx, s.Bus, subject(c.ID), c); err != nil {
		return fmt.Errorf("correction %s is applied, but could not be marked so: %w", c.ID, err)
	}
	return nil
}

// settledTarget picks a correction's target as of a message that every meter has finished, and that follows all the
// usage acknowledged so far. Any later view could hold half of another correction.
func (s *Service) settledTarget(ctx context.Context, c Correction) (store.RecordFilter, error) {
	target := c.filter()
	// The overflow partition's records reach their own in later messages.
	_, err := s.Usage.Wait(ctx, s.Bus.OverflowPartition())
	if err != nil {
		return target, err
	}
	target.Through, err = s.Bus.LastSequence(ctx, bus.Usage)
	if err != nil {
		return target, err
	}
	_, err = s.Usage.WaitAll(ctx)
	return target, err
}

// checkTarget refuses a correction that reaches into time past retention, and returns how many records it withdraws.
func (s *Service) checkTarget(ctx context.Context, c Correction, target store.RecordFilter) (count uint64, err error) {
	current, err := s.Terms.Refresh(ctx)
	if err != nil {
		return 0, err
	}
	if c.Kind == Restate {
		// The range decides, since the records that it would have withdrawn may be deleted.
		startMs := c.startMs()
		for mark := range current.RetentionMarks(c.Account) {
			if startMs < mark.ClosedMs {
				return 0, pastRetention(mark)
			}
		}
	}
	accounts, err := s.Store.CountRecords(ctx, target)
	if err != nil {
		return 0, fmt.Errorf("count the records to withdraw: %w", err)
	}
	for _, account := range accounts {
		if mark := current.RetentionMark(account.Account); account.FirstMs < mark.ClosedMs {
			return 0, pastRetention(mark)
		}
		count += account.Records
	}
	return count, nil
}

func pastRetention(mark terms.RetentionMark) error {
	return errs.Conflict("the usage of %q before %s is past retention, and final",
		mark.Account, timeline.Time(mark.ClosedMs).Format(time.RFC3339))
}

// replacement checks that each id names a record in effect, and returns the batch that amends it, if any.
func (s *Service) replacement(
	ctx context.Context,
	c Correction,
	target store.RecordFilter,
	amend func(*usage.Document),
) ([]byte, error) {
	const most = 100_000
	inEffect, err := s.Store.ListRecords(ctx, target, 0, most)
	if err != nil {
		return nil, fmt.Errorf("find the records: %w", err)
	}
	inEffect = slices.DeleteFunc(inEffect, func(r store.StoredRecord) bool { return r.VoidedBy != "" })
	for _, id := range c.IDs {
		if !slices.ContainsFunc(inEffect, func(r store.StoredRecord) bool { return r.ID == id }) {
			return nil, errs.NotFound("account %q has no such record with the id %q, or it is already voided",
				c.Account, id)
		}
	}
	if c.Kind == Void {
		return nil, nil
	}
	if len(inEffect) > 1 {
		return nil, errs.Conflict("%d records have that id: name the resource, cloud or source of the one to amend",
			len(inEffect))
	}
	amend(&inEffect[0].Document)
	record := inEffect[0].Record()
	if err := s.Submitter.NewSubmission().Add(ctx, &record); err != nil {
		return nil, errs.Invalid("%w", err)
	}
	return usage.AppendBatch(nil, &record), nil
}
