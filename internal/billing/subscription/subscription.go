// Package subscription turns the events in a customer's life into edits of the account's entry.
//
// An edit touches only the keys that it is about, so it keeps those that it doesn't know. It does no I/O, and leaves
// it to the catalog's parser to check the result. Making the same edit again changes nothing.
package subscription

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// The moments that have names. Any other is a date, or a date and time, on the account's clock, or RFC 3339.
const (
	// Now is the next step boundary.
	Now = "now"
	// CycleEnd is the end of the running cycle, or before the subscription starts, of its first.
	CycleEnd = "cycle-end"
)

// Subscription is an account's entry at a moment. It is good for one edit.
type Subscription struct {
	entry           object
	changes, pauses []object
	account         *catalog.Account
	stepMs, nowMs   int64
}

// Open reads an account's entry.
func Open(c *catalog.Catalog, name string, entry json.RawMessage, nowMs int64) (*Subscription, error) {
	account, err := c.ParseEntry(name, entry)
	if err != nil {
		return nil, err
	}
	s := &Subscription{account: account, stepMs: c.StepMs, nowMs: nowMs}
	if err := json.Unmarshal(entry, &s.entry); err != nil {
		return nil, fmt.Errorf("read the entry of account %q: %w", name, err)
	}
	s.changes = s.entry.list("changes")
	s.pauses = s.entry.list("pauses")
	return s, nil
}

// edited returns the entry as it now is.
func (s *Subscription) edited() (json.RawMessage, error) {
	s.entry.setList("changes", s.changes)
	s.entry.setList("pauses", s.pauses)
	entry, err := json.Marshal(s.entry)
	if err != nil {
		return nil, fmt.Errorf("write the entry of account %q: %w", s.account.Name, err)
	}
	return entry, nil
}

// moment reads the value of a request's key. A named moment is never before the subscription starts.
func (s *Subscription) moment(key, text string) (int64, error) {
	switch text {
	case Now:
		return max(s.nextStep(s.nowMs), s.account.Subscription.Start), nil
	case CycleEnd:
		return s.runningCycle().NextMs, nil
	}
	var atMs int64
	if local, err := calendar.ParseLocal(text); err == nil {
		atMs = s.account.Clock.At(local)
	} else if at, err := time.Parse(time.RFC3339, text); err == nil {
		atMs = at.UnixMilli()
	} else {
		return 0, invalid("%s: %.60q is not %s, %s, a date (2026-06-12) or a time (2026-06-12T16:00)",
			key, text, Now, CycleEnd)
	}
	if atMs < 0 || atMs >= timeline.Forever {
		return 0, invalid("%s: %s is not from 1970 to 2298", key, text)
	}
	if next := s.nextStep(atMs); next != atMs {
		return 0, invalid("%s: %s is not a step boundary on the account's clock; the next is %s",
			key, text, s.local(next))
	}
	return atMs, nil
}

// nextStep returns the first step boundary, at or after a moment, that an entry can name.
// It can't name one in the second pass through an hour that the clock repeats.
func (s *Subscription) nextStep(atMs int64) int64 {
	clock := s.account.Clock
	stepMs := timeline.Floor(atMs+s.stepMs-1, s.stepMs)
	for clock.At(clock.Local(stepMs)) != stepMs {
		stepMs += s.stepMs
	}
	return stepMs
}

func (s *Subscription) runningCycle() calendar.Cycle {
	return s.account.Around(max(s.nowMs, s.account.Subscription.Start))
}

// local writes a moment as an entry does.
func (s *Subscription) local(atMs int64) string { return s.account.Clock.Local(atMs).String() }

// timeOf reads a time in a part of the entry. One that is absent is never.
func (s *Subscription) timeOf(part object, key string) int64 {
	local, err := calendar.ParseLocal(part.text(key))
	if err != nil {
		return timeline.Forever
	}
	return min(s.account.Clock.At(local), timeline.Forever)
}

// invalid refuses a request in the way that the parser refuses an entry.
func invalid(format string, arguments ...any) error {
	return catalog.EntryErrors{fmt.Sprintf(format, arguments...)}
}
