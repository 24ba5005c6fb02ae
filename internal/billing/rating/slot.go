package rating

import (
	"iter"
	"sort"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// spans is a set of steps: spans in order, none empty or overlapping.
type spans []timeline.Span

func (s spans) length() int64 {
	var length int64
	for _, span := range s {
		length += span.Length()
	}
	return length
}

func (s spans) hull() timeline.Span { return timeline.Span{Start: s[0].Start, End: s[len(s)-1].End} }

// from drops the spans that have ended by a moment.
func (s spans) from(atMs int64) spans {
	return s[sort.Search(len(s), func(i int) bool { return s[i].End > atMs }):]
}

func (s spans) contains(atMs int64) bool {
	s = s.from(atMs)
	return len(s) > 0 && s[0].Contains(atMs)
}

// slot is a period that has at least one kept step.
type slot struct {
	timeline.Span
	kept spans
}

func (s slot) firstMs() int64 { return s.kept[0].Start }

// rated returns the steps of the part that are rated.
func (p *part) rated() timeline.Span { return p.phase.Clip(p.span) }

// keep returns the rated steps that a timing applies to. No step of a pause is among them.
func (p *part) keep(timing catalog.Timing) (kept spans) {
	account := p.terms.Account
	for _, span := range account.Pauses.Gaps(p.rated().Clip(timing.Dates.On(account.Clock))) {
		kept = append(kept, timing.During.Within(account.Clock, span)...)
	}
	return kept
}

// slots cuts within into periods and yields those with kept steps. Each slot is valid until the next.
func (p *part) slots(period calendar.Period, within timeline.Span, kept spans) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		var s slot
		rest := kept
		for s.Span = range period.Cut(p.terms.Account.Cycles, within) {
			for len(rest) > 0 && rest[0].End <= s.Start {
				rest = rest[1:]
			}
			if len(rest) == 0 {
				return
			}
			s.kept = s.kept[:0]
			for i := 0; i < len(rest) && rest[i].Start < s.End; i++ {
				s.kept = append(s.kept, rest[i].Clip(s.Span))
			}
			if len(s.kept) > 0 && !yield(s) {
				return
			}
		}
	}
}
