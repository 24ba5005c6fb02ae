package submit

import (
	"context"
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Replayed says what became of the rejections that were tried again.
type Replayed struct {
	Accepted int `json:"accepted"`
	// Rejected ones are still refused, and stay in the stream.
	Rejected int `json:"rejected"`
}

// replayBatch is how many replayed records are committed together.
const replayBatch = 1000

// replay is one run of ReplayRejected.
type replay struct {
	Replayed
	bus        *bus.Bus
	submission *Submission
	// added counts the records in the submission, which came from the events at some sequences.
	added     int
	sequences []uint64
	// remainders replace those of the events that also have records which are still refused.
	remainders []bus.Event[Rejection]
}

// ReplayRejected submits again each rejected record that matches a filter and
// that the catalog now accepts, and removes it from the stream.
func (s *Submitter) ReplayRejected(ctx context.Context, filter string) (Replayed, error) {
	r := &replay{bus: s.bus, submission: s.NewSubmission()}
	last, err := s.bus.LastSequence(ctx, bus.Rejected)
	if err != nil {
		return r.Replayed, err
	}
	err = bus.Replay(ctx, s.bus, filter, 0, func(stored bus.Stored[Rejection]) error {
		if stored.Sequence > last {
			return bus.ErrStop
		}
		if stored.Data.Backfill != r.submission.Backfill || r.added >= replayBatch {
			if err := r.commit(ctx); err != nil {
				return err
			}
			r.submission.Backfill = stored.Data.Backfill
		}
		r.add(ctx, stored)
		return nil
	})
	if err == nil {
		err = r.commit(ctx)
	}
	return r.Replayed, err
}

func (r *replay) add(ctx context.Context, stored bus.Stored[Rejection]) {
	all := stored.Data.Each()
	count := len(all)
	refused := slices.DeleteFunc(all, func(rejection Rejection) bool {
		if rejection.Record == nil {
			return false
		}
		record := rejection.Record.Record()
		return Address(&record, rejection.Cloud, rejection.Account) == nil && r.submission.Add(ctx, &record) == nil
	})
	r.Rejected += len(refused)
	if len(refused) == count {
		return
	}
	r.added += count - len(refused)
	r.sequences = append(r.sequences, stored.Sequence)
	if len(refused) == 0 {
		return
	}
	rest := refused[0]
	for _, further := range refused[1:] {
		rest.Append(further)
	}
	r.remainders = append(r.remainders, bus.Event[Rejection]{
		Subject: stored.Subject, Type: rejectedType, ID: rest.EventID(), Time: rest.Time, Data: rest,
	})
}

func (r *replay) commit(ctx context.Context) error {
	if err := r.submission.Commit(ctx); err != nil {
		return fmt.Errorf("store the replayed records: %w", err)
	}
	if err := bus.Publish(ctx, r.bus, r.remainders...); err != nil {
		return fmt.Errorf("keep the records that are still refused: %w", err)
	}
	for _, sequence := range r.sequences {
		if err := r.bus.DeleteMessage(ctx, bus.Rejected, sequence); err != nil {
			return fmt.Errorf("remove a replayed rejection: %w", err)
		}
	}
	r.Accepted += r.added
	r.added = 0
	r.sequences = nil
	r.remainders = nil
	return nil
}
