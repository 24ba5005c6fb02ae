package invoicing

import (
	"context"
	"slices"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

// Verdict is what an audit makes of an invoice.
type Verdict string

// The verdicts.
const (
	// Awaiting is a difference that came after the last rating, and that the next invoice will carry.
	Awaiting Verdict = "awaiting_adjustment"
	// Differs is a difference that no adjustment covers.
	Differs Verdict = "differs"
	// Failed is an account that could not be audited.
	Failed Verdict = "failed"
)

// Finding is an invoice that, with its adjustments, is not what its records come to.
type Finding struct {
	Account  string  `json:"account"`
	Invoice  int     `json:"invoice"`
	Verdict  Verdict `json:"verdict" enum:"awaiting_adjustment,differs,failed"`
	Cause    string  `json:"cause"`
	Currency string  `json:"currency,omitempty"`
	// Billed includes adjustments. Lines are Rated less Billed.
	Billed exact.Money   `json:"billed,omitzero"`
	Rated  exact.Money   `json:"rated,omitzero"`
	Lines  []rating.Line `json:"lines,omitempty"`
}

// Audit is the outcome of rating issued invoices again from their records.
type Audit struct {
	Invoices int `json:"invoices" doc:"How many were rated again"`
	// Differences counts the findings that are not merely awaiting their adjustment.
	Differences int       `json:"differences"`
	Findings    []Finding `json:"findings"`
}

// Audit checks the invoices in effect of one account, or with no name, of all. It changes nothing.
func (s *Session) Audit(ctx context.Context, account string) (Audit, error) {
	all := Audit{Findings: []Finding{}}
	names, err := s.Accounts(ctx, account)
	if err != nil {
		return all, err
	}
	audits, err := eachAccount(ctx, names, func(ctx context.Context, name string) (Audit, error) {
		audit, err := s.audit(ctx, name)
		own, err := splitAccountError(ctx, err)
		if own != "" {
			audit.Findings = append(audit.Findings, Finding{Account: name, Verdict: Failed, Cause: own})
		}
		return audit, err
	})
	for _, audit := range audits {
		all.Invoices = all.Invoices + audit.Invoices
		all.Findings = append(all.Findings, audit.Findings...)
	}
	for _, finding := range all.Findings {
		if finding.Verdict != Awaiting {
			all.Differences++
		}
	}
	return all, err
}

func (s *Session) audit(ctx context.Context, name string) (audit Audit, err error) {
	state, err := s.open(ctx, name)
	if err != nil {
		return audit, err
	}
	pending, err := state.review(ctx, false)
	if err != nil {
		return audit, err
	}
	for _, invoice := range state.adjustable() {
		now, err := state.rerate(ctx, invoice, job.fromRecords)
		if err != nil {
			return audit, err
		}
		var coming []rating.Line
		if i := slices.IndexFunc(pending.adjustments, func(a adjustment) bool { return a.invoice == invoice }); i >= 0 {
			coming = pending.adjustments[i].lines
		}
		audit.Invoices++
		if len(now.lines)+len(coming) == 0 {
			continue
		}
		finding, err := state.classify(ctx, now, coming)
		if err != nil {
			return audit, err
		}
		audit.Findings = append(audit.Findings, finding)
	}
	return audit, nil
}

// classify sets what the records say is owed against the adjustment that billing has coming.
func (state *accountState) classify(ctx context.Context, now adjustment, coming []rating.Line) (Finding, error) {
	invoice := now.invoice
	billed := state.book.Billed(invoice)
	places := invoice.Places()
	sum := rating.Sum(billed)
	finding := Finding{
		Account:  invoice.Account,
		Invoice:  invoice.Number,
		Currency: invoice.Currency,
		Billed:   exact.NewMoney(sum, places),
		Rated:    now.rated.Total,
		Lines:    now.lines,
		Verdict:  Awaiting,
		Cause:    "usage, leases or image versions have changed since it was rated",
	}
	if len(ledger.Difference(coming, now.lines, places)) > 0 {
		finding.Verdict = Differs
		finding.Cause = "the stored sums disagree with the records"
		return finding, nil
	}
	if state.book.Reopened(invoice.Number) {
		finding.Cause = "an invoice that carried its adjustment was voided"
		return finding, nil
	}
	j, err := state.jobOf(ctx, invoice, state.book.LastRating(invoice))
	if err != nil {
		return finding, err
	}
	then, err := state.run(ctx, j.fromRecords())
	if err == nil && len(ledger.Difference(billed, then.Lines, places)) > 0 {
		finding.Verdict = Differs
		finding.Cause = "the records that had arrived when it was rated come to " + then.Total.String()
	}
	return finding, err
}
