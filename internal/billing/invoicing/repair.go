package invoicing

import (
	"context"
	"fmt"
	"strings"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// FinishRepair lets billing go on after a repair, and returns the audit that it went by.
// Unless forced, it refuses while an invoice would be reduced, which is what missing usage looks like.
func (svc *Service) FinishRepair(ctx context.Context, force bool) (Audit, error) {
	repair, err := bus.Last[consistency.Repair](ctx, svc.Bus, bus.RepairKey.Subject())
	if err != nil {
		return Audit{}, err
	}
	if repair.Sequence == 0 {
		return Audit{}, errs.Conflict("there is no repair to finish")
	}
	parked, err := svc.Bus.HasParked(ctx)
	if err != nil {
		return Audit{}, err
	}
	if parked {
		return Audit{}, fmt.Errorf("%w with the usage that the repair rescued: try again", ErrMeterBehind)
	}
	audit, err := svc.NewSession(ctx).Audit(ctx, "")
	if err != nil {
		return audit, err
	}
	var short []string
	for _, finding := range audit.Findings {
		switch {
		case finding.Verdict == Failed:
			short = append(short, fmt.Sprintf("%s can't be rated: %s", finding.Account, finding.Cause))
		case finding.Rated.Cmp(finding.Billed) < 0:
			short = append(short, fmt.Sprintf("%s/%d was billed %s, and its records come to %s",
				finding.Account, finding.Invoice, finding.Billed, finding.Rated))
		}
	}
	if len(short) > 0 && !force {
		const shown = 5
		return audit, errs.Conflict("usage may still be missing (%s; %d in all): send it again, or finish with "+
			"--force "+
			"to have the differences refunded", strings.Join(short[:min(len(short), shown)], "; "), len(short))
	}
	if err := svc.Bus.Delete(ctx, bus.RepairKey.Subject()); err != nil {
		return audit, err
	}
	svc.Witness(ctx)
	return audit, nil
}

// Witness has the other stores note the ledger's latest events, so that losing those can't go unnoticed.
// If it fails, they are noted within seconds all the same.
func (svc *Service) Witness(ctx context.Context) {
	if err := svc.Guard.Witness(ctx); err != nil && ctx.Err() == nil {
		svc.Log.Warn("could not note how far the invoices have come", "error", err)
	}
}
