package invoicing

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// The journal is a table in ClickHouse with a row for each event of the ledgers.
// It is only extended when it is read, or before records are pruned.

const (
	// The journal is extended by so many events at once, or by fewer that have so many lines.
	journalEvents = 3000
	journalLines  = 200_000
	journalPage   = 5000
)

// Period narrows the books to an account, and to the days or months from one up to another. Any field may be empty.
type Period struct{ Account, From, To string }

// Journal returns the entries of some days, in order. They are those of the events so far, however long they are read.
func (svc *Service) Journal(ctx context.Context, period Period) (iter.Seq2[ledger.Entry, error], error) {
	through, err := svc.extendJournal(ctx)
	filter := store.JournalFilter{Account: period.Account, FromDay: period.From, ToDay: period.To, Through: through}
	return svc.entries(ctx, filter), err
}

func (svc *Service) entries(ctx context.Context, filter store.JournalFilter) iter.Seq2[ledger.Entry, error] {
	return func(yield func(ledger.Entry, error) bool) {
		for after := (store.JournalRow{}); ; {
			rows, err := svc.Store.ListJournal(ctx, filter, after, journalPage)
			if err != nil {
				yield(ledger.Entry{}, fmt.Errorf("read the journal: %w", err))
				return
			}
			for _, row := range rows {
				var entry ledger.Entry
				if err := json.Unmarshal([]byte(row.Entry), &entry); err != nil {
					yield(entry, fmt.Errorf("entry %d of the journal: %w", row.Position, err))
					return
				}
				if !yield(entry, nil) {
					return
				}
			}
			if len(rows) < journalPage {
				return
			}
			after = rows[len(rows)-1]
		}
	}
}

// MonthlyRevenues sums the journal's revenue for some months. It leaves out the sums that come to nothing.
func (svc *Service) MonthlyRevenues(
	ctx context.Context,
	period Period,
	split ledger.Split,
) ([]ledger.MonthlyRevenue, error) {
	through, err := svc.extendJournal(ctx)
	if err != nil {
		return nil, err
	}
	filter := store.JournalFilter{Account: period.Account, FromMonth: period.From, ToMonth: period.To, Through: through}
	sums := map[string]ledger.Earnings{}
	for entry, err := range svc.entries(ctx, filter) {
		if err != nil {
			return nil, err
		}
		if sums[entry.Currency] == nil {
			sums[entry.Currency] = ledger.Earnings{}
		}
		for _, leg := range entry.Legs {
			if leg.Heading == ledger.RevenueHeading && leg.Month >= period.From &&
				(period.To == "" || leg.Month < period.To) {
				sums[entry.Currency].Add(split.Of(leg.Origin), leg.Amount.Neg())
			}
		}
	}
	revenues := []ledger.MonthlyRevenue{}
	for currency, earnings := range sums {
		for o, amount := range earnings {
			if amount.Sign() != 0 {
				revenues = append(revenues,
					ledger.MonthlyRevenue{Month: o.Month, Currency: currency, Plan: o.Plan, Cloud: o.Cloud,
						Amount: amount})
			}
		}
	}
	slices.SortFunc(revenues, func(a, b ledger.MonthlyRevenue) int {
		return cmp.Or(cmp.Compare(a.Month, b.Month), cmp.Compare(a.Currency, b.Currency),
			cmp.Compare(a.Plan, b.Plan), cmp.Compare(a.Cloud, b.Cloud))
	})
	return revenues, nil
}

// unbooked is an event that the journal lacks.
type unbooked struct {
	position uint64
	event    ledger.Event
}

// extendJournal books the events so far, and returns the position of the last.
func (svc *Service) extendJournal(ctx context.Context) (uint64, error) {
	table := ledger.Table{Through: svc.Store.JournaledThrough, Extend: svc.bookAll}
	end, err := svc.journal.CatchUp(ctx, svc.Bus, table)
	if err != nil {
		return 0, fmt.Errorf("extend the journal: %w", err)
	}
	return end, nil
}

func (svc *Service) bookAll(ctx context.Context, after, end uint64) error {
	for after < end {
		events, err := svc.unbookedAfter(ctx, after)
		if err != nil || len(events) == 0 {
			return err
		}
		if err := svc.book(ctx, events); err != nil {
			return err
		}
		after = events[len(events)-1].position
	}
	return nil
}

func (svc *Service) unbookedAfter(ctx context.Context, after uint64) (events []unbooked, err error) {
	lines := 0
	err = ledger.ReplayChanges(ctx, svc.Bus, after, func(position uint64, change ledger.Change) error {
		events = append(events, unbooked{position, change.Event})
		lines += len(change.Invoice.Lines)
		if len(events) == journalEvents || lines >= journalLines {
			return bus.ErrStop
		}
		return nil
	})
	return events, err
}

// book adds some events to the journal, all or none.
func (svc *Service) book(ctx context.Context, events []unbooked) error {
	byAccount := map[string][]unbooked{}
	for _, u := range events {
		byAccount[u.event.Account] = append(byAccount[u.event.Account], u)
	}
	session := svc.NewSession(ctx)
	rows, err := eachAccount(ctx, slices.Sorted(maps.Keys(byAccount)),
		func(ctx context.Context, account string) ([]store.JournalRow, error) {
			return session.journalRows(ctx, account, byAccount[account])
		})
	if err != nil {
		return err
	}
	return svc.Store.InsertJournal(ctx, slices.Concat(rows...))
}

func (s *Session) journalRows(ctx context.Context, account string, events []unbooked) ([]store.JournalRow, error) {
	a := attributor{moves: map[[2]*ledger.Invoice]ledger.Earnings{}}
	var rows []store.JournalRow
	for _, u := range events {
		earnings, err := s.earningsOf(ctx, &a, u.event.Document())
		if err != nil {
			return nil, fmt.Errorf("account %q: %w", account, err)
		}
		entry := ledger.NewEntry(u.position, &u.event, earnings)
		text, err := json.Marshal(entry)
		if err != nil {
			return nil, fmt.Errorf("encode the entry for %s: %w", entry.DocumentNumber, err)
		}
		row := store.JournalRow{Day: entry.Day, Position: u.position, Account: account, Entry: string(text)}
		for origin := range earnings {
			if !slices.Contains(row.Months, origin.Month) {
				row.Months = append(row.Months, origin.Month)
			}
		}
		rows = append(rows, row)
	}
	return rows, nil
}

// earningsOf divides the subtotal of a document, if there is one. An account that can't be rated must not stop the
// journal of all, so its document is then booked under no cloud. That is for good, so only a repeated failure counts.
func (s *Session) earningsOf(ctx context.Context, a *attributor, document *ledger.Invoice) (ledger.Earnings, error) {
	if document == nil {
		return nil, nil
	}
	divide := func() (earnings ledger.Earnings, err error) {
		if a.accountState == nil {
			state, err := s.open(ctx, document.Account)
			if err != nil {
				return nil, err
			}
			a.accountState = state
		}
		return a.earnings(ctx, a.book.Invoice(document.Number))
	}
	earnings, err := divide()
	first, _ := splitAccountError(ctx, err)
	if first == "" {
		return earnings, err
	}
	earnings, err = divide()
	if second, _ := splitAccountError(ctx, err); second != first {
		return earnings, err
	}
	s.service.Log.Warn("a document is booked under no cloud, since it can't be rated again",
		"document", document.Name(), "error", err)
	return undivided(document), nil
}
