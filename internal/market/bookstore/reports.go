package bookstore

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// In this file, an account argument limits the answer to what that account may see. An
// empty one gives the admin's view.

// PublicOffers is the filter for the events that every buyer may read.
var PublicOffers = bus.Market.Under("offers")

// Events returns the filter for an account's events.
func Events(account string) string { return under(account).Under() }

// Settlements returns the filter for the events that report settlements.
func Settlements(account string) string { return under(account).Under("settlements") }

type prefix []string

func under(account string) prefix {
	if account == "" {
		return nil
	}
	return prefix{"accounts", account}
}

func (p prefix) Under(names ...string) string { return bus.Market.Under(slices.Concat(p, names)...) }

func (s *Store) read(ctx context.Context) (*book.Book, book.World, error) {
	w, err := s.World(ctx)
	if err != nil {
		return nil, w, err
	}
	current, err := s.Book(ctx)
	return current, w, err
}

// Offers returns the open offers, earliest first.
func (s *Store) Offers(ctx context.Context, account string) ([]book.Offer, error) {
	current, w, err := s.read(ctx)
	if err != nil {
		return nil, err
	}
	if account == "" {
		return current.AllOffers(w), nil
	}
	offers, err := current.OffersTo(w, account)
	if refusal, refused := errors.AsType[*book.RefusalError](err); refused {
		return nil, classify(refusal)
	}
	return offers, err
}

// Supply returns the opt-ins and pledges, and what has become of each.
func (s *Store) Supply(ctx context.Context, account string) ([]book.Stock, error) {
	current, w, err := s.read(ctx)
	if err != nil {
		return nil, err
	}
	otherAccount := func(s book.Stock) bool { return account != "" && s.Account != account }
	return slices.DeleteFunc(current.Stocks(w), otherAccount), nil
}

// Leases returns the leases that are still in the book, oldest first.
func (s *Store) Leases(ctx context.Context, account string) (leases []book.Lease, err error) {
	current, err := s.Book(ctx)
	if err != nil {
		return nil, err
	}
	for _, lease := range current.Leases {
		view := lease.Report()
		party := true
		if account != "" {
			view, party = view.For(account)
		}
		if party {
			leases = append(leases, view)
		}
	}
	return leases, nil
}

// Lease returns one lease, settled or not.
func (s *Store) Lease(ctx context.Context, account, id string) (book.Lease, error) {
	leases, err := s.Leases(ctx, account)
	if err != nil {
		return book.Lease{}, err
	}
	if i := slices.IndexFunc(leases, func(l book.Lease) bool { return l.ID == id }); i >= 0 {
		return leases[i], nil
	}
	report, err := bus.Last[book.Event](ctx, s.Bus, bus.Market.Subject(append(under(account), "settlements", id)...))
	if err != nil || report.Data.Lease == nil {
		return book.Lease{}, cmp.Or(err, errs.NotFound("there is no lease %.40q", id))
	}
	return *report.Data.Lease, nil
}

// Earnings is what one account has earned and spent on the market, in one currency.
type Earnings struct {
	// Account is empty for a broker that the catalog does not name.
	Account  string `json:"account"`
	Currency string `json:"currency"`
	// Earned and Spent are from settled leases, the latter less refunds.
	Earned exact.Money `json:"earned"`
	Spent  exact.Money `json:"spent"`
	// Earning and Spending are from the leases that are not yet settled, assuming that they don't change.
	Earning  exact.Money `json:"earning"`
	Spending exact.Money `json:"spending"`
}

type earningsKey struct{ account, currency string }

type earningsByKey map[earningsKey]Earnings

// earned is a running sum of the settlements, so that only new ones are read.
type earned struct {
	mutex sync.Mutex
	sums  earningsByKey
	seen  uint64
}

func (p earningsByKey) add(lease book.Lease) {
	for _, entry := range lease.Entries {
		key := earningsKey{entry.Account, lease.Currency}
		amount := entry.Amount
		e, known := p[key]
		if !known {
			zero := exact.ZeroMoney(amount.Places())
			e = Earnings{entry.Account, lease.Currency, zero, zero, zero, zero}
		}
		in := &e.Earning
		out := &e.Spending
		if lease.State == book.Settled {
			in = &e.Earned
			out = &e.Spent
		}
		if entry.Kind == book.LeaseEntry || entry.Kind == book.RefundEntry {
			*out = out.Add(amount)
		} else {
			*in = in.Sub(amount)
		}
		p[key] = e
	}
}

func (s *Store) settledSums(ctx context.Context) (earningsByKey, error) {
	e := &s.earned
	e.mutex.Lock()
	defer e.mutex.Unlock()
	if e.sums == nil {
		e.sums = earningsByKey{}
	}
	err := bus.Replay(ctx, s.Bus, Settlements(""), e.seen, func(stored bus.Stored[book.Event]) error {
		e.sums.add(*stored.Data.Lease)
		e.seen = stored.Sequence
		return nil
	})
	return maps.Clone(e.sums), err
}

// Earnings returns each party's sums, in order of account.
func (s *Store) Earnings(ctx context.Context, account string) ([]Earnings, error) {
	sums, err := s.settledSums(ctx)
	if err != nil {
		return nil, err
	}
	leases, err := s.Leases(ctx, account)
	for _, lease := range leases {
		if lease.State != book.Settled {
			sums.add(lease)
		}
	}
	maps.DeleteFunc(sums, func(key earningsKey, _ Earnings) bool { return account != "" && key.account != account })
	return slices.SortedFunc(maps.Values(sums), func(a, b Earnings) int {
		return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(a.Currency, b.Currency))
	}), err
}
