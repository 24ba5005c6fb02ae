package naive

import (
	"cmp"
	"math/big"
	"slices"
)

// Credit is prepaid money.
type Credit struct {
	Name    string `json:"name"`
	Amount  string `json:"amount"`
	From    string `json:"from,omitempty"`
	Expires string `json:"expires,omitempty"`
	// Currency is the one that the credit began in. A catalog need not state it.
	Currency string `json:"-"`
}

// Debt is an invoice's own costs.
type Debt struct {
	// Terms are those that the invoice names.
	Terms    Terms
	Currency string
	// Accrued returns what the costs had come to before a moment. They all accrue from FromMs to ToMs.
	Accrued      func(beforeMs int64) *big.Rat
	FromMs, ToMs int64
}

// Pay returns what each credit pays of an account's debts, which are in order of time.
// amounts holds each credit's amount as last stated.
func Pay(account string, debts []Debt, amounts map[string]string) []map[string]*big.Rat {
	spent := map[string]*big.Rat{}
	var all []map[string]*big.Rat
	for _, debt := range debts {
		s := debt.Terms.subscriber(account, nil)
		from := func(c Credit) int64 { return s.date(cmp.Or(c.From, s.Start), 0) }
		until := func(c Credit) int64 { return s.date(c.Expires, never) }
		credits := slices.DeleteFunc(slices.Clone(s.Credits),
			func(c Credit) bool { return c.Currency != debt.Currency })
		slices.SortStableFunc(credits, func(a, b Credit) int { return cmp.Compare(until(a), until(b)) })
		moments := []int64{debt.ToMs}
		for _, c := range credits {
			moments = append(moments, from(c), until(c))
		}
		moments = slices.Compact(slices.Sorted(slices.Values(between(moments, debt.FromMs+1, debt.ToMs+1))))
		paid := map[string]*big.Rat{}
		reached := zero()
		for i, moment := range moments {
			// Only what still stands at every later moment is a cost that credit may pay.
			lasting := debt.Accrued(moment)
			for _, later := range moments[i+1:] {
				lasting = smaller(lasting, debt.Accrued(later))
			}
			cost := sub(larger(lasting, zero()), reached)
			reached = add(reached, cost)
			for _, c := range credits {
				left := sub(smaller(number(c.Amount), number(amounts[c.Name])), cmp.Or(spent[c.Name], zero()))
				if drawn := smaller(cost, left); from(c) < moment && moment <= until(c) && drawn.Sign() > 0 {
					cost = sub(cost, drawn)
					spent[c.Name] = add(cmp.Or(spent[c.Name], zero()), drawn)
					paid[c.Name] = add(cmp.Or(paid[c.Name], zero()), drawn)
				}
			}
		}
		all = append(all, paid)
	}
	return all
}
