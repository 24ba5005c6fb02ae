package book

import (
	"math/big"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

const (
	// nearbyMs is how far before and after the same time of day the history is read. It also
	// absorbs a change to or from daylight saving time.
	nearbyMs = 2 * timeline.Hour
	// leastCoverage is the percentage of that history that must have records.
	leastCoverage = 95
	// maxSlots bounds the pieces of an estimate, whatever the period.
	maxSlots = 96
	// EstimateLifeMs is how long an estimate stays valid if no newer one replaces it.
	EstimateLifeMs = 30 * timeline.Minute
)

// Outlook is the input to an estimate.
type Outlook struct {
	// Used is the level of each past step. A step that is absent is missing, not idle.
	Used Profile
	// Limit covers both Past and Ahead.
	Limit Profile
	// Past ends where Ahead starts.
	Past, Ahead Interval
	// The estimate is constant within each period of PeriodMs, counted from Origin.
	Origin   Time
	PeriodMs int64
}

// Headroom returns the capacity that is expected to stay unused, or the reason why there is none.
//
// Each period gets the lowest headroom that any past step had near the same time of day, minus the recent
// growth in usage. A percentile would offer more, but it would ignore exactly the bursts that force a recall.
func (o Outlook) Headroom() (headroom Profile, reason string) {
	if o.Used.At(o.Past.End-1) == 0 {
		return nil, "no usage was reported for the last step"
	}
	reason = "its recent peaks leave no headroom"
	unused := o.Limit.Within(o.Past).Minus(o.Used)
	trend := o.trend()
	slotMs := timeline.Ceil(max(1, o.Ahead.lengthMs()/maxSlots), o.PeriodMs)
	for start := o.Ahead.Start.floor(o.Origin, slotMs); start < o.Ahead.End; start = start.Add(slotMs) {
		slot := Interval{start, start.Add(slotMs)}.clip(o.Ahead)
		var peak Quantity
		var seenMs, allMs int64
		least := MaxQuantity
		for _, window := range o.sameTimeOfDay(slot) {
			allMs += window.lengthMs()
			for _, piece := range o.Used.overlapping(window) {
				seen := piece.clip(window)
				seenMs += seen.lengthMs()
				peak = max(peak, piece.Quantity)
				least = min(least, unused.Lowest(seen))
			}
		}
		if seenMs == 0 || 100*seenMs < leastCoverage*allMs {
			reason = "too much of the look-back has no records"
			continue
		}
		// Missing steps count as having had no headroom.
		spare := min(least, o.Limit.Lowest(slot)-peak) - trend(slot.End)
		headroom = headroom.with(slot, max(0, spare).times(big.NewRat(seenMs, allMs)))
	}
	if len(headroom) > 0 {
		reason = ""
	}
	return headroom, reason
}

// sameTimeOfDay returns the parts of the past that predict a slot: the same time of day, on each earlier day.
func (o Outlook) sameTimeOfDay(slot Interval) (windows []Interval) {
	if o.Past.lengthMs() < timeline.Day {
		return []Interval{o.Past}
	}
	for backMs := timeline.Day; slot.End.Add(nearbyMs-backMs) > o.Past.Start; backMs += timeline.Day {
		window := Interval{slot.Start.Add(-backMs - nearbyMs), slot.End.Add(nearbyMs - backMs)}.clip(o.Past)
		if !window.empty() {
			windows = append(windows, window)
		}
	}
	return windows
}

// trend returns a function that gives the expected growth in usage by a future moment. It is never negative.
func (o Outlook) trend() func(Time) Quantity {
	rise := func(lengthMs, backMs int64) Quantity {
		recent := Interval{o.Past.End.Add(-lengthMs), o.Past.End}
		before, known := o.mean(Interval{recent.Start.Add(-backMs), recent.End.Add(-backMs)})
		if now, _ := o.mean(recent); known {
			return max(0, now-before)
		}
		return 0
	}
	// Compare whole days if there are two, so that the daily pattern is not mistaken for a trend.
	spanMs := max(1, min(timeline.Day, o.Past.lengthMs()/2))
	steady := rise(spanMs, spanMs)
	jump := rise(timeline.Hour, timeline.Day)
	return func(at Time) Quantity {
		spans := Quantity(timeline.Ceil(int64(at-o.Past.End), spanMs) / spanMs)
		return max(jump, min(steady, MaxQuantity/spans)*spans)
	}
}

// mean returns the mean level of an interval's steps that have records.
func (o Outlook) mean(interval Interval) (mean Quantity, known bool) {
	interval = interval.clip(o.Past)
	seenMs := o.Used.coveredMs(interval)
	if seenMs == 0 {
		return 0, false
	}
	return Quantity(o.Used.Within(interval).area().DivRound(seenMs)[0]), true
}

// Part returns a percentage of a profile, rounded down to thousandths of a unit.
func (p Profile) Part(share *big.Rat) (part Profile) {
	fraction := percent(share)
	for _, piece := range p {
		q := piece.Quantity.times(fraction)
		part = part.with(piece.Interval, q-q%(One/1000))
	}
	return part
}

// Estimate is what one opt-in can spare.
type Estimate struct {
	Lender
	Made  Time    `json:"made"`
	Spare Profile `json:"spare,omitempty"`
	// Reason says why there is nothing.
	Reason string `json:"reason,omitempty"`
}

// Use is an account's levels of one resource.
type Use struct {
	Total Profile
	Users map[string]Profile
}

// UseOf converts the result of a query that is grouped by user.
func UseOf(groups []timeline.Group, stepMs int64) Use {
	use := Use{Total: Levels(timeline.Total(groups), stepMs), Users: map[string]Profile{}}
	for _, group := range groups {
		use.Users[group.Values[0]] = Levels(group.Steps, stepMs)
	}
	return use
}

// LookBack returns the whole steps that an estimate reads.
func LookBack(c *catalog.Catalog, now Time) Interval {
	end := now.floor(0, c.StepMs)
	return Interval{end.Add(-timeline.Ceil(c.Market.LookBackMs, c.StepMs)), end}
}

// Estimates returns an estimate for each of an account's opt-ins for one resource. Capacity that the
// account has leased is never lent again, and its users together offer no more than the account can spare.
func Estimates(
	c *catalog.Catalog, account *catalog.Account, resource *catalog.Resource, use Use, now Time,
) (estimates []Estimate) {
	terms := margin.Terms{Catalog: c, Account: account}
	past := LookBack(c, now)
	ahead := Interval{past.End, past.End.Add(timeline.Ceil(c.Market.HorizonMs, c.StepMs))}
	headroom := func(user string, used Profile, periodMs int64) (Profile, string) {
		return Outlook{
			Used: used, Limit: Limits(terms, resource, user, past.hull(ahead)), Past: past, Ahead: ahead,
			Origin: originOf(account, now), PeriodMs: periodMs,
		}.Headroom()
	}
	var promised Profile
	for _, optIn := range account.Contributions {
		if optIn.Resource != resource.Name {
			continue
		}
		e := Estimate{Lender: Lender{account.Name, optIn.User, resource.Name}, Made: now}
		whole, reason := headroom("", use.Total, optIn.PeriodMs)
		own := whole
		if optIn.User != "" && reason == "" {
			own, reason = headroom(optIn.User, use.Users[optIn.User], optIn.PeriodMs)
		}
		e.Spare = own.Part(optIn.Share).Min(whole.Minus(promised)).tradable(account)
		e.Reason = reason
		promised = promised.Plus(e.Spare)
		estimates = append(estimates, e)
	}
	return estimates
}

// originOf returns a moment from which an account's periods are counted, so that they follow its clock.
func originOf(account *catalog.Account, now Time) Time {
	return now - Time(account.Clock.Local(int64(now)))
}
