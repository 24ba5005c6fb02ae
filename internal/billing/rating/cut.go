package rating

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// A peak, a percentile or a count of distinct values doesn't add up over time, as a total does. Priced in full on each
// side of a cut, one period would be billed twice. This file holds what such a charge does where a period is cut.

// measuresWhole reports whether a charge is measured over whole periods, whichever plans they fall under.
func (p *part) measuresWhole(charge *catalog.Charge) bool {
	return charge.Measure != catalog.Sum && !p.wholeCutPeriods
}

// throughout returns the part as it would be if its plan had held for the whole cycle.
func (p *part) throughout() *part {
	if !p.divided {
		return p
	}
	whole := *p
	whole.phase.Span = calendar.AllTime
	account := *p.terms.Account
	account.Phases = []catalog.Phase{whole.phase}
	whole.terms.Account = &account
	return &whole
}

// share returns the fraction of a period's measure that the charge bills. That is its plan's share of the period's
// time, and less again if an earlier invoice has billed a part of the period.
func (sc *scopedCharge) share(s slot) *big.Rat {
	p := sc.part
	if !p.measuresWhole(sc.charge) {
		return one()
	}
	share := big.NewRat(s.Clip(sc.planSpan).Length(), s.Length())
	account := p.terms.Account
	invoiced := p.cycle.Span
	if s.Start != invoiced.Start && s.End != p.span.End {
		return share
	}
	subscribed := p.cycle.Whole.Clip(account.Subscription)
	if invoiced == subscribed {
		return share
	}
	// The invoice is for the remainder of a cycle. A period that this cuts is prorated by local days, as the fee is.
	for period := range sc.charge.Period.Cut(account.Cycles, p.cycle.Whole) {
		if period.Contains(s.Start) && period.Clip(invoiced) != period.Clip(subscribed) {
			share.Mul(share, account.Clock.CountDays(period.Clip(invoiced)))
			return share.Quo(share, account.Clock.CountDays(period))
		}
	}
	return share
}

// firstMs returns the step at which a period's cost is dated for rules: its first kept one under the charge's plan.
func (sc *scopedCharge) firstMs(s slot) int64 {
	for _, span := range s.kept {
		if own := span.Clip(sc.planSpan); !own.Empty() {
			return own.Start
		}
	}
	return max(s.Start, sc.planSpan.Start)
}
