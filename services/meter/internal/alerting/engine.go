// Package alerting evaluates live alerts, and publishes each change of their state.
//
// An alert's last event is its state, and each event is appended by compare-and-set.
// So no restart or race between meters loses a change or doubles one.
package alerting

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

// maxResolveLag is how far behind the stream a meter may be and still resolve an
// alert. Further back, its levels may only seem to have run out.
const maxResolveLag = 3 * time.Second

// Engine holds the states of the alerts of one meter's accounts. It is safe for concurrent use.
type Engine struct {
	Bus        *bus.Bus
	Store      *store.Store
	Terms      *terms.Registry
	Assignment *partitions.Assignment
	Watermarks *partitions.Watermarks
	// Changes counts the published events, by state.
	Changes *prometheus.CounterVec

	mutex    sync.Mutex
	accounts map[string]map[instanceKey]*instance
}

// instance is one alert in one scope: the whole account, a cloud or a user.
type instance struct {
	alert.State
	last bus.Stored[alert.Event]
}

type instanceKey struct{ name, scope string }

// pendingAlert is the stored start of a `for` that is still running.
type pendingAlert struct {
	Account     string `json:"account"`
	Name        string `json:"name"`
	Scope       string `json:"scope"`
	OverSinceMs int64  `json:"over_since_ms"`
}

// instance returns an alert's instance, and makes it if there is none. The caller holds the mutex.
func (e *Engine) instance(account string, key instanceKey) *instance {
	if e.accounts == nil {
		e.accounts = map[string]map[instanceKey]*instance{}
	}
	if e.accounts[account] == nil {
		e.accounts[account] = map[instanceKey]*instance{}
	}
	if e.accounts[account][key] == nil {
		e.accounts[account][key] = &instance{}
	}
	return e.accounts[account][key]
}

// Load reads the states that earlier meters left.
func (e *Engine) Load(ctx context.Context) error {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	err := bus.Latest(ctx, e.Bus, bus.Alerts.Under(), func(stored bus.Stored[alert.Event]) error {
		// An alert with no resource is about an agent, and is the dispatcher's.
		if event := stored.Data; event.Resource != "" && e.Assignment.Owns(event.Account) {
			known := e.instance(event.Account, instanceKey{event.Name, event.Scope})
			*known = instance{State: alert.State{Firing: event.State == alert.Firing}, last: stored}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("load the alerts: %w", err)
	}
	err = bus.Latest(ctx, e.Bus, bus.PendingAlertKey.Under(), func(stored bus.Stored[pendingAlert]) error {
		if pending := stored.Data; pending.OverSinceMs != 0 && e.Assignment.Owns(pending.Account) {
			e.instance(pending.Account, instanceKey{pending.Name, pending.Scope}).OverSinceMs = pending.OverSinceMs
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("load the pending alerts: %w", err)
	}
	return nil
}

// Evaluate moves an alert on in each of its scopes. It reports whether any scope
// must be evaluated again soon even if its value doesn't change.
func (e *Engine) Evaluate(ctx context.Context, sample Sample) (pending bool, err error) {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	account := sample.Terms.Account.Name
	values := aggregate.ByScope(sample.Parts, sample.Rule.By)
	for key, known := range e.accounts[account] {
		// A scope that has stopped reporting is at 0.
		if _, seen := values[key.scope]; !seen && key.name == sample.Rule.Name && known.State != (alert.State{}) {
			values[key.scope] = exact.Int{}
		}
	}
	for _, scope := range slices.Sorted(maps.Keys(values)) {
		key := instanceKey{sample.Rule.Name, scope}
		var before alert.State
		if known := e.accounts[account][key]; known != nil {
			before = known.State
		}
		value := values[scope].Over(sample.Scale)
		limit := sample.Limit(catalog.Scope{By: sample.Rule.By, Name: scope})
		after := before.Next(sample.Rule, value, limit, sample.NowMs)
		if after != before {
			if err := e.transition(ctx, sample, key, after, sample.event(scope, value, limit)); err != nil {
				return false, fmt.Errorf("alert %q of %q: %w", key.name, account, err)
			}
			pending = pending || e.instance(account, key).State != after
		}
		pending = pending || after.OverSinceMs != 0
	}
	return pending, nil
}

// transition stores an instance's next state. It does nothing if this meter can't yet be sure of the change.
func (e *Engine) transition(
	ctx context.Context,
	sample Sample,
	key instanceKey,
	after alert.State,
	event alert.Event,
) error {
	account := sample.Terms.Account.Name
	known := e.instance(account, key)
	if after.Firing != known.Firing {
		if allowed, err := e.mayPublish(ctx, sample, known); !allowed || err != nil {
			return err
		}
		if err := e.publishChange(ctx, known, event); err != nil {
			return err
		}
	}
	if after.OverSinceMs != known.OverSinceMs {
		stored := pendingAlert{account, key.name, key.scope, after.OverSinceMs}
		if err := bus.Put(ctx, e.Bus, bus.PendingAlertKey.Subject(account, key.name, key.scope), stored); err != nil {
			return err
		}
	}
	known.State = after
	return nil
}

// mayPublish reports whether this meter knows enough to publish a change on the strength of a sample.
func (e *Engine) mayPublish(ctx context.Context, sample Sample, known *instance) (bool, error) {
	account := sample.Terms.Account.Name
	partition := e.Bus.Partition(account)
	if err := e.Assignment.CheckLead(ctx, partition, e.Watermarks.Observed.Load); err != nil {
		return false, err
	}
	if caughtUp, err := e.caughtUp(ctx, sample, known.last.Data.Sequence); !caughtUp || err != nil {
		return false, err
	}
	if known.Firing {
		read := max(e.Watermarks.Observed.Load(), e.Assignment.Start(partition).Data.Sequence)
		next, err := e.Bus.Next(ctx, partition, read)
		return next.Sequence == 0 || time.Since(next.Time) < maxResolveLag, err
	}
	if sample.Window.Empty() {
		return true, nil
	}
	// Usage that was all sent as history raises no alert.
	resources := []string{sample.Rule.Resource.Name}
	if sample.Rule.Resource.Kind == catalog.Work {
		resources = sample.Terms.Catalog.ResourceNames()
	}
	window := sample.Window
	window.Start -= sample.Rule.Resource.HoldMs
	return e.Store.HasLive(ctx, account, resources, window)
}

// caughtUp reports whether a sample takes in every record up to the sequence of the alert's last change.
// A meter that has just started may know less than the one that published that change.
func (e *Engine) caughtUp(ctx context.Context, sample Sample, needed uint64) (bool, error) {
	partition := e.Bus.Partition(sample.Terms.Account.Name)
	seen := max(sample.Through, e.Assignment.Start(partition).Data.Sequence)
	if seen >= needed {
		return true, nil
	}
	next, err := e.Bus.Next(ctx, partition, seen)
	if err != nil || next.Sequence != 0 && next.Sequence <= needed {
		return false, err
	}
	// No message lies in between now, but one may have been read and trimmed since the sample was taken.
	latest := e.Watermarks.Observed.Load()
	if Windowed(sample.Rule) {
		latest = e.Watermarks.Aggregated.Load().Through
	}
	return sample.Through >= latest, nil
}

// publishChange publishes an instance's change to its other state.
func (e *Engine) publishChange(ctx context.Context, known *instance, event alert.Event) (err error) {
	event.Sequence, err = e.Bus.LastSequence(ctx, bus.Usage)
	if err != nil {
		return err
	}
	event.State = alert.Firing
	event.Since = event.Time
	if known.Firing {
		event.State = alert.Resolved
		event.Since = known.last.Data.Since
		// The agents lift the action that they were given, whatever the catalog says now.
		event.Action = known.last.Data.Action
		event.TargetCloud = ""
	}
	subject := bus.Alerts.Subject(event.Account, event.Name, event.Scope)
	event.ID = e.Bus.EventID(subject, strconv.FormatUint(known.last.Sequence, 10))
	event.Summary = fmt.Sprintf("%s is %s for %s: %s", event.Name, event.State, event.Account, event.Summary)
	sequence, err := bus.Append(ctx, e.Bus, bus.Event[alert.Event]{
		Subject: subject, Type: "headroom.alert." + event.State, ID: event.ID, Time: event.Time, Data: event,
	}, known.last.Sequence)
	if err != nil {
		// The event may have been stored all the same, or another meter's may. The next attempt must know.
		if last, failure := bus.Last[alert.Event](ctx, e.Bus, subject); failure == nil {
			known.Firing = last.Data.State == alert.Firing
			known.last = last
		}
		return err
	}
	known.Firing = !known.Firing
	known.last = bus.Stored[alert.Event]{Sequence: sequence, Data: event}
	e.Changes.WithLabelValues(event.State).Inc()
	return nil
}

// ResolveRemoved resolves the firing alerts that the catalog no longer has.
// It returns the keys of those that still fire, which must stay watched.
func (e *Engine) ResolveRemoved(ctx context.Context, current *terms.Snapshot, nowMs int64) (map[store.Key]bool, error) {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	firing := map[store.Key]bool{}
	for account, instances := range e.accounts {
		for key, known := range instances {
			if !known.Firing {
				continue
			}
			event := known.last.Data
			watched := store.Key{Account: account, Resource: event.Resource}
			isSame := func(rule *catalog.Alert) bool { return rule.Name == key.name && rule.By == event.By }
			if slices.ContainsFunc(Rules(current.Catalog, watched, nowMs), isSame) {
				firing[watched] = true
				continue
			}
			// Another meter may have fired it under terms that this one has yet to read.
			if fresh, err := e.Terms.Refresh(ctx); err != nil || fresh != current {
				return firing, err
			}
			event.Time = timeline.Time(nowMs)
			event.Excess = "0"
			event.Summary = "it no longer applies"
			if err := e.publishChange(ctx, known, event); err != nil {
				return nil, fmt.Errorf("alert %q of %q: %w", key.name, account, err)
			}
		}
	}
	return firing, nil
}
