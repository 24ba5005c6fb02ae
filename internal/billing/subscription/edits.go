package subscription

import (
	"encoding/json"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// ChangePlan puts the account on a plan from a moment on. That replaces any change of plan that was to come later.
func (s *Subscription) ChangePlan(plan, at string) (json.RawMessage, error) {
	atMs, err := s.moment("at", at)
	if err != nil {
		return nil, err
	}
	span := s.account.Subscription
	switch {
	case atMs < span.Start:
		return nil, invalid("at: %s is before the subscription starts, at %s", at, s.local(span.Start))
	case atMs >= span.End:
		return nil, errs.Conflict("the subscription ends at %s, so resume it before changing its plan",
			s.local(span.End))
	}
	for _, change := range s.changes {
		fromMs := s.timeOf(change, "from")
		if fromMs > atMs && fromMs <= s.nowMs && change.has("plan") {
			return nil, errs.Conflict("the plan has changed since then, at %s: edit the account's changes instead",
				s.local(fromMs))
		}
		if fromMs >= atMs {
			delete(change, "plan")
		}
	}
	switch {
	case atMs == span.Start:
		s.entry.setText("plan", plan)
	case s.account.PlanAt(atMs-1).Name != plan:
		s.changeAt(atMs).setText("plan", plan)
	}
	s.changes = slices.DeleteFunc(s.changes, changesNothing)
	return s.edited()
}

// changeAt returns the change at a moment, which it adds if there is none.
func (s *Subscription) changeAt(atMs int64) object {
	index := slices.IndexFunc(s.changes, func(change object) bool { return s.timeOf(change, "from") >= atMs })
	if index < 0 {
		index = len(s.changes)
	} else if s.timeOf(s.changes[index], "from") == atMs {
		return s.changes[index]
	}
	change := object{}
	change.setText("from", s.local(atMs))
	s.changes = slices.Insert(s.changes, index, change)
	return change
}

func changesNothing(change object) bool {
	for key := range change {
		if key != "from" && change.has(key) {
			return false
		}
	}
	return true
}

// Cancel ends the subscription at a moment, and drops the changes and pauses that would have come after it.
// An end that has passed can be moved only to an earlier date.
func (s *Subscription) Cancel(at string) (json.RawMessage, error) {
	atMs, err := s.moment("at", at)
	if err != nil {
		return nil, err
	}
	span := s.account.Subscription
	ended := span.End <= s.nowMs
	switch {
	case ended && (at == Now || at == CycleEnd):
		return s.edited()
	case ended && atMs > span.End:
		return nil, errs.Conflict("the subscription ended at %s: resume it first", s.local(span.End))
	case atMs < span.Start:
		return nil, invalid("at: %s is before the subscription starts, at %s", at, s.local(span.Start))
	}
	later := func(part object) bool { return s.timeOf(part, "from") >= atMs }
	s.changes = slices.DeleteFunc(s.changes, later)
	s.pauses = slices.DeleteFunc(s.pauses, later)
	if atMs == span.Start {
		// An entry must end after it starts. One step that is paused bills nothing.
		atMs = s.nextStep(span.Start + 1)
		s.addPause(span.Start, atMs)
	}
	if atMs != span.End {
		s.entry.setText("end", s.local(atMs))
	}
	return s.edited()
}

// Resume has the account subscribed from a moment. It undoes a cancellation that comes at or after that moment, turns
// an earlier one into a pause, and ends the pause that the moment is in.
func (s *Subscription) Resume(at string) (json.RawMessage, error) {
	atMs, err := s.moment("at", at)
	if err != nil {
		return nil, err
	}
	span := s.account.Subscription
	if atMs < span.Start {
		return nil, invalid("at: %s is before the subscription starts, at %s", at, s.local(span.Start))
	}
	// away is the unbroken time without a subscription that is to end.
	away := timeline.Span{Start: atMs, End: atMs}
	for _, gap := range s.account.Pauses.Add(timeline.Span{Start: span.End, End: timeline.Forever}) {
		if gap.Contains(atMs) {
			away = gap
		}
	}
	s.pauses = slices.DeleteFunc(s.pauses, func(pause object) bool {
		fromMs := s.timeOf(pause, "from")
		return fromMs >= atMs && fromMs < away.End
	})
	extended := false
	for _, pause := range s.pauses {
		if s.timeOf(pause, "from") < atMs && s.timeOf(pause, "until") >= min(atMs, span.End) {
			pause.setText("until", s.local(atMs))
			extended = true
		}
	}
	if span.End < atMs && !extended {
		s.addPause(span.End, atMs)
	}
	delete(s.entry, "end")
	return s.edited()
}

func (s *Subscription) addPause(fromMs, untilMs int64) {
	pause := object{}
	pause.setText("from", s.local(fromMs))
	pause.setText("until", s.local(untilMs))
	s.pauses = append(s.pauses, pause)
}
