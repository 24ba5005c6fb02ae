package rating

import (
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// Forecast rates the whole cycle as if usage went on as it has up to
// options.ThroughMs. It repeats the cycle's last week, or its last day while
// there is no week yet, or else all there is. Repeating steps keeps bursts and
// daily patterns, which scaling the total would lose and overage depends on.
func Forecast(terms margin.Terms, cycle calendar.Cycle, source timeline.Source, options Options) (Invoice, error) {
	nowMs := timeline.Floor(options.ThroughMs, terms.Catalog.StepMs)
	if options.ThroughMs != 0 && nowMs < cycle.End {
		source = projected(source, timeline.Span{Start: cycle.Start, End: nowMs})
	}
	options.ThroughMs = 0
	return Rate(terms, cycle, source, options)
}

func projected(source timeline.Source, known timeline.Span) timeline.Source {
	pattern := known
	for _, length := range []int64{timeline.Day, 7 * timeline.Day} {
		if known.Length() >= length {
			pattern.Start = known.End - length
		}
	}
	return func(query timeline.Query) ([]timeline.Group, error) {
		if known.Empty() {
			return nil, nil
		}
		whole := query.Span
		query.Span = known
		past, err := source(query)
		groups := make([]timeline.Group, len(past))
		for i, group := range past {
			groups[i] = timeline.Group{Values: group.Values, Steps: repeat(group.Steps, pattern, whole)}
		}
		return groups, err
	}
}

// repeat returns usage up to the pattern's end, and then copies of the pattern to fill whole.
func repeat(usage timeline.Steps, pattern, whole timeline.Span) timeline.Steps {
	steps := timeline.Steps(nil).AppendPart(usage, timeline.Span{Start: whole.Start, End: pattern.End})
	runs := timeline.Steps(nil).AppendPart(usage, pattern)
	for shift := pattern.Length(); len(runs) > 0 && pattern.Start+shift < whole.End; shift += pattern.Length() {
		for _, run := range runs {
			steps = steps.Append(timeline.Span{Start: run.Start + shift, End: run.End + shift}.Clip(whole), run.Value)
		}
	}
	return steps
}
