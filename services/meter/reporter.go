package meter

import (
	"context"
	"fmt"
	"log/slog"
	"math/big"
	"slices"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/services/meter/internal/alerting"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

// Reports come this often, or more rarely if that is needed to keep them to a small share of a core.
const (
	minReportInterval    = 500 * time.Millisecond
	reportIntervalFactor = 12
)

// headerBytes is kept free in a message for its headers.
const headerBytes = 1 << 10

// reporter is the stage that does the watching that needs ClickHouse: alerts with
// a window, rolling margins and closed windows.
type reporter struct {
	bus        *bus.Bus
	store      *store.Store
	terms      *terms.Registry
	now        func() time.Time
	log        *slog.Logger
	metrics    *metrics
	assignment *partitions.Assignment
	watermarks *partitions.Watermarks

	active  *activeKeys
	alerts  *alerting.Engine
	advisor *advisor
	// loaded is closed once the watcher has read the present levels and the alerts' states.
	loaded <-chan struct{}
}

// report is what one round of the reporter goes by.
type report struct {
	terms *terms.Snapshot
	view  query.View
	nowMs int64
	// summed is how far the sums in view go. Its records go further.
	summed uint64
	// newStep is set on the first report in a step.
	newStep bool
}

func (r *reporter) run(ctx context.Context) error {
	select {
	case <-r.loaded:
	case <-ctx.Done():
		return ctx.Err()
	}
	var lastStepMs int64
	interval := minReportInterval
	for bus.Sleep(ctx, interval) == nil {
		aggregated := r.watermarks.Aggregated.Load()
		if aggregated == nil {
			continue
		}
		started := time.Now()
		next := report{terms: r.terms.Current(), nowMs: r.now().UnixMilli(), summed: aggregated.Through}
		next.view = aggregated.Under(next.terms.Catalog)
		next.view.Through = max(next.view.Through, r.watermarks.Stored.Load())
		stepMs := timeline.Floor(next.nowMs, next.terms.Catalog.StepMs)
		next.newStep = stepMs != lastStepMs
		if err := r.report(ctx, next); err != nil {
			return err
		}
		lastStepMs = stepMs
		interval = max(minReportInterval, reportIntervalFactor*time.Since(started))
	}
	return ctx.Err()
}

func (r *reporter) report(ctx context.Context, at report) error {
	firing, err := r.alerts.ResolveRemoved(ctx, at.terms, at.nowMs)
	if err != nil {
		return err
	}
	keys, levels := r.active.collect(at.terms.Catalog, firing, at.newStep)
	if err := r.evaluateWindowed(ctx, at, keys); err != nil {
		return err
	}
	for resource, ofAccounts := range levels {
		if err := r.publishMargins(ctx, at, at.terms.Catalog.Resources[resource], ofAccounts); err != nil {
			return fmt.Errorf("publish the margins of %q: %w", resource, err)
		}
	}
	if !at.newStep {
		return nil
	}
	if err := r.publishWindows(ctx, at); err != nil {
		return fmt.Errorf("publish the closed windows: %w", err)
	}
	return nil
}

// evaluateWindowed evaluates the alerts that have a window, with one read for all the accounts that share one.
func (r *reporter) evaluateWindowed(ctx context.Context, at report, keys []store.Key) error {
	type read struct {
		resource string
		window   timeline.Span
	}
	groups := map[read][]alerting.Sample{}
	for _, key := range keys {
		for _, rule := range alerting.Rules(at.terms.Catalog, key, at.nowMs) {
			if alerting.Windowed(rule) {
				sample := at.windowSample(key.Account, rule)
				shared := read{key.Resource, sample.Window}
				groups[shared] = append(groups[shared], sample)
			}
		}
	}
	for shared, samples := range groups {
		accounts := make([]string, len(samples))
		for i, sample := range samples {
			accounts[i] = sample.Terms.Account.Name
		}
		slices.Sort(accounts)
		totals, err := at.view.Totals(ctx, shared.resource, slices.Compact(accounts), shared.window)
		if err != nil {
			return fmt.Errorf("read the usage of %q for its alerts: %w", shared.resource, err)
		}
		for _, sample := range samples {
			sample.Parts = totals[sample.Terms.Account.Name]
			if _, err := r.alerts.Evaluate(ctx, sample); err != nil {
				return err
			}
		}
	}
	return nil
}

// windowSample returns the sample for an alert with a window, without its usage.
func (at report) windowSample(account string, rule *catalog.Alert) alerting.Sample {
	own := at.terms.Of(account)
	window := timeline.Span{Start: at.nowMs - rule.WindowMs, End: at.nowMs}
	allowed := window
	if rule.WindowCycle {
		// The cycle's usage so far is set against the whole cycle's allowance.
		allowed = own.Account.Around(at.nowMs).Span
		window.Start = allowed.Start
	}
	return alerting.Sample{
		Terms:   own,
		Rule:    rule,
		NowMs:   at.nowMs,
		Scale:   rule.Resource.Scale(),
		Limit:   func(scope catalog.Scope) *big.Rat { return own.Allowed(rule.Resource, scope, allowed) },
		Through: at.summed,
		Window:  window,
	}
}

func (r *reporter) publishMargins(
	ctx context.Context,
	at report,
	resource *catalog.Resource,
	levels map[string][]aggregate.Part,
) error {
	rolling, err := query.RollingMargins(ctx, at.view, at.terms, resource, levels, at.nowMs)
	if err != nil {
		return err
	}
	events := make([]bus.Event[query.Margins], len(rolling))
	for i, margins := range rolling {
		if resource.Kind != catalog.Level {
			if err := r.advisor.observeMargins(at.terms.Catalog.Sampling, margins); err != nil {
				return err
			}
		}
		if err := margins.FitTo(int(r.bus.Conn.MaxPayload()) - headerBytes); err != nil {
			return err
		}
		subject := bus.Margins.Subject(margins.Account, resource.Name)
		events[i] = bus.Event[query.Margins]{
			Subject: subject,
			Type:    "headroom.margins.rolling",
			ID:      r.bus.EventID(subject, strconv.FormatInt(at.nowMs, 10)),
			Time:    margins.Time,
			Data:    margins,
		}
	}
	return publishOrDrop(ctx, r.bus, r.log, r.metrics, events)
}

// publishWindows publishes the windows that have closed since it last did, going back a day at most.
// A window's end is only known once the step after it is over.
func (r *reporter) publishWindows(ctx context.Context, at report) error {
	stepMs := at.terms.Catalog.StepMs
	untilMs := timeline.Floor(at.nowMs, stepMs) - stepMs
	subject := func(partition int) string { return bus.PublishedWindowsKey.Subject(strconv.Itoa(partition)) }
	since := map[int]int64{}
	unpublished := timeline.Span{Start: untilMs, End: untilMs}
	for _, partition := range r.assignment.Numbers {
		stored, err := bus.Last[int64](ctx, r.bus, subject(partition))
		if err != nil {
			return err
		}
		since[partition] = untilMs
		if stored.Sequence != 0 {
			since[partition] = max(stored.Data, untilMs-timeline.Day)
		}
		unpublished.Start = min(unpublished.Start, since[partition])
	}
	err := r.store.ScanWindows(ctx, store.Key{}, unpublished, func(day *store.WindowDay) error {
		sinceMs, owned := since[r.bus.Partition(day.Account)]
		var events []bus.Event[query.Window]
		for _, closed := range day.Windows {
			if owned && sinceMs < closed.End && closed.End <= untilMs {
				events = append(events, r.windowEvent(query.NewWindow(day.Key, closed)))
			}
		}
		return bus.Publish(ctx, r.bus, events...)
	})
	if err != nil {
		return err
	}
	for _, partition := range r.assignment.Numbers {
		if err := bus.Put(ctx, r.bus, subject(partition), untilMs); err != nil {
			return err
		}
	}
	return nil
}

func (r *reporter) windowEvent(closed query.Window) bus.Event[query.Window] {
	subject := bus.Margins.Subject(closed.Account, closed.Resource, "window")
	return bus.Event[query.Window]{
		Subject: subject,
		Type:    "headroom.margins.window",
		ID:      r.bus.EventID(subject, closed.Start.String(), closed.End.String()),
		Time:    closed.End,
		Data:    closed,
	}
}
