package meter

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// decoder reads one message into the intake's round.
type decoder struct {
	intake  *intake
	message *bus.Intake
	checker usage.Checker
	// refreshed is set once an unknown resource has made the decoder read the terms again.
	refreshed bool
	// correction is the id of the correction that the records are staged for, if any.
	correction string

	// counts are of the latest run of records, which all belong to partition.
	partition int
	counts    query.Counts

	// attached is set once a rejection carries the whole message.
	attached bool
	// forwarded holds the records of accounts that belong to other partitions.
	forwarded *submit.Submission
	// failure is an error of the services' own, and no fault of the message.
	failure error
}

// decode adds a message's acceptable records to the round, and publishes why any others are not acceptable.
func (in *intake) decode(ctx context.Context, message *bus.Intake) error {
	in.round.arrivedMs = message.Time.UnixMilli()
	d := decoder{intake: in, message: message, partition: message.Partition}
	if message.Partition == bus.Shared {
		d.partition = in.assignment.Numbers[0]
	}
	if unreadable := d.read(ctx); unreadable != nil {
		d.reject(ctx, store.MaxIndex, nil, unreadable)
	}
	if d.failure != nil {
		return d.failure
	}
	if err := d.forward(ctx); err != nil {
		return fmt.Errorf("forward records to their own partitions: %w", err)
	}
	d.countFor(d.partition)
	if message.Partition == bus.Shared {
		// Every partition's checkpoint must pass a shared message, even one with no record for it.
		for _, partition := range in.assignment.Numbers {
			in.batches.open.count(partition, query.Counts{})
		}
	}
	return nil
}

// read returns an error if the rest of the message is unreadable.
func (d *decoder) read(ctx context.Context) error {
	switch d.message.Kind {
	case bus.Published:
		// Times are checked against the message's arrival, on the services' clock, so that a replay decides alike.
		arrived := d.message.Time.Add(time.Until(d.intake.now()))
		d.checker = usage.Checker{Catalog: d.intake.terms.Current().Catalog, NowMs: arrived.UnixMilli()}
		return submit.ReadPublished(d.message.Data, func(index int, record *usage.Record, err error) {
			d.addPublished(ctx, index, record, err)
		})
	case bus.Checked, bus.Backfill:
		return d.readChecked(ctx, d.message.Data)
	case bus.Control:
		return d.readControl(ctx)
	}
	return fmt.Errorf("a message of the unknown kind %q", d.message.Kind)
}

// countFor adds the counts so far to the open batch, and starts counting for a partition.
func (d *decoder) countFor(partition int) {
	d.intake.batches.open.count(d.partition, d.counts)
	d.partition = partition
	d.counts = query.Counts{}
}

func (d *decoder) accept(ctx context.Context, index int, record *usage.Record, value exact.Quantity) {
	position := store.Position(d.message.Sequence, index)
	if d.correction != "" {
		// A correction is checked whole before it is committed, so none of its records is refused alone here.
		arrival := store.Arrival{Record: *record, Value: value, Position: position}
		d.intake.batches.open.staged.Add(&arrival, d.correction, d.partition, d.message.Time.UnixMilli())
		return
	}
	if err := d.intake.terms.Current().CheckRetention(record); err != nil {
		d.reject(ctx, index, record, err)
		return
	}
	d.counts.Received++
	e := d.intake.round.add(record)
	e.Value = value
	e.Position = position
	e.Backfill = d.message.History
	e.partition = d.partition
}

// readChecked takes records that a service has already checked and converted.
func (d *decoder) readChecked(ctx context.Context, batch []byte) error {
	return usage.ReadBatch(batch, func(index int, record *usage.Record, err error) {
		d.addChecked(ctx, index, record, err)
	})
}

func (d *decoder) addChecked(ctx context.Context, index int, record *usage.Record, err error) {
	if d.message.Partition == bus.Shared {
		partition := d.intake.bus.Partition(record.Account)
		if !d.intake.assignment.Unread(partition, d.message.Sequence) {
			return
		}
		if partition != d.partition {
			d.countFor(partition)
		}
	}
	var value exact.Quantity
	if err == nil {
		value, err = exact.ParseQuantity(record.Quantity)
	}
	if err != nil {
		d.reject(ctx, index, record, err)
		return
	}
	d.accept(ctx, index, record, value)
}

// addPublished takes a record that any NATS client may have sent.
func (d *decoder) addPublished(ctx context.Context, index int, record *usage.Record, unreadable error) {
	if unreadable != nil {
		d.reject(ctx, index, nil, unreadable)
	} else if err := d.route(ctx, index, record); err != nil {
		d.reject(ctx, index, record, err)
	}
}

// route checks a published record, and accepts it or sets it aside for another partition.
func (d *decoder) route(ctx context.Context, index int, record *usage.Record) error {
	if err := submit.Address(record, d.message.Cloud, d.message.Account); err != nil {
		return err
	}
	value, err := d.check(ctx, record)
	if err != nil {
		return err
	}
	if d.intake.bus.Partition(record.Account) == d.message.Partition {
		d.accept(ctx, index, record, value)
		return nil
	}
	if d.forwarded == nil {
		d.forwarded = d.intake.submitter.NewSubmission()
		d.forwarded.Backfill = d.message.History
	}
	return d.forwarded.Add(ctx, record)
}

func (d *decoder) check(ctx context.Context, record *usage.Record) (exact.Quantity, error) {
	value, err := d.checker.Check(record)
	if err == nil || !errors.Is(err, usage.ErrUnknownResource) || d.refreshed {
		return value, err
	}
	// The catalog may have been applied a moment before the record was sent.
	d.refreshed = true
	fresh, failure := d.intake.terms.Refresh(ctx)
	if failure != nil {
		d.failure = errors.Join(d.failure, failure)
		return value, err
	}
	d.checker = usage.Checker{Catalog: fresh.Catalog, NowMs: d.checker.NowMs}
	return d.checker.Check(record)
}

// forward passes on the records whose subject named another account than they do.
func (d *decoder) forward(ctx context.Context) error {
	if d.forwarded == nil {
		return nil
	}
	messages, err := d.forwarded.Take()
	if err != nil {
		return err
	}
	return d.intake.bus.SubmitOrPark(ctx, fmt.Sprint("forward-", d.message.Sequence), messages...)
}

func (d *decoder) readControl(ctx context.Context) error {
	var control submit.Control
	if err := json.Unmarshal(d.message.Data, &control); err != nil {
		return fmt.Errorf("decode an instruction: %w", err)
	}
	if control.Refresh || len(control.Recompute) > 0 {
		_, d.failure = d.intake.terms.Refresh(ctx)
	}
	open := d.intake.batches.open
	for _, span := range control.Recompute {
		open.stale.mark(store.Key{Account: span.Account, Resource: span.Resource}, span.Span())
	}
	if control.Void != nil || control.Commit != nil || len(control.Batch) > 0 {
		open.correction = d.newCorrection(control)
	}
	d.correction = control.Correction
	return d.readChecked(ctx, slices.Concat(control.Stage, control.Batch))
}

// newCorrection returns what the writer must do for an instruction, or nil if every partition has passed it.
func (d *decoder) newCorrection(control submit.Control) *correction {
	sequence := d.message.Sequence
	c := &correction{
		id: control.Correction, sequence: sequence, void: control.Void, duplicatesOnly: control.DuplicatesOnly,
	}
	for _, partition := range d.intake.assignment.Numbers {
		addressed := d.message.Partition == partition || d.message.Partition == bus.Shared
		if addressed && d.intake.assignment.Unread(partition, sequence) {
			c.partitions = append(c.partitions, partition)
		}
	}
	switch {
	case len(c.partitions) == 0:
		return nil
	case control.Commit != nil:
		c.commit = &store.Staged{Correction: c.id, Through: control.Commit.Through}
		c.minRecords = control.Commit.Records
	case len(control.Batch) > 0:
		c.commit = &store.Staged{Correction: c.id, After: sequence - 1, Through: sequence}
	}
	return c
}

// reject refuses a record, or with none, whatever is left of the message.
func (d *decoder) reject(ctx context.Context, index int, record *usage.Record, reason error) {
	d.counts = d.counts.Plus(query.Counts{Received: 1, Rejected: 1})
	d.intake.metrics.rejected.Inc()
	if d.failure != nil {
		return
	}
	// A record that is too large, or dated beyond what JSON can write, is kept as it came.
	if record != nil && !record.Showable() {
		record = nil
	}
	event := submit.RejectionEvent(d.intake.bus, d.message, index, record, reason)
	if record == nil && !d.attached {
		d.attached = true
		event.Data.Attach(d.message.Data, d.intake.bus.Conn.MaxPayload())
	}
	d.failure = d.intake.rejections.add(ctx, event)
}
