package httpapi

import (
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// Range is the query parameters of a half-open range. Embed it in a route's input.
type Range struct {
	From string `query:"from" doc:"RFC 3339, or a date or date and time on the account's clock"`
	To   string `query:"to" doc:"As from. It is not included."`
}

// On returns the range on a clock, taking an end that was left out from fallback.
func (r Range) On(clock calendar.Clock, fallback timeline.Span) (span timeline.Span, err error) {
	span.Start, err = Moment("from", r.From, clock, fallback.Start)
	if err != nil {
		return span, err
	}
	span.End, err = Moment("to", r.To, clock, fallback.End)
	if err == nil && r.From != "" && r.To != "" && span.End < span.Start {
		err = errs.Invalid("to (%s) is before from (%s)", r.To, r.From)
	}
	span.End = max(span.Start, span.End)
	return span, err
}

// Moment reads a parameter that is RFC 3339, or a date or date and time on a clock.
func Moment(name, text string, clock calendar.Clock, fallbackMs int64) (int64, error) {
	if text == "" {
		return fallbackMs, nil
	}
	var atMs int64
	if at, err := time.Parse(time.RFC3339Nano, text); err == nil {
		atMs = at.UnixMilli()
	} else if at, err := time.Parse(time.RFC3339Nano, strings.Replace(text, " ", "+", 1)); err == nil {
		atMs = at.UnixMilli() // a + that was not escaped in a URL
	} else if local, err := calendar.ParseLocal(text); err == nil {
		atMs = clock.At(local)
	} else {
		return 0, errs.Invalid("%s: %q is neither a date such as 2026-03-01 nor a time such as 2026-03-01T09:00:00Z",
			name,
			text,
		)
	}
	return min(max(atMs, 0), timeline.Forever), nil
}
