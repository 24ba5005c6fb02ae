// Package demo fills an empty deployment with made-up customers: a catalog, their history, and live
// usage. All of it goes through the real pipeline, so every figure is one that the product computed.
package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/pkg/subject"
)

// Machine is the account that the catalog has for the machine that the demo runs on.
const Machine = "this-machine"

const author = "demo"

// checkpoint records how much usage has been sent, so that a demo whose data was kept can resume.
type checkpoint struct {
	StartMs   int64 `json:"start_ms"`
	ThroughMs int64 `json:"through_ms"`
}

// Demo is a deployment whose history has been loaded.
type Demo struct {
	backend *deployment.Deployment
	world   world
	sent    checkpoint
}

func checkpointSubject() string { return bus.DemoKey.Subject() }

// Load applies the catalog, sends the history up to now, and invoices the cycles that have ended.
func Load(ctx context.Context, b *deployment.Deployment) (*Demo, error) {
	stored, err := bus.Last[checkpoint](ctx, b.Bus, checkpointSubject())
	if err != nil {
		return nil, err
	}
	d := &Demo{backend: b, sent: stored.Data}
	nowMs := timeline.Floor(b.Now().UnixMilli(), livePace.levelsMs)
	if stored.Sequence == 0 {
		if b.Terms.Current().Version > 0 {
			return nil, errors.New("the data directory holds a deployment that is not a demo: choose another")
		}
		startMs := timeline.Floor(nowMs, timeline.Day) - historyDays*timeline.Day
		// By noon in UTC, every account's first day has begun.
		d.sent = checkpoint{startMs, startMs + 12*timeline.Hour}
		if err := bus.Put(ctx, b.Bus, checkpointSubject(), d.sent); err != nil {
			return nil, err
		}
	}
	d.world = newWorld(d.sent.StartMs, nowMs)
	if b.Terms.Current().Version == 0 {
		source, err := d.world.catalog()
		if err == nil {
			_, _, err = b.Terms.Apply(ctx, "catalog.yaml", source, author)
		}
		if err != nil {
			return nil, fmt.Errorf("apply the demo's catalog: %w", err)
		}
	}
	if err := d.backfill(ctx, nowMs); err != nil {
		return nil, fmt.Errorf("send the demo's history: %w", err)
	}
	if err := d.invoice(ctx); err != nil {
		return nil, fmt.Errorf("invoice the demo's history: %w", err)
	}
	return d, nil
}

func (d *Demo) backfill(ctx context.Context, nowMs int64) error {
	recentMs := nowMs - timeline.Day
	d.sent.ThroughMs = max(d.sent.ThroughMs, nowMs-(historyDays+1)*timeline.Day)
	for d.sent.ThroughMs < nowMs {
		toMs := nowMs
		p := recentPace
		if d.sent.ThroughMs < recentMs {
			toMs = min(d.sent.ThroughMs+4*timeline.Day, recentMs)
			p = oldPace
		}
		if err := d.send(ctx, toMs, p); err != nil {
			return err
		}
	}
	return nil
}

// send submits the records that are dated between the previous call and toMs.
func (d *Demo) send(ctx context.Context, toMs int64, p pace) error {
	submission := d.backend.Submitter.NewSubmission()
	submission.Backfill = p != livePace
	for _, record := range d.world.records(timeline.Span{Start: d.sent.ThroughMs, End: toMs}, p) {
		if err := submission.Add(ctx, &record); err != nil {
			return fmt.Errorf("a record of %s for %s: %w", record.Resource, record.Account, err)
		}
	}
	if err := submission.Commit(ctx); err != nil {
		return err
	}
	d.sent.ThroughMs = toMs
	return bus.Put(ctx, d.backend.Bus, checkpointSubject(), d.sent)
}

// invoice closes the past cycles, and marks all but each account's latest invoice as paid.
func (d *Demo) invoice(ctx context.Context) error {
	closed, err := d.backend.Invoicing.NewSession(ctx).CloseAll(ctx, "", invoicing.CloseOptions{By: author})
	if err != nil {
		return err
	}
	if len(closed.Failures) > 0 {
		return fmt.Errorf("account %q: %s", closed.Failures[0].Account, closed.Failures[0].Error)
	}
	for _, invoice := range closed.Invoices {
		if d.backend.Now().Sub(invoice.End) > 7*24*time.Hour {
			if _, err := d.backend.Invoicing.MarkPaid(ctx, invoice.Account, invoice.Number, "", author); err != nil {
				return err
			}
		}
	}
	return nil
}

// Run keeps the customers going until ctx ends.
func (d *Demo) Run(ctx context.Context) {
	b := d.backend
	// Start the live phase now, so that the first burst is not missed however long the history took to load.
	d.world.liveMs = timeline.Floor(b.Now().UnixMilli(), livePace.levelsMs)
	// One sender gets a resource's name wrong, so that there is a refusal to look at.
	mistake := fmt.Appendf(nil, `[{"time":%q,"resource":"vcpus","quantity":8}]`, b.Now().UTC().Format(time.RFC3339))
	if _, err := b.Bus.JS.Publish(ctx, subject.Usage("azure", "globex"), mistake); err != nil && ctx.Err() == nil {
		b.Log.Warn("could not send the demo's mistaken record", "error", err)
	}
	bus.KeepRunning(ctx, b.Log, "demo usage", func(ctx context.Context) error {
		for {
			nowMs := b.Now().UnixMilli()
			// If this machine was suspended, leave a gap instead of sending everything that was missed.
			d.sent.ThroughMs = max(d.sent.ThroughMs, nowMs-slowMs)
			if err := d.send(ctx, nowMs+1, livePace); err != nil {
				return err
			}
			untilNext := time.Duration(timeline.Ceil(nowMs+1, livePace.levelsMs)-b.Now().UnixMilli()) * time.Millisecond
			if err := bus.Sleep(ctx, untilNext); err != nil {
				return err
			}
		}
	})
}
