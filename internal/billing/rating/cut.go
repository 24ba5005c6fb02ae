package rating

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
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
// subscribed time, and less again if another invoice bills a part of the period.
func (sc *scopedCharge) share(s slot) *big.Rat {
	p := sc.part
	if !p.measuresWhole(sc.charge) {
		return one()
	}
	account := p.terms.Account
	share := subscribedShare(account, sc.planSpan, s.Span)
	if s.Start != p.cycle.Start && s.End != p.span.End {
		return share
	}
	return share.Mul(share, p.invoiceShare(sc.charge.Period, s.Start))
}

// invoiceShare returns how much of its first or last period, given by a moment in it, belongs to the invoice.
func (p *part) invoiceShare(period calendar.Period, atMs int64) *big.Rat {
	account := p.terms.Account
	series, holds := account.Series(atMs)
	uncut := periodAround(period, series, p.cycle.Whole, atMs)
	invoiced := uncut.Clip(p.cycle.Span)
	subscribed := uncut.Clip(holds)
	if account.SubscribedIn(invoiced).Length() != account.SubscribedIn(subscribed).Length() {
		// The invoice is for the remainder of a cycle. A period that this cuts is prorated by local days, as the fee
		// is.
		days := account.UnpausedDays(invoiced)
		return days.Quo(days, account.Clock.CountDays(uncut))
	}
	if uncut.Start == holds.Start {
		// A change of plan began this cycle. If it cut the one before, the period may have begun in that.
		before := account.Around(holds.Start - 1).Whole
		if before.End > holds.Start {
			uncut = periodAround(period, series, timeline.Span{Start: before.Start, End: p.cycle.Whole.End}, atMs)
		}
	}
	return subscribedShare(account, holds, uncut)
}

// periodAround returns the part inside bounds of the period that holds a moment.
func periodAround(period calendar.Period, series calendar.Cycles, bounds timeline.Span, atMs int64) timeline.Span {
	// No clock change makes a period twice as long as it usually is.
	reachMs := 2*period.NominalMs(calendar.Yearly) + timeline.Hour
	for span := range period.Cut(series, bounds.Clip(timeline.Span{Start: atMs - reachMs, End: atMs + reachMs})) {
		if span.Contains(atMs) {
			return span
		}
	}
	return bounds
}

// subscribedShare returns the fraction of a period's subscribed time that lies in part.
func subscribedShare(account *catalog.Account, part, period timeline.Span) *big.Rat {
	if part.Clip(period) == period {
		return one()
	}
	subscribed := account.SubscribedIn(period)
	return big.NewRat(subscribed.Clip(part).Length(), max(1, subscribed.Length()))
}

// firstMs returns the step at which a period's cost is dated for rules: its first kept one under the charge's plan.
func (sc *scopedCharge) firstMs(s slot) int64 {
	for _, span := range s.kept {
		if own := span.Clip(sc.planSpan); !own.Empty() {
			return own.Start
		}
	}
	return sc.part.terms.Account.Trim(s.Clip(sc.planSpan)).Start
}
