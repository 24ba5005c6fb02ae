package meter

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// decode adds a message's acceptable records to the round, and publishes why any others are not.
func (in *intake) decode(ctx context.Context, message *bus.Intake) error {
	in.round.arrivedMs = message.Time.UnixMilli()
	d := decoder{intake: in, message: message, partition: message.Partition}
	if message.Partition == bus.Shared {
		d.partition = in.partitions[0]
	}
	var unreadable error
	switch message.Kind {
	case bus.Published:
		// Judged by when it arrived, on the services' clock, so that reading it again decides alike.
		d.checker = usage.Checker{
			Catalog: in.Terms().Catalog,
			NowMs:   message.Time.Add(time.Until(in.Now())).UnixMilli(),
		}
		unreadable = backend.ReadPublished(
			message.Data,
			func(index int, record *usage.Record, err error) { d.published(ctx, index, record, err) },
		)
	case bus.Checked, bus.Backfill:
		unreadable = usage.ReadBatch(message.Data, d.checked)
	case bus.Control:
		unreadable = d.control(ctx)
	default:
		unreadable = fmt.Errorf("a message of the unknown kind %q", message.Kind)
	}
	if unreadable != nil {
		d.reject(store.MaxIndex, nil, unreadable)
	}
	if d.failure == nil {
		d.failure = d.forward(ctx)
	}
	if d.failure != nil {
		return d.failure
	}
	d.turnTo(d.partition)
	for i := 0; i < len(in.partitions) && message.Partition == bus.Shared; i++ {
		in.open.count(in.partitions[i], backend.Counts{}) // each must be seen to pass it
	}
	return d.publishRejections(ctx)
}

type decoder struct {
	*intake
	message   *bus.Intake
	checker   usage.Checker
	refreshed bool
	salt      string
	// counts are of the latest records, which are of partition.
	partition  int
	counts     backend.Counts
	rejections []bus.Event[backend.Rejection]
	// attached is set once a rejection carries the whole message.
	attached bool
	// misfiled holds records of accounts that belong to other partitions.
	misfiled *backend.Submission
	// failure is the services' own, and no fault of the message.
	failure error
}

// turnTo books the counts so far, and has the next go to a partition.
func (d *decoder) turnTo(partition int) {
	d.open.count(d.partition, d.counts)
	d.partition = partition
	d.counts = backend.Counts{}
}

func (d *decoder) accept(index int, record *usage.Record, value exact.Quantity) {
	if err := d.Terms().Unsealed(record); err != nil {
		d.reject(index, record, err)
		return
	}
	d.counts.Received++
	e := d.round.add(record, d.salt)
	e.Value = value
	e.Position = store.Position(d.message.Sequence, index)
	e.partition = d.partition
	e.Backfill = d.message.History
}

func (d *decoder) checked(index int, record *usage.Record, err error) {
	if d.message.Partition == bus.Shared {
		partition := d.Bus.Partition(record.Account)
		if !d.unread(partition, d.message.Sequence) {
			return
		}
		if partition != d.partition {
			d.turnTo(partition)
		}
	}
	var value exact.Quantity
	if err == nil {
		value, err = exact.ParseQuantity(record.Quantity)
	}
	if err != nil {
		d.reject(index, record, err)
		return
	}
	d.accept(index, record, value)
}

func (d *decoder) published(ctx context.Context, index int, record *usage.Record, err error) {
	var value exact.Quantity
	if err != nil {
		record = nil
	} else if err = backend.Address(record, d.message.Cloud, d.message.Account); err == nil {
		value, err = d.check(ctx, record)
	}
	if err == nil && d.Bus.Partition(record.Account) != d.message.Partition {
		if d.misfiled == nil {
			d.misfiled = d.NewSubmission()
			d.misfiled.Backfill = d.message.History
		}
		err = d.misfiled.Add(ctx, record)
		if err == nil {
			return
		}
	}
	if err != nil {
		d.reject(index, record, err)
		if len(d.rejections) >= maxHeldRejections && d.failure == nil {
			d.failure = d.publishRejections(ctx)
		}
		return
	}
	d.accept(index, record, value)
}

func (d *decoder) check(ctx context.Context, record *usage.Record) (exact.Quantity, error) {
	value, err := d.checker.Check(record)
	if err == nil || !errors.Is(err, usage.ErrUnknownResource) || d.refreshed {
		return value, err
	}
	// The catalog may have been applied a moment before the record was sent.
	d.refreshed = true
	terms, failure := d.Refresh(ctx)
	d.failure = errors.Join(d.failure, failure)
	if failure != nil {
		return value, err
	}
	d.checker = usage.Checker{Catalog: terms.Catalog, NowMs: d.checker.NowMs}
	return d.checker.Check(record)
}

// forward passes on the records whose subject named another account than they do.
func (d *decoder) forward(ctx context.Context) error {
	if d.misfiled == nil {
		return nil
	}
	messages, err := d.misfiled.Take()
	if err != nil {
		return err
	}
	for i := range messages {
		messages[i].ID = fmt.Sprintf("forward-%d-%d", d.message.Sequence, i)
	}
	return d.Bus.Submit(ctx, messages...)
}

func (d *decoder) control(ctx context.Context) error {
	var control backend.Control
	if err := json.Unmarshal(d.message.Data, &control); err != nil {
		return err
	}
	if control.Refresh || len(control.Mend) > 0 {
		_, d.failure = d.Refresh(ctx)
	}
	for _, stretch := range control.Mend {
		d.open.stale.mark(
			store.Key{Account: stretch.Account, Resource: stretch.Resource},
			timeline.Span{Start: stretch.StartMs, End: stretch.EndMs},
		)
	}
	if control.Void != nil {
		d.open.voids = append(d.open.voids, void{*control.Void, control.Correction, d.message.Sequence})
	}
	d.salt = control.Correction
	return usage.ReadBatch(control.Batch, d.checked)
}

const maxHeldRejections = 1000

// reject refuses a record, or with none, whatever is left of the message.
func (d *decoder) reject(index int, record *usage.Record, reason error) {
	d.counts = d.counts.Plus(backend.Counts{Received: 1, Rejected: 1})
	d.metrics.rejected.Inc()
	if d.failure != nil {
		return
	}
	// A record that is too large, or dated beyond what JSON can write, is kept as it came.
	if record != nil && !record.Showable() {
		record = nil
	}
	event := d.Rejection(d.message, index, record, reason)
	if record == nil && !d.attached {
		d.attached = true
		d.Attach(&event.Data, d.message.Data)
	}
	d.rejections = append(d.rejections, event)
}

func (d *decoder) publishRejections(ctx context.Context) error {
	if len(d.rejections) == 0 {
		return nil
	}
	defer func() { d.rejections = nil }()
	return bus.Publish(ctx, d.Bus, d.rejections...)
}
