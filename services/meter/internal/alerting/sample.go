package alerting

import (
	"fmt"
	"maps"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Rules returns the alerts that watch a key at a moment.
func Rules(c *catalog.Catalog, key store.Key, nowMs int64) []*catalog.Alert {
	account, covered := c.Account(key.Account)
	if !covered || !account.Subscribed(nowMs) {
		return nil
	}
	rules := slices.Clone(account.PlanAt(nowMs).Alerts)
	return slices.DeleteFunc(rules, func(rule *catalog.Alert) bool { return rule.Resource.Name != key.Resource })
}

// Windowed reports whether an alert is on usage over time, and not on a present level.
func Windowed(rule *catalog.Alert) bool { return rule.WindowCycle || rule.WindowMs > 0 }

// Sample is what one alert of one account sees at a moment.
type Sample struct {
	Terms margin.Terms
	Rule  *catalog.Alert
	NowMs int64
	// Parts divided by Scale are in the same unit as Limit.
	Parts []aggregate.Part
	Scale *big.Int
	Limit func(catalog.Scope) *big.Rat
	// Through is a sequence up to which Parts take in every record.
	Through uint64
	// Window is the time that Parts cover, for an alert that has one.
	Window timeline.Span
}

// event describes the sample in one scope. The engine adds the state.
func (s Sample) event(scope string, value, limit *big.Rat) alert.Event {
	resource := s.Rule.Resource
	event := alert.Event{
		Account:  s.Terms.Account.Name,
		Name:     s.Rule.Name,
		Time:     timeline.Time(s.NowMs),
		Resource: resource.Name,
		By:       s.Rule.By,
		Scope:    scope,
		Value:    exact.Shown(value),
		Limit:    exact.Shown(limit),
		Unit:     resource.Unit,
		Excess:   "0",
		Action:   s.Rule.Action,
	}
	if Windowed(s.Rule) {
		event.Unit = resource.UsageUnit()
	}
	if value.Cmp(limit) > 0 {
		event.Excess = exact.Shown(new(big.Rat).Sub(value, limit))
	}
	if s.Rule.Action == catalog.Rollover {
		event.TargetCloud = s.cloudWithMostHeadroom(scope)
	}
	where := ""
	if s.Rule.By != catalog.Total {
		where = fmt.Sprintf(" of %s %q", s.Rule.By, scope)
	}
	event.Summary = fmt.Sprintf("%s%s is at %s of %s %s", resource.Name, where, event.Value, event.Limit, event.Unit)
	return event
}

// cloudWithMostHeadroom returns the cloud that is furthest under its own limit, or "" if none is under.
func (s Sample) cloudWithMostHeadroom(scope string) (best string) {
	used := aggregate.ByScope(s.Parts, catalog.ByCloud)
	clouds := s.Terms.Account.PhaseAt(s.NowMs).Limit(s.Rule.Resource.Name).Names(catalog.ByCloud)
	clouds = slices.AppendSeq(clouds, maps.Keys(used))
	slices.Sort(clouds)
	most := new(big.Rat)
	for _, cloud := range clouds {
		limit := s.Limit(catalog.Scope{By: catalog.ByCloud, Name: cloud})
		headroom := new(big.Rat).Sub(limit, used[cloud].Over(s.Scale))
		if headroom.Cmp(most) > 0 && (s.Rule.By != catalog.ByCloud || cloud != scope) {
			best = cloud
			most = headroom
		}
	}
	return best
}
