package invoicing

import (
	"context"
	"fmt"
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

// draftCycles returns the uninvoiced cycles that have started.
func (state *accountState) draftCycles() (cycles []calendar.Cycle) {
	for cycle := range Uninvoiced(state.account.Cycles, state.book.Covered(0), state.beginMs) {
		if cycle.Start > state.nowMs() {
			break
		}
		cycles = append(cycles, cycle)
	}
	return cycles
}

// drafts draws up some cycles, and a supplement for whatever no coming cycle will carry.
func (state *accountState) drafts(ctx context.Context, cycles []calendar.Cycle) ([]*prepared, error) {
	found, err := state.review(ctx)
	if err != nil {
		return nil, err
	}
	dormant := state.dormantAfter(nil)
	documents, err := state.prepare(ctx, found, drawUp{
		cycles:     cycles,
		historyMs:  state.knownMs,
		adjustAll:  true,
		supplement: func(code string) bool { return dormant || code != state.currencyAfter(cycles) },
	})
	balances := state.balances()
	for _, p := range documents {
		balances.CarryOnto(&p.Invoice, state.now, automatic)
		p.SetDueDate(state.now)
		state.book.Refer(&p.Invoice)
	}
	return documents, err
}

func (state *accountState) statement(p *prepared) Statement {
	s := Statement{Invoice: p.Invoice}
	if endMs := p.Span().End; p.Kind == ledger.Cycle && endMs > state.knownMs {
		s.ClosesAt = timeline.Time(endMs + state.terms.Catalog.GraceMs)
		s.SetDueDate(timeline.Time(max(state.nowMs(), s.ClosesAt.UnixMilli())))
	}
	return s
}

// draft draws up the draft that a reference names: "draft" for the running cycle's, or else
// the last, and after an @, a local time in its cycle or a supplement's currency.
func (state *accountState) draft(ctx context.Context, reference string) (*prepared, error) {
	word, detail, _ := strings.Cut(reference, "@")
	if word != "draft" {
		return nil, errs.Invalid("%.100q is not an invoice's number, draft, or a draft such as draft@2026-03-01",
			reference)
	}
	atMs := state.nowMs()
	if local, err := calendar.ParseLocal(detail); err == nil {
		atMs = state.account.Clock.At(local)
	} else if detail != "" {
		atMs = -timeline.Forever
	}
	// History carries nothing for other cycles, so only the part of it that may be asked for need be rated.
	all := state.draftCycles()
	var cycles []calendar.Cycle
	for i, cycle := range all {
		if cycle.End > state.knownMs || cycle.Contains(atMs) || i == len(all)-1 {
			cycles = append(cycles, cycle)
		}
	}
	drafts, err := state.drafts(ctx, cycles)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(drafts, func(p *prepared) bool {
		return p.Kind == ledger.Cycle && p.Span().Contains(atMs) || p.OnlyCarries() && p.Currency == detail
	})
	if i < 0 && detail == "" {
		i = len(drafts) - 1
	}
	if i < 0 {
		return nil, errs.NotFound("account %q has no %s: its subscription doesn't cover that time, or it is invoiced",
			state.book.Account, reference)
	}
	return drafts[i], nil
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
	if p.own != nil && p.own.throughMs != 0 {
		statement.Forecast, err = p.forecast()
	}
	return statement, err
}

func (p *prepared) forecast() (*Forecast, error) {
	whole, err := rating.Forecast(p.own.terms, p.own.cycle, p.own.source, p.own.options())
	if err != nil {
		return nil, fmt.Errorf("forecast the cycle: %w", err)
	}
	lines := []ledger.Line{}
	for _, line := range whole.Lines {
		lines = append(lines, ledger.Line{Line: line})
	}
	lines = append(lines, p.Lines[len(p.own.Lines):]...)
	return &Forecast{Total: exact.NewMoney(ledger.Total(lines), p.Places()), Lines: lines}, nil
}

// List returns some accounts' documents, each account's in order and then its drafts. A status narrows them.
func (s *Session) List(ctx context.Context, accounts []string, status ledger.Status) ([][]Statement, error) {
	return eachAccount(ctx, accounts, func(ctx context.Context, account string) (list []Statement, err error) {
		stored, err := s.loadShared(ctx, account)
		if err != nil && status == ledger.Draft {
			return failedDraft(ctx, account, err)
		}
		if err != nil {
			return nil, err
		}
		for _, invoice := range stored.book.Invoices {
			if status == "" || invoice.Status == status {
				list = append(list, Statement{Invoice: *invoice})
			}
		}
		if status != "" && status != ledger.Draft {
			return list, nil
		}
		drafts, err := s.listDrafts(ctx, stored)
		if err != nil {
			drafts, err = failedDraft(ctx, account, err)
		}
		return append(list, drafts...), err
	})
}

// failedDraft lists an account's own error in place of its drafts, so that it keeps no other's from being listed.
func failedDraft(ctx context.Context, account string, err error) ([]Statement, error) {
	own, shared := splitAccountError(ctx, err)
	failed := ledger.Invoice{Account: account, Kind: ledger.Cycle, Status: ledger.Draft, Lines: []ledger.Line{}}
	return []Statement{{Invoice: failed, Error: own}}, shared
}

func (s *Session) listDrafts(ctx context.Context, stored loaded) (statements []Statement, err error) {
	state, err := s.openLoaded(ctx, stored)
	if err != nil {
		return nil, err
	}
	drafts, err := state.drafts(ctx, state.draftCycles())
	for _, p := range drafts {
		statements = append(statements, state.statement(p))
	}
	return statements, err
}
