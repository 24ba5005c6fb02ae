package book

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

// EntryKind says what an entry is for. It is also the kind of its invoice line.
type EntryKind string

// The kinds of entry.
const (
	LeaseEntry        EntryKind = "lease"
	RefundEntry       EntryKind = "refund"
	ContributionEntry EntryKind = "contribution"
	FailoverEntry     EntryKind = "failover"
	CommissionEntry   EntryKind = "commission"
)

// Entry is one party's line of a settlement. A lease's entries sum to zero.
type Entry struct {
	Kind EntryKind `json:"kind" enum:"lease,refund,contribution,failover,commission"`
	// Account is empty for a broker that the catalog does not name.
	Account  string `json:"account,omitempty"`
	User     string `json:"user,omitempty"`
	Resource string `json:"resource,omitempty"`
	// Quantity is the unit-hours that are paid for, and 1 for the commission.
	Quantity string `json:"quantity"`
	// Amount is positive for a charge, and negative for a credit.
	Amount exact.Money `json:"amount"`
}

func places(currency string) int {
	known, _ := catalog.ParseCurrency(currency) // it came from a catalog
	return known.Places
}

// settle returns a lease's entries. It charges the buyer the price, refunds what was not delivered,
// and credits each lender. Every line is rounded once. The broker's line is the remainder, so the
// broker bears the rounding, and any replacement that cost more than the buyer paid.
func (l Lease) settle() (entries []Entry) {
	digits := places(l.Currency)
	balance := new(big.Rat)
	enter := func(kind EntryKind, party Lender, hours, amount *big.Rat) {
		amount = exact.Round(amount, digits)
		balance.Add(balance, amount)
		entries = append(entries, Entry{
			kind, party.Account, party.User, party.Resource, exact.Shown(hours), exact.NewMoney(amount, digits),
		})
	}
	for _, item := range l.Items {
		buyer := Lender{Account: l.Buyer, Resource: item.Resource}
		agreed := Flat(l.Interval, item.Quantity).UnitHours()
		enter(LeaseEntry, buyer, agreed, item.Amount.Rat())
		if lost := sub(agreed, item.Delivered.UnitHours()); lost.Sign() > 0 {
			enter(RefundEntry, buyer, lost, new(big.Rat).Neg(mul(item.Amount.Rat(), quo(lost, agreed))))
		}
	}
	for _, due := range l.dues() {
		enter(due.kind, due.Lender, due.hours, due.amount.Neg(due.amount))
	}
	enter(CommissionEntry, Lender{Account: l.Broker}, big.NewRat(1, 1), new(big.Rat).Neg(balance))
	return entries
}

type payee struct {
	kind EntryKind
	Lender
}

type due struct {
	payee
	hours, amount *big.Rat
}

// dues returns what each lender has earned, in the order of their first shares.
func (l Lease) dues() (dues []due) {
	// Shares on the same terms are paid together, or a period that two of them touch would be paid twice.
	var order []Share
	pieces := map[Share][]Profile{}
	for _, share := range l.Shares {
		terms := share
		terms.Piece = Piece{}
		if share.Source == Bridge {
			continue
		}
		if pieces[terms] == nil {
			order = append(order, terms)
		}
		pieces[terms] = append(pieces[terms], Profile{share.Piece})
	}
	index := map[payee]int{}
	for _, terms := range order {
		to := payee{ContributionEntry, terms.Lender}
		if terms.Source == Pool {
			to.kind = FailoverEntry
		}
		if _, seen := index[to]; !seen {
			index[to] = len(dues)
			dues = append(dues, due{to, new(big.Rat), new(big.Rat)})
		}
		d := dues[index[to]]
		hours := Sum(pieces[terms]).inWholePeriods(terms.Origin, terms.PeriodMs).UnitHours()
		d.hours.Add(d.hours, hours)
		d.amount.Add(d.amount, mul(hours, exact.ReadShown(terms.Rate)))
	}
	return dues
}
