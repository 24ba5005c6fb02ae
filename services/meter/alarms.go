package meter

import (
	"context"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// staleView is how far behind the stream a meter may be and still resolve an
// alert. Further back, its levels may only seem to have run out.
const staleView = 3 * time.Second

// alarms holds the states of alerts. An alert's last event is its state, and
// each is appended by compare-and-set, so no restart or race loses or doubles one.
type alarms struct {
	*shift
	read *atomic.Uint64

	mutex    sync.Mutex
	accounts map[string]map[alarmName]*alarm
}

type alarmName struct{ name, scope string }

type alarm struct {
	alert.State
	last bus.Stored[alert.Event]
}

// wait is the stored start of a `for` that is still running.
type wait struct {
	Account     string `json:"account"`
	Name        string `json:"name"`
	Scope       string `json:"scope"`
	OverSinceMs int64  `json:"over_since_ms"`
}

func (a *alarms) of(account string, name alarmName) *alarm {
	if a.accounts[account] == nil {
		a.accounts[account] = map[alarmName]*alarm{}
	}
	if a.accounts[account][name] == nil {
		a.accounts[account][name] = &alarm{}
	}
	return a.accounts[account][name]
}

func (a *alarms) load(ctx context.Context) error {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	err := bus.Latest(ctx, a.Bus, bus.Alerts.Under(), func(stored bus.Stored[alert.Event]) error {
		if event := stored.Data; event.Resource != "" && a.owns(event.Account) {
			*a.of(event.Account, alarmName{event.Name, event.Scope}) = alarm{
				State: alert.State{Firing: event.State == alert.Firing},
				last:  stored,
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return bus.Latest(ctx, a.Bus, bus.State.Under("waits"), func(stored bus.Stored[wait]) error {
		if w := stored.Data; w.OverSinceMs != 0 && a.owns(w.Account) {
			a.of(w.Account, alarmName{w.Name, w.Scope}).OverSinceMs = w.OverSinceMs
		}
		return nil
	})
}

// judgement is what one alert of one account sees at a moment.
type judgement struct {
	terms margin.Terms
	rule  *catalog.Alert
	nowMs int64
	// parts count 1/scale of the unit that limit is in.
	parts []aggregate.Part
	scale *big.Int
	limit func(catalog.Scope) *big.Rat
	// through is a sequence up to which parts take in every record.
	through uint64
	// window is where the usage was, for an alert that has one.
	window timeline.Span
}

// judge moves an alert on in each of its scopes, and reports whether any is
// waiting for something other than a change of value.
func (a *alarms) judge(ctx context.Context, j judgement) (unsettled bool, err error) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	account := j.terms.Account.Name
	values := aggregate.ByScope(j.parts, j.rule.By)
	for name, known := range a.accounts[account] {
		if _, seen := values[name.scope]; !seen && name.name == j.rule.Name && known.State != (alert.State{}) {
			values[name.scope] = exact.Int{}
		}
	}
	for _, scope := range slices.Sorted(maps.Keys(values)) {
		name := alarmName{j.rule.Name, scope}
		var before alert.State
		if known := a.accounts[account][name]; known != nil {
			before = known.State
		}
		value := values[scope].Over(j.scale)
		limit := j.limit(catalog.Scope{By: j.rule.By, Name: scope})
		after := before.Next(j.rule, value, limit, j.nowMs)
		if after != before {
			if err := a.move(ctx, j, name, after, j.event(scope, value, limit)); err != nil {
				return false, err
			}
			unsettled = unsettled || a.of(account, name).State != after
		}
		unsettled = unsettled || after.OverSinceMs != 0
	}
	return unsettled, nil
}

func (a *alarms) move(ctx context.Context, j judgement, name alarmName, after alert.State, event alert.Event) error {
	account := j.terms.Account.Name
	state := a.of(account, name)
	if after.Firing != state.Firing {
		if sure, err := a.sure(ctx, j, state); !sure || err != nil {
			return err
		}
		if err := a.flip(ctx, state, event); err != nil {
			return err
		}
	}
	if after.OverSinceMs != state.OverSinceMs {
		stored := wait{account, name.name, name.scope, after.OverSinceMs}
		if err := bus.Put(ctx, a.Bus, bus.State.Subject("waits", account, name.name, name.scope), stored); err != nil {
			return err
		}
	}
	state.State = after
	return nil
}

// sure reports whether this meter's view is good enough to publish a change on.
func (a *alarms) sure(ctx context.Context, j judgement, state *alarm) (bool, error) {
	account := j.terms.Account.Name
	partition := a.Bus.Partition(account)
	if err := a.checkLead(ctx, partition, a.read.Load); err != nil {
		return false, err
	}
	// A meter that has just started knows less than the one that made the last change did.
	began := a.began[partition].Data.Sequence
	if seen, needed := max(j.through, began), state.last.Data.Sequence; seen < needed {
		if next, err := a.Bus.Next(ctx, partition, seen); err != nil || next.Sequence != 0 && next.Sequence <= needed {
			return false, err
		}
		latest := a.read.Load()
		if windowed(j.rule) {
			latest = a.folder.view.Load().Through
		}
		if j.through < latest {
			return false, nil // what it lacked may have been read, and trimmed, since
		}
	}
	if state.Firing {
		next, err := a.Bus.Next(ctx, partition, max(a.read.Load(), began))
		return next.Sequence == 0 || time.Since(next.Time) < staleView, err
	}
	if j.window.Empty() {
		return true, nil
	}
	// History alone raises no alert.
	resources := []string{j.rule.Resource.Name}
	window := j.window
	if j.rule.Resource.Kind == catalog.Work {
		resources = j.terms.Catalog.ResourceNames()
	}
	window.Start -= j.rule.Resource.HoldMs
	return a.Store.HasLive(ctx, account, resources, window)
}

// flip publishes an alert's change to its other state.
func (a *alarms) flip(ctx context.Context, state *alarm, event alert.Event) (err error) {
	event.Sequence, err = a.Bus.LastSequence(ctx, bus.Usage)
	if err != nil {
		return err
	}
	event.State = alert.Firing
	event.Since = event.Time
	if state.Firing {
		// The agents lift the action that they were given, whatever the catalog says now.
		event.State = alert.Resolved
		event.Since = state.last.Data.Since
		event.Action = state.last.Data.Action
		event.TargetCloud = ""
	}
	subject := bus.Alerts.Subject(event.Account, event.Name, event.Scope)
	event.ID = a.EventID(subject, strconv.FormatUint(state.last.Sequence, 10))
	event.Summary = fmt.Sprintf("%s is %s for %s: %s", event.Name, event.State, event.Account, event.Summary)
	sequence, err := bus.Append(ctx, a.Bus, bus.Event[alert.Event]{
		Subject: subject, Type: "headroom.alert." + event.State, ID: event.ID, Time: event.Time, Data: event,
	}, state.last.Sequence)
	if err == nil {
		state.Firing = !state.Firing
		state.last = bus.Stored[alert.Event]{Sequence: sequence, Data: event}
		a.metrics.alerts.WithLabelValues(event.State).Inc()
	}
	return err
}

func (j judgement) event(scope string, value, limit *big.Rat) alert.Event {
	resource := j.rule.Resource
	event := alert.Event{
		Account:  j.terms.Account.Name,
		Name:     j.rule.Name,
		Time:     timeline.Time(j.nowMs),
		Resource: resource.Name,
		By:       j.rule.By,
		Scope:    scope,
		Value:    exact.Shown(value),
		Limit:    exact.Shown(limit),
		Unit:     resource.Unit,
		Excess:   "0",
		Action:   j.rule.Action,
	}
	if windowed(j.rule) {
		event.Unit = resource.UsageUnit()
	}
	if value.Cmp(limit) > 0 {
		event.Excess = exact.Shown(new(big.Rat).Sub(value, limit))
	}
	if j.rule.Action == catalog.Rollover {
		event.TargetCloud = j.roomiestCloud(scope)
	}
	where := ""
	if j.rule.By != catalog.Total {
		where = fmt.Sprintf(" of %s %q", j.rule.By, scope)
	}
	event.Summary = fmt.Sprintf("%s%s is at %s of %s %s", resource.Name, where, event.Value, event.Limit, event.Unit)
	return event
}

// roomiestCloud returns the cloud that is furthest under its own limit, or "" if none is under.
func (j judgement) roomiestCloud(scope string) string {
	used := aggregate.ByScope(j.parts, catalog.ByCloud)
	clouds := append(
		j.terms.Account.PhaseAt(j.nowMs).Limit(j.rule.Resource.Name).Names(catalog.ByCloud),
		slices.Collect(maps.Keys(used))...)
	slices.Sort(clouds)
	best := ""
	most := new(big.Rat)
	for _, cloud := range clouds {
		room := new(big.Rat).Sub(j.limit(catalog.Scope{By: catalog.ByCloud, Name: cloud}), used[cloud].Over(j.scale))
		if room.Cmp(most) > 0 && (j.rule.By != catalog.ByCloud || cloud != scope) {
			best = cloud
			most = room
		}
	}
	return best
}

// sweep resolves the firing alerts that the catalog no longer has, and returns
// the keys of the alerts that are not quiet, which must stay watched.
func (a *alarms) sweep(ctx context.Context, terms *backend.Terms, nowMs int64) (map[store.Key]bool, error) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	alive := map[store.Key]bool{}
	for account, states := range a.accounts {
		for name, state := range states {
			if !state.Firing {
				continue
			}
			event := state.last.Data
			key := store.Key{Account: account, Resource: event.Resource}
			if slices.ContainsFunc(
				rulesFor(terms, key, nowMs),
				func(rule *catalog.Alert) bool { return rule.Name == name.name && rule.By == event.By },
			) {
				alive[key] = true
				continue
			}
			// Another meter may have fired it under terms that this one has yet to read.
			if fresh, err := a.Refresh(ctx); err != nil || fresh != terms {
				return alive, err
			}
			event.Time = timeline.Time(nowMs)
			event.Excess = "0"
			event.Summary = "it no longer applies"
			if err := a.flip(ctx, state, event); err != nil {
				return nil, err
			}
		}
	}
	return alive, nil
}
