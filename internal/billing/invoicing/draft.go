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
	"github.com/headroom-metering/headroom/internal/platform/backend"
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
	Total string        `json:"total"`
	Lines []ledger.Line `json:"lines"`
}

// plan is a draft that has not been rated yet.
type plan struct {
	// cycle is empty for a supplement.
	cycle    calendar.Cycle
	currency string
	carried  extras
}

// plans lays out an account's drafts: its uninvoiced cycles that have begun,
// and a supplement for whatever no coming cycle will carry.
func (f *file) plans(ctx context.Context) (plans []plan, err error) {
	beginsMs, err := f.beginsMs(ctx)
	if err != nil {
		return nil, err
	}
	found, err := f.review(ctx, false)
	if err != nil {
		return nil, err
	}
	waiting := extras{found.adjustments, f.postings}
	own := f.account.Currency.Code
	for cycle := range Uninvoiced(f.account.Cycles, f.book.Covered(0), beginsMs) {
		if cycle.Start > f.nowMs() {
			break
		}
		p := plan{cycle: cycle, currency: own}
		if cycle.End > f.knownMs {
			p.carried = waiting.take(own, cycle.End)
		}
		plans = append(plans, p)
	}
	for _, code := range waiting.currencies() {
		if code != own || f.ended() {
			plans = append(plans, plan{currency: code, carried: waiting.take(code, timeline.Forever)})
		}
	}
	return plans, nil
}

func (f *file) compose(ctx context.Context, p plan) (*paper, error) {
	if p.cycle.Empty() {
		return f.composeSupplement(p.currency, p.carried)
	}
	return f.composeCycle(ctx, p.cycle, p.carried)
}

func (f *file) statement(p *paper) Statement {
	s := Statement{Invoice: p.Invoice}
	if endMs := p.Span().End; p.Kind == ledger.Cycle && endMs > f.knownMs {
		s.ClosesAt = timeline.Time(endMs + f.terms.Catalog.GraceMs)
	}
	return s
}

// draft draws up the draft that a reference names: "draft" for the running cycle's, or else
// the last, and after an @, a local time in its cycle or a supplement's currency.
func (f *file) draft(ctx context.Context, reference string) (*paper, error) {
	word, detail, _ := strings.Cut(reference, "@")
	if word != "draft" {
		return nil, backend.Errorf(
			backend.ErrInvalid,
			"%.100q is not an invoice's number, draft, or a draft such as draft@2026-03-01",
			reference,
		)
	}
	plans, err := f.plans(ctx)
	if err != nil {
		return nil, err
	}
	atMs := f.nowMs()
	if local, err := calendar.ParseLocal(detail); err == nil {
		atMs = f.account.Clock.At(local)
	} else if detail != "" {
		atMs = -timeline.Forever
	}
	i := slices.IndexFunc(
		plans,
		func(p plan) bool { return p.cycle.Contains(atMs) || p.cycle.Empty() && p.currency == detail },
	)
	if i < 0 && detail == "" {
		i = len(plans) - 1
	}
	if i < 0 {
		return nil, backend.Errorf(
			backend.ErrNotFound,
			"account %q has no %s: its subscription doesn't cover that time, or it is invoiced",
			f.book.Account,
			reference,
		)
	}
	return f.compose(ctx, plans[i])
}

// Show returns an invoice by its reference, which is a number or a draft's name. An issued one needs no meter.
func (d *Desk) Show(ctx context.Context, account, reference string) (Statement, error) {
	if number, err := strconv.Atoi(reference); err == nil {
		book, err := ledger.Load(ctx, d.backend, account)
		if err != nil {
			return Statement{}, err
		}
		invoice, err := numbered(book, number)
		if err != nil {
			return Statement{}, err
		}
		return Statement{Invoice: *invoice}, nil
	}
	f, err := d.open(ctx, account)
	if err != nil {
		return Statement{}, err
	}
	p, err := f.draft(ctx, reference)
	if err != nil {
		return Statement{}, err
	}
	s := f.statement(p)
	if p.own != nil && p.own.options.ThroughMs != 0 {
		s.Forecast, err = p.forecast()
	}
	return s, err
}

func (p *paper) forecast() (*Forecast, error) {
	whole, err := rating.Forecast(p.own.terms, p.own.cycle, p.own.source, p.own.options)
	lines := []ledger.Line{}
	for _, line := range whole.Lines {
		lines = append(lines, ledger.Line{Line: line})
	}
	lines = append(lines, p.Lines[len(p.own.Lines):]...)
	return &Forecast{Total: exact.Fixed(ledger.Total(lines), p.Places()), Lines: lines}, err
}

// List returns some accounts' documents, each account's in order and then its drafts. A status narrows them.
func (d *Desk) List(ctx context.Context, accounts []string, status ledger.Status) ([][]Statement, error) {
	return each(ctx, accounts, func(ctx context.Context, account string) (list []Statement, err error) {
		if status != ledger.Draft {
			book, err := ledger.Load(ctx, d.backend, account)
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
		drafts, err := d.drafts(ctx, account)
		own, err := blame(ctx, err)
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

func (d *Desk) drafts(ctx context.Context, account string) (drafts []Statement, err error) {
	f, err := d.open(ctx, account)
	if err != nil {
		return nil, err
	}
	plans, err := f.plans(ctx)
	if err != nil {
		return nil, err
	}
	for _, plan := range plans {
		p, err := f.compose(ctx, plan)
		if err != nil {
			return drafts, err
		}
		drafts = append(drafts, f.statement(p))
	}
	return drafts, nil
}

// Credit is where a prepaid credit stands after the invoices issued so far.
type Credit struct {
	Name     string    `json:"name"`
	Currency string    `json:"currency"`
	Amount   string    `json:"amount"`
	Spent    string    `json:"spent"`
	Left     string    `json:"left"`
	From     time.Time `json:"from"`
	Expires  time.Time `json:"expires,omitzero"`
	// Expired credit still pays for the time in which it was valid, and for nothing later.
	Expired bool `json:"expired"`
}

// Credits lists an account's prepaid credits.
func Credits(ctx context.Context, b *backend.Backend, name string) ([]Credit, error) {
	book, err := ledger.Load(ctx, b, name)
	if err != nil {
		return nil, err
	}
	account := b.Terms().Of(name).Account
	credits := []Credit{}
	wallet := book.Wallet(account.Credits, account.Currency)
	money := func(amount *big.Rat) string { return exact.Fixed(amount, account.Currency.Places) }
	for _, c := range account.Credits {
		credit := Credit{
			Name:     c.Name,
			Currency: account.Currency.Code,
			Amount:   money(c.Amount),
			Spent:    money(wallet.Spent(c.Name)),
			Left:     money(wallet.Left(c)),
			From:     timeline.Time(c.Valid.Start),
			Expired:  b.NowMs() >= c.Valid.End,
		}
		if c.Valid.End < timeline.Forever {
			credit.Expires = timeline.Time(c.Valid.End)
		}
		credits = append(credits, credit)
	}
	return credits, nil
}
