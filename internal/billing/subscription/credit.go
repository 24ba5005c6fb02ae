package subscription

import (
	"encoding/json"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// Credit is prepaid money to add. Only Name and Amount are required.
type Credit struct {
	Name, Amount, Currency string
	// From and Expires are moments. From defaults to the start of the running cycle, so that the credit pays for all
	// of the running draft and leaves earlier invoices as they are.
	From, Expires string
	// Unique says that Name was made up for this request. A credit that has it already is then this one.
	Unique bool
}

// AddCredit tops the account's prepaid credit up.
func (s *Subscription) AddCredit(credit Credit) (_ json.RawMessage, err error) {
	if slices.ContainsFunc(s.account.Credits, func(other catalog.Credit) bool { return other.Name == credit.Name }) {
		if credit.Unique {
			return s.edited()
		}
		return nil, errs.Conflict("the account already has a credit named %q", credit.Name)
	}
	fromMs := max(s.runningCycle().Whole.Start, s.account.Subscription.Start)
	if credit.From != "" {
		fromMs, err = s.moment("from", credit.From)
		if err != nil {
			return nil, err
		}
	}
	added := object{}
	added.setText("name", credit.Name)
	added.setText("amount", credit.Amount)
	added.setText("currency", credit.Currency)
	added.setText("from", s.local(fromMs))
	if credit.Expires != "" {
		expiresMs, err := s.moment("expires", credit.Expires)
		if err != nil {
			return nil, err
		}
		added.setText("expires", s.local(expiresMs))
	}
	s.entry.setList("credits", append(s.entry.list("credits"), added))
	return s.edited()
}
