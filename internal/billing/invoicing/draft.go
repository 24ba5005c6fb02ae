package invoicing

import (
	"context"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// Statement is an invoice as it is shown, which for a draft says what is still to come.
type Statement struct {
	ledger.Invoice
	// ClosesAt is when a draft will be issued. It is absent on history, which waits to be closed by hand.
	ClosesAt time.Time `json:"closes_at,omitzero"`
	// Forecast is what a running cycle's draft will come to if usage goes on as it has.
	Forecast *Forecast `json:"forecast,omitempty"`
	// Error is why a draft could not be rated.
	Error string `json:"error,omitempty"`
}

// Forecast is a whole cycle's lines, with the draft's adjustments.
type Forecast struct {
	Total exact.Money   `json:"total"`
	Lines []ledger.Line `json:"lines"`
}

// draftPlan is a draft that has not been rated yet.
type draftPlan struct {
	// cycle is empty for a supplement.
	cycle    calendar.Cycle
	currency string
	carried  pending
}

// draftPlans lays out an account's drafts: its uninvoiced cycles that have begun,
// and a supplement for whatever no coming cycle will carry.
func (state *accountState) draftPlans(ctx context.Context) (draftPlans []draftPlan, err error) {
	beginsMs, err := state.beginsMs(ctx)
	if err != nil {
		return nil, err
	}
	found, err := state.review(ctx, false)
	if err != nil {
		return nil, err
	}
	waiting := pending{found.adjustments, state.postings}
	own := state.account.Currency.Code
	for cycle := range Uninvoiced(state.account.Cycles, state.book.Covered(0), beginsMs) {
		if cycle.Start > state.nowMs() {
			break
		}
		p := draftPlan{cycle: cycle, currency: own}
		if cycle.End > state.knownMs {
			p.carried = waiting.take(own, cycle.End)
		}
		draftPlans = append(draftPlans, p)
	}
	for _, code := range waiting.currencies() {
		if code != own || state.ended() {
			draftPlans = append(draftPlans, draftPlan{currency: code, carried: waiting.take(code, timeline.Forever)})
		}
	}
	return draftPlans, nil
}

func (state *accountState) compose(ctx context.Context, p draftPlan) (*prepared, error) {
	if p.cycle.Empty() {
		return state.composeSupplement(p.currency, p.carried)
	}
	return state.composeCycle(ctx, p.cycle, p.carried)
}

func (state *accountState) statement(p *prepared) Statement {
	s := Statement{Invoice: p.Invoice}
	if endMs := p.Span().End; p.Kind == ledger.Cycle && endMs > state.knownMs {
		s.ClosesAt = timeline.Time(endMs + state.terms.Catalog.GraceMs)
	}
	return s
}

// draft draws up the draft that a reference names: "draft" for the running cycle's, or else
// the last, and after an @, a local time in its cycle or a supplement's currency.
func (state *accountState) draft(ctx context.Context, reference string) (*prepared, error) {
	word, detail, _ := strings.Cut(reference, "@")
	if word != "draft" {
		return nil, errs.Invalid("%.100q is not an invoice's number, draft, or a draft such as draft@2026-03-01",
			reference,
		)
	}
	plans, err := state.draftPlans(ctx)
	if err != nil {
		return nil, err
	}
	atMs := state.nowMs()
	if local, err := calendar.ParseLocal(detail); err == nil {
		atMs = state.account.Clock.At(local)
	} else if detail != "" {
		atMs = -timeline.Forever
	}
	i := slices.IndexFunc(
		plans,
		func(p draftPlan) bool { return p.cycle.Contains(atMs) || p.cycle.Empty() && p.currency == detail },
	)
	if i < 0 && detail == "" {
		i = len(plans) - 1
	}
	if i < 0 {
		return nil, errs.NotFound("account %q has no %s: its subscription doesn't cover that time, or it is invoiced",
			state.book.Account,
			reference,
		)
	}
	return state.compose(ctx, plans[i])
}

// Show returns an invoice by its reference, which is a number or a draft's name. An issued one needs no meter.
func (s *Session) Show(ctx context.Context, account, reference string) (Statement, error) {
	if number, err := strconv.Atoi(reference); err == nil {
		book, err := ledger.Load(ctx, s.service.Bus, account)
		if err != nil {
			return Statement{}, err
		}
		invoice, err := numbered(book, number)
		if err != nil {
			return Statement{}, err
		}
		return Statement{Invoice: *invoice}, nil
	}
	state, err := s.open(ctx, account)
	if err != nil {
		return Statement{}, err
	}
	p, err := state.draft(ctx, reference)
	if err != nil {
		return Statement{}, err
	}
	statement := state.statement(p)
	if p.own != nil && p.own.options.ThroughMs != 0 {
		statement.Forecast, err = p.forecast()
	}
	return statement, err
}

func (p *prepared) forecast() (*Forecast, error) {
	whole, err := rating.Forecast(p.own.terms, p.own.cycle, p.own.source, p.own.options)
	lines := []ledger.Line{}
	for _, line := range whole.Lines {
		lines = append(lines, ledger.Line{Line: line})
	}
	lines = append(lines, p.Lines[len(p.own.Lines):]...)
	return &Forecast{Total: exact.NewMoney(ledger.Total(lines), p.Places()), Lines: lines}, err
}

// List returns some accounts' documents, each account's in order and then its drafts. A status narrows them.
func (s *Session) List(ctx context.Context, accounts []string, status ledger.Status) ([][]Statement, error) {
	return eachAccount(ctx, accounts, func(ctx context.Context, account string) (list []Statement, err error) {
		if status != ledger.Draft {
			book, err := ledger.Load(ctx, s.service.Bus, account)
			if err != nil {
				return nil, err
			}
			for _, invoice := range book.Invoices {
				if status == "" || invoice.Status == status {
					list = append(list, Statement{Invoice: *invoice})
				}
			}
		}
		if status != "" && status != ledger.Draft {
			return list, nil
		}
		drafts, err := s.drafts(ctx, account)
		own, err := splitAccountError(ctx, err)
		if own != "" {
			drafts = append(
				drafts,
				Statement{
					Error: own,
					Invoice: ledger.Invoice{
						Account: account,
						Kind:    ledger.Cycle,
						Status:  ledger.Draft,
						Lines:   []ledger.Line{},
					},
				},
			)
		}
		return append(list, drafts...), err
	})
}

func (s *Session) drafts(ctx context.Context, account string) (drafts []Statement, err error) {
	state, err := s.open(ctx, account)
	if err != nil {
		return nil, err
	}
	plans, err := state.draftPlans(ctx)
	if err != nil {
		return nil, err
	}
	for _, plan := range plans {
		p, err := state.compose(ctx, plan)
		if err != nil {
			return drafts, err
		}
		drafts = append(drafts, state.statement(p))
	}
	return drafts, nil
}

// Credit is where a prepaid credit stands after the invoices issued so far.
type Credit struct {
	Name     string      `json:"name"`
	Currency string      `json:"currency"`
	Amount   exact.Money `json:"amount"`
	Spent    exact.Money `json:"spent"`
	Left     exact.Money `json:"left"`
	From     time.Time   `json:"from"`
	Expires  time.Time   `json:"expires,omitzero"`
	// Expired credit still pays for the time in which it was valid, and for nothing later.
	Expired bool `json:"expired"`
}

// Credits lists an account's prepaid credits.
func (svc *Service) Credits(ctx context.Context, name string) ([]Credit, error) {
	book, err := ledger.Load(ctx, svc.Bus, name)
	if err != nil {
		return nil, err
	}
	account := svc.Terms.Current().Of(name).Account
	credits := []Credit{}
	wallet := book.Wallet(account.Credits, account.Currency)
	money := func(amount *big.Rat) exact.Money { return exact.NewMoney(amount, account.Currency.Places) }
	for _, c := range account.Credits {
		credit := Credit{
			Name:     c.Name,
			Currency: account.Currency.Code,
			Amount:   money(c.Amount),
			Spent:    money(wallet.Spent(c.Name)),
			Left:     money(wallet.Left(c)),
			From:     timeline.Time(c.Valid.Start),
			Expired:  svc.Now().UnixMilli() >= c.Valid.End,
		}
		if c.Valid.End < timeline.Forever {
			credit.Expires = timeline.Time(c.Valid.End)
		}
		credits = append(credits, credit)
	}
	return credits, nil
}
