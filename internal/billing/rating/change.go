package rating

import (
	"slices"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// NextUsageMs returns when a running cycle's rating next takes in usage that is already stored, such as that of the
// present step or of a level that still holds. It returns timeline.Forever if there is none.
func NextUsageMs(terms margin.Terms, cycle calendar.Cycle, source timeline.Source, nowMs int64) (int64, error) {
	stepMs := terms.Catalog.StepMs
	ahead := timeline.Span{Start: timeline.Floor(nowMs, stepMs), End: cycle.End}
	nextMs := timeline.Forever
	for _, resource := range Resources(terms, cycle) {
		groups, err := source(timeline.Query{Resource: resource, Span: ahead})
		if err != nil {
			return 0, err
		}
		runs := timeline.Total(groups).Overlapping(ahead)
		if len(runs) > 0 {
			nextMs = min(nextMs, max(runs[0].Start, ahead.Start)+stepMs)
		}
	}
	return nextMs, nil
}

// Drifts reports whether a running cycle's rating so far can change with no further usage: as allowance accrues,
// idle samples are taken, periods go by, or a price becomes known.
func Drifts(terms margin.Terms, cycle calendar.Cycle, soFar Invoice) bool {
	phases := terms.Account.SubscribedPhases(cycle.Span)
	for _, phase := range phases {
		if len(phase.Plan.Rules) > 0 {
			return true
		}
		for _, charge := range phase.Plan.Charges {
			billed := slices.ContainsFunc(soFar.Lines, func(line Line) bool { return line.Name == charge.Name })
			// Plans share a peak or a count by their time so far.
			shared := charge.Measure != catalog.Sum && len(phases) > 1
			falls := charge.Bill == catalog.Overage || charge.Measure == catalog.Percentile
			if charge.Credit != nil || shared || billed && falls {
				return true
			}
		}
	}
	return len(soFar.Unpriced) > 0
}
