package invoicing

import (
	"context"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Balance is the sums that an account's billing alerts watch, at one moment.
type Balance struct {
	Time time.Time
	// Sequence is the last message of the usage stream that is sure to have counted.
	Sequence uint64
	// Alerts are those in force. Without any, the sums are absent.
	Alerts   []catalog.BillingAlert
	Currency string
	// Spend is what the running cycle has come to, with tax. It leaves out adjustments of other cycles, and is the
	// same whether or not credit pays it or its fee was billed in advance.
	Spend exact.Money
	// Credit is what is left of the valid credits once every draft has drawn on them.
	// It is absent unless an alert needs it, and until the account has a credit in Currency.
	Credit exact.Money
	// ChangesMs is when the passing of time next changes any of this, or timeline.Forever.
	// If Drifts is set, the sums may also change gradually before then.
	ChangesMs int64
	Drifts    bool
}

// Balance works out what an account's billing alerts watch. It changes nothing.
func (s *Session) Balance(ctx context.Context, account string) (Balance, error) {
	state, err := s.open(ctx, account)
	if err != nil {
		return Balance{}, err
	}
	nowMs := state.nowMs()
	currency := state.account.CurrencyAt(nowMs)
	b := Balance{
		Time:      s.now,
		Sequence:  state.view.Through,
		Alerts:    state.account.BillingAlertsAt(nowMs),
		Currency:  currency.Code,
		ChangesMs: nextChangeOfTerms(state.account, nowMs),
	}
	if len(b.Alerts) == 0 {
		return b, nil
	}
	watchesCredit := slices.ContainsFunc(b.Alerts, func(a catalog.BillingAlert) bool { return a.CreditBelow != nil })
	drafts, err := state.draftsToWatch(ctx, watchesCredit)
	if err != nil {
		return b, err
	}
	if watchesCredit {
		b.Credit, err = state.creditLeft(ctx, currency, drafts)
		if err != nil {
			return b, err
		}
	}
	b.Spend = exact.ZeroMoney(currency.Places)
	for _, p := range drafts {
		if p.Kind != ledger.Cycle || !p.Span().Contains(nowMs) {
			continue
		}
		running := p.own
		usageMs, err := rating.NextUsageMs(running.terms, running.cycle, running.source, nowMs)
		if err != nil {
			return b, err
		}
		b.Spend = running.Total
		b.ChangesMs = min(b.ChangesMs, running.cycle.End, usageMs)
		b.Drifts = rating.Drifts(running.terms, running.cycle, running.Invoice)
	}
	return b, nil
}

// draftsToWatch draws up the running cycle alone, or with credit, every draft and what each draws.
func (state *accountState) draftsToWatch(ctx context.Context, withCredit bool) ([]*prepared, error) {
	cycles := state.draftCycles()
	if withCredit {
		return state.drafts(ctx, cycles)
	}
	waiting := pending{postings: state.postings}
	for _, cycle := range cycles {
		if cycle.End <= state.knownMs {
			continue // history carries no postings
		}
		carried := waiting.take(state.account.CurrencyAt(cycle.Start).Code, cycle.End)
		if cycle.Contains(state.nowMs()) {
			p, err := state.composeCycle(ctx, cycle, carried)
			return []*prepared{p}, err
		}
	}
	return nil, nil
}

func (state *accountState) creditLeft(
	ctx context.Context,
	currency catalog.Currency,
	drafts []*prepared,
) (exact.Money, error) {
	credits, err := state.creditsUnder(ctx, state.edition(), currency.Code)
	begun := func(c catalog.Credit) bool { return c.Valid.Start <= state.nowMs() }
	if err != nil || !slices.ContainsFunc(credits, begun) {
		return exact.Money{}, err
	}
	left := new(big.Rat)
	for _, c := range credits {
		if !c.Valid.Contains(state.nowMs()) {
			continue
		}
		left.Add(left, c.Amount)
		left.Sub(left, state.book.Spent(c.Name, currency.Code))
		for _, p := range drafts {
			for _, draw := range p.Prepaid {
				if p.Currency == currency.Code && draw.Credit == c.Name {
					left.Sub(left, draw.Amount.Rat())
				}
			}
		}
	}
	return exact.NewMoney(left, currency.Places), nil
}

// nextChangeOfTerms returns the first later moment at which a subscription, pause, plan or credit starts or ends.
func nextChangeOfTerms(account *catalog.Account, nowMs int64) int64 {
	if nowMs >= account.Subscription.End {
		return timeline.Forever
	}
	spans := append([]timeline.Span{account.Subscription}, account.Pauses...)
	for _, phase := range account.Phases {
		spans = append(spans, phase.Span)
	}
	for _, c := range account.Credits {
		spans = append(spans, c.Valid)
	}
	nextMs := timeline.Forever
	for _, span := range spans {
		for _, atMs := range []int64{span.Start, span.End} {
			if atMs > nowMs {
				nextMs = min(nextMs, atMs)
			}
		}
	}
	return nextMs
}
