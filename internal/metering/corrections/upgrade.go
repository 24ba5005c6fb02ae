package corrections

import (
	"context"
	"fmt"

	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// WithdrawDuplicates puts right what the restatements of format 1 could leave behind: two records in effect
// with one id. It withdraws the earlier of each pair. It does so once for a deployment, and is safe to race.
func (s *Service) WithdrawDuplicates(ctx context.Context) error {
	done, err := bus.Last[bool](ctx, s.Bus, bus.DuplicatesWithdrawnKey.Subject())
	if err != nil || done.Data {
		return err
	}
	err = bus.Replay(ctx, s.Bus, bus.CorrectionKey.Under(), 0, func(stored bus.Stored[Correction]) error {
		c := stored.Data
		if c.State != "" || c.Kind == Void {
			return nil
		}
		return s.Submitter.Instruct(ctx, c.Account,
			submit.Control{Correction: c.ID, Void: new(c.filter()), DuplicatesOnly: true})
	})
	if err != nil {
		return fmt.Errorf("withdraw the duplicates of earlier restatements: %w", err)
	}
	return bus.Put(ctx, s.Bus, bus.DuplicatesWithdrawnKey.Subject(), true)
}
