package invoicing

import (
	"context"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/metering/query"
)

// job is all that one rating of one cycle depends on.
type job struct {
	version int
	span    timeline.Span
	basis   basis
	view    query.View
	options rating.Options
}

// rated is a job's result, and the means to ask more of it.
type rated struct {
	job
	rating.Invoice
	terms  margin.Terms
	cycle  calendar.Cycle
	source timeline.Source
}

func (r *rated) rating() ledger.Rating {
	return ledger.Rating{Sequence: r.view.Through, Basis: r.basis.digest(), Unpriced: r.Unpriced}
}

// accrued returns what the cycle had come to by a moment.
func (r *rated) accrued(atMs int64) (*big.Rat, error) {
	options := r.options
	if options.ThroughMs == 0 || atMs < options.ThroughMs {
		options.ThroughMs = atMs
	}
	invoice, err := rating.Rate(r.terms, r.cycle, r.source, options)
	return invoice.Total.Rat(), err
}

// run rates a job just as it is given.
func (state *accountState) run(ctx context.Context, j job) (r *rated, err error) {
	r = &rated{job: j}
	r.terms, err = state.termsOn(ctx, j.version, j.basis)
	if err != nil {
		return nil, err
	}
	c := r.terms.Catalog
	if j.span.Widen(c.StepMs) != j.span {
		return nil, fmt.Errorf(
			"what is left to invoice, %s to %s, is not whole steps of %s: go back to the finer resolution until it is closed",
			timeline.Time(j.span.Start).
				Format(time.RFC3339),
			timeline.Time(j.span.End).Format(time.RFC3339),
			calendar.FormatDuration(c.StepMs),
		)
	}
	r.cycle = r.terms.Account.Around(j.span.Start)
	r.source = timeline.Cached(j.view.Under(c).Source(ctx, state.book.Account))
	r.cycle.Span = j.span
	r.Invoice, err = rating.Rate(r.terms, r.cycle, r.source, j.options)
	return r, err
}

// runNow rates a job with the leases as they are now, and a price for every image version that has one by now.
func (state *accountState) runNow(ctx context.Context, j job) (*rated, error) {
	j.basis.Shifts = state.shiftsIn(j.span)
	r, err := state.run(ctx, j)
	if err != nil {
		return nil, err
	}
	if pins := state.pinsFor(r.Unpriced, j.basis.Pins); len(pins) > 0 {
		j.basis.Pins = slices.Concat(j.basis.Pins, pins)
		return state.run(ctx, j)
	}
	return r, nil
}

// jobOf returns the job that repeats one rating of an issued invoice's cycle.
func (state *accountState) jobOf(ctx context.Context, invoice *ledger.Invoice, as ledger.Rating) (j job, err error) {
	j = job{version: invoice.CatalogVersion, span: invoice.Span(), view: state.view}
	j.view.Through, j.view.Live = as.Sequence, false
	// Its postings were taxed with it, so they decide how its tax rounds.
	for _, line := range invoice.Lines {
		if line.Posting != "" {
			j.options.Extra = append(j.options.Extra, line.Line)
		}
	}
	j.basis, err = state.loadBasis(ctx, as.Basis)
	return j, err
}

// fromRecords returns the job with the stored sums bypassed.
func (j job) fromRecords() job {
	j.view.Summed = nil
	return j
}
