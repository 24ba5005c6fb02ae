package corrections

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const (
	// stagedFor is how long after it is begun a restatement can be committed.
	stagedFor = 24 * time.Hour
	// keepStagedFor is how long staged records are kept. It is well over stagedFor, so no commit races their deletion.
	keepStagedFor = 3 * stagedFor
)

// begin stores a restatement that changes nothing until it is committed.
func (s *Service) begin(ctx context.Context, c Correction) (Correction, error) {
	started := time.Now()
	c.State = Staged
	target, err := s.settledTarget(ctx, c)
	if err != nil {
		return c, err
	}
	c.Voided, err = s.checkTarget(ctx, c, target)
	if err != nil {
		return c, err
	}
	// The check has waited for the meters, so they have carried out every commit that needed these.
	if err := s.Store.DropStaged(ctx, started.Add(-keepStagedFor).UnixMilli()); err != nil {
		return c, fmt.Errorf("delete old staged records: %w", err)
	}
	return c, bus.Put(ctx, s.Bus, stagedSubject(c.ID), c)
}

// Upload takes some of a restatement's records.
type Upload struct {
	correction Correction
	// later holds the restatements that were applied after this one. Only one that is not Atomic can have any.
	later []Correction
}

// Upload runs send, which must pass each record through Admit, add it to submission and commit that. send returns
// how many records it stored and how many it refused.
//
// An Atomic restatement's records are staged. Any other has withdrawn the old records already, and the new ones
// count as they come.
func (s *Service) Upload(
	ctx context.Context,
	id string,
	submission *submit.Submission,
	send func(Upload) (stored, refused int, err error),
) error {
	document, err := s.read(ctx, id)
	if err != nil {
		return err
	}
	upload := Upload{correction: document.Data}
	submission.Correction = id
	submission.Stage = upload.correction.Atomic
	if upload.correction.Kind != Restate {
		return errs.Conflict("correction %s is not a restatement", id)
	}
	if upload.correction.Atomic {
		return s.stage(ctx, upload, send)
	}
	return s.inFlight(ctx, id, func(ctx context.Context) error {
		if _, err := s.Terms.Refresh(ctx); err != nil {
			return err
		}
		err := bus.Replay(ctx, s.Bus, bus.CorrectionKey.Under(), document.Sequence,
			func(stored bus.Stored[Correction]) error {
				if stored.Data.Kind == Restate {
					upload.later = append(upload.later, stored.Data)
				}
				return nil
			})
		if err != nil {
			return err
		}
		_, _, err = send(upload)
		return err
	})
}

func (s *Service) stage(ctx context.Context, upload Upload, send func(Upload) (int, int, error)) error {
	if err := upload.correction.checkStaged(); err != nil {
		return err
	}
	stored, refused, err := send(upload)
	if err != nil {
		return err
	}
	_, err = bus.Update(ctx, s.Bus, stagedSubject(upload.correction.ID), func(c *Correction) error {
		c.StagedRecords += uint64(stored)
		c.RefusedRecords += uint64(refused)
		return c.checkStaged()
	})
	return err
}

func (c Correction) checkStaged() error {
	if c.State != Staged {
		return errs.Conflict("correction %s is not staged, so it can't be added to or committed: begin another", c.ID)
	}
	return nil
}

// Admit fills in a record's source, and refuses one that the restatement can't take.
func (u Upload) Admit(record *usage.Record) error {
	if err := u.correction.Admit(record); err != nil {
		return err
	}
	for _, later := range u.later {
		if later.matches(record) && later.covers(record.TimeMs) {
			return errs.Conflict("its time has been restated again since, by correction %s", later.ID)
		}
	}
	return nil
}

// CommitOptions loosen the checks of a commit.
type CommitOptions struct {
	AllowEmpty bool `json:"allow_empty,omitempty" doc:"Commits even if there is no record to withdraw"`
}

// Commit checks a staged restatement as a whole, and then withdraws its target and brings in
// its records in one step. If it is refused, nothing has changed. Repeating it changes nothing.
func (s *Service) Commit(ctx context.Context, id string, options CommitOptions) (Correction, error) {
	document, err := s.read(ctx, id)
	c := document.Data
	if err != nil || c.Atomic && c.State == Applied {
		return c, err
	}
	if err := c.checkStaged(); err != nil {
		return c, err
	}
	switch {
	case s.Now().Sub(c.Time) > stagedFor:
		return c, errs.Conflict("correction %s was begun over a day ago: begin another", id)
	case c.RefusedRecords > 0:
		return c, errs.Conflict("%d records of correction %s were refused, so it would lose usage: begin another",
			c.RefusedRecords, id)
	}
	err = s.inFlight(ctx, id, func(ctx context.Context) error {
		target, err := s.settledTarget(ctx, c)
		if err != nil {
			return err
		}
		through := target.Through
		if len(c.Bills) > 0 {
			target.NextVersion = &store.Staged{Correction: id, Through: through}
		}
		c.Voided, err = s.checkTarget(ctx, c, target)
		if err != nil {
			return err
		}
		if c.Voided == 0 && !options.AllowEmpty {
			return errs.Conflict("source %q has no records to withdraw in that range, so the new ones would only "+
				"add to the usage: check the source and the range, or allow an empty range", *c.Source)
		}
		records, err := s.checkStagedRecords(ctx, c, store.Staged{Correction: id, Through: through})
		if err != nil {
			return err
		}
		c.Time = s.Now().UTC()
		// Of two commits only one gets past this, so the message is sent once at most.
		c.State = Committing
		if _, err := bus.Swap(ctx, s.Bus, stagedSubject(id), c, document.Sequence); err != nil {
			return err
		}
		return s.send(ctx, &c, submit.Control{
			Correction: id, Void: &target, Commit: &submit.Commit{Through: through, Records: records},
		})
	})
	if errors.Is(err, bus.ErrConflict) {
		err = errs.Conflict("correction %s was changed while it was being checked: commit it again", id)
	}
	return c, err
}

// checkStagedRecords returns how many records are staged. It refuses if some are missing, or would replace a final one.
func (s *Service) checkStagedRecords(ctx context.Context, c Correction, staged store.Staged) (uint64, error) {
	records, err := s.Store.CountStaged(ctx, staged)
	if err != nil {
		return 0, fmt.Errorf("count the staged records: %w", err)
	}
	if records < c.StagedRecords {
		return 0, errs.Conflict("only %d of the %d records of correction %s are still staged: begin another",
			records, c.StagedRecords, c.ID)
	}
	extents, err := s.Store.StagedExtents(ctx, staged)
	if err != nil {
		return 0, fmt.Errorf("read the staged records: %w", err)
	}
	for _, extent := range slices.CompactFunc(extents, func(a, b store.Extent) bool { return a.Account == b.Account }) {
		mark := s.Terms.Current().RetentionMark(extent.Account)
		if mark.ClosedMs == 0 {
			continue
		}
		replaces, err := s.Store.ReplacesFinalRecords(ctx, staged, extent.Account, mark.ClosedMs)
		if err != nil {
			return 0, fmt.Errorf("look up the staged ids: %w", err)
		}
		if replaces {
			return 0, fmt.Errorf("a new record has the id of an older one: %w", pastRetention(mark))
		}
	}
	return records, nil
}
