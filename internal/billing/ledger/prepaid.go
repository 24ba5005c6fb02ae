package ledger

import (
	"cmp"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Wallet is an account's prepaid credit while one document is drawn up.
type Wallet struct {
	// credits is in order of expiry, which is the order of spending.
	credits []catalog.Credit
	places  int
	spent   map[string]*big.Rat
	// paid lists what has been drawn for each invoice, with its adjustments.
	paid map[int][]Draw
}

// Wallet returns what is left of an account's credits, which are in a currency.
func (b *Book) Wallet(credits []catalog.Credit, currency catalog.Currency) *Wallet {
	w := &Wallet{
		credits: slices.Clone(credits),
		places:  currency.Places,
		spent:   map[string]*big.Rat{},
		paid:    map[int][]Draw{},
	}
	slices.SortStableFunc(w.credits, func(a, b catalog.Credit) int { return cmp.Compare(a.Valid.End, b.Valid.End) })
	for _, invoice := range b.Invoices {
		for _, draw := range invoice.Prepaid {
			if invoice.Currency == currency.Code && b.inEffect(invoice, draw.Adjusts) {
				w.note(cmp.Or(draw.Adjusts, invoice.Number), draw)
			}
		}
	}
	return w
}

func (w *Wallet) note(number int, draw Draw) {
	w.spent[draw.Credit] = new(big.Rat).Add(w.Spent(draw.Credit), draw.Amount.Rat())
	w.paid[number] = append(w.paid[number], draw)
}

// Spent returns how much of a credit has been drawn.
func (w *Wallet) Spent(credit string) *big.Rat { return cmp.Or(w.spent[credit], new(big.Rat)) }

// Left returns how much of a credit has not been drawn.
func (w *Wallet) Left(credit catalog.Credit) *big.Rat {
	return positive(new(big.Rat).Sub(credit.Amount, w.Spent(credit.Name)))
}

// Claim is a change in what a stretch of time costs.
type Claim struct {
	// Adjusts is the invoice that is corrected, or 0 for a new one.
	Adjusts int
	Span    timeline.Span
	// Change is what is billed now, and Total what the stretch comes to with it.
	Change, Total *big.Rat
	// Accrued, if set, returns what the stretch had come to by a moment inside it.
	Accrued func(atMs int64) (*big.Rat, error)
}

// Pay draws on the credits that were valid at some time in a claim's span. One that
// expired inside it pays only for what had accrued by then. If the cost has
// fallen below what credit paid, the excess goes back, so credit never turns into cash.
func (w *Wallet) Pay(claim Claim) ([]Draw, error) {
	earlier := len(w.paid[claim.Adjusts])
	paid := w.paidFor(claim.Adjusts, "")
	draw := func(credit string, amount *big.Rat) {
		if amount.Sign() != 0 {
			w.note(
				claim.Adjusts,
				Draw{Credit: credit, Amount: exact.NewMoney(amount, w.places), Adjusts: claim.Adjusts},
			)
		}
	}
	excess := new(big.Rat).Sub(paid, positive(claim.Total))
	for _, was := range slices.Backward(w.paid[claim.Adjusts]) {
		back := positive(least(excess, w.paidFor(claim.Adjusts, was.Credit)))
		excess.Sub(excess, back)
		draw(was.Credit, back.Neg(back))
	}
	owed := positive(least(claim.Change, new(big.Rat).Sub(claim.Total, paid)))
	for _, credit := range w.credits {
		amount := positive(least(owed, w.Left(credit)))
		if amount.Sign() == 0 || !credit.Valid.Overlaps(claim.Span) {
			continue
		}
		if credit.Valid.End < claim.Span.End && claim.Accrued != nil {
			accrued, err := claim.Accrued(credit.Valid.End)
			if err != nil {
				return nil, err
			}
			amount = positive(least(amount, accrued.Sub(accrued, w.paidFor(claim.Adjusts, ""))))
		}
		owed.Sub(owed, amount)
		draw(credit.Name, amount)
	}
	return slices.Clone(w.paid[claim.Adjusts][earlier:]), nil
}

// paidFor sums what one credit, or with no name all of them, has paid for an invoice.
func (w *Wallet) paidFor(number int, credit string) *big.Rat {
	sum := new(big.Rat)
	for _, draw := range w.paid[number] {
		if credit == "" || draw.Credit == credit {
			sum.Add(sum, draw.Amount.Rat())
		}
	}
	return sum
}

func least(a, b *big.Rat) *big.Rat {
	if a.Cmp(b) < 0 {
		return a
	}
	return b
}

// positive returns a copy of v, or 0 if v is below it.
func positive(v *big.Rat) *big.Rat {
	if v.Sign() < 0 {
		return new(big.Rat)
	}
	return new(big.Rat).Set(v)
}
