package consistency

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// This file sets each store against the witnesses to it.

func (g *Guard) checkDatabase(ctx context.Context, o *Observation) error {
	name := "database " + g.store.Database()
	blame := func(fault Fault, detail string) {
		o.Problems = append(o.Problems, Problem{Part: name, Fault: fault, Detail: detail, Database: true})
	}
	foreign := errors.Is(o.DatabaseErr, store.ErrOtherDeployment)
	switch {
	case foreign && o.Metered() == 0:
		// It is the streams that are new, so what they take would never be counted.
		o.Problems = append(o.Problems,
			Problem{Part: "the streams", Fault: Foreign, Detail: "are new, and " + name +
				" belongs to other NATS streams"})
	case foreign:
		blame(Foreign, "belongs to other NATS streams than these")
	case errors.Is(o.DatabaseErr, store.ErrNoDatabase) && o.Metered() > 0:
		blame(Missing, "is missing, empty or short of a table, though usage has been stored in it")
	}
	if o.DatabaseErr != nil {
		return nil //nolint:nilerr // The error is a finding of the observation, not a failure to make it.
	}
	for partition, checkpoint := range o.Checkpoints {
		if !checkpoint.Data.BackedBy(o.Marks, partition) {
			blame(Older,
				fmt.Sprintf("is older than the streams: it has usage up to message %d, and the meters stored %d",
					o.Marks[store.SummedMark(partition)].Sequence, checkpoint.Data.Sequence))
			return nil
		}
	}
	if o.Identity.HasRecords || o.Counts().Stored() == 0 {
		return nil
	}
	pruned, err := bus.Last[struct{}](ctx, g.bus, bus.RetentionMarkKey.Under())
	if err == nil && pruned.Sequence == 0 {
		blame(Missing, fmt.Sprintf("has no records, though the meters stored %d", o.Counts().Stored()))
	}
	return err
}

func (g *Guard) checkStreams(ctx context.Context, o *Observation) error {
	for _, family := range bus.Families {
		info := o.Streams[family]
		if info == nil {
			continue
		}
		if owner := bus.Owner(info); owner != "" && owner != g.bus.Deployment {
			o.blame(family, Foreign, "belongs to another deployment than stream %s", bus.State.Stream())
		}
		seen := o.Witnessed(family)
		switch state := info.State; {
		case family == bus.State:
		case state.LastSeq < seen.Sequence:
			o.blame(family, Older, "is older than the rest: it ends at message %d, and had reached %d",
				state.LastSeq, seen.Sequence)
		case seen.TimeNs != 0 && seen.Sequence >= state.FirstSeq && seen != lastOf(info):
			at, err := g.bus.TimeAt(ctx, family, seen.Sequence)
			if err != nil {
				return err
			}
			if !at.IsZero() && at.UnixNano() != seen.TimeNs {
				o.blame(family, Older, "has been put back: its message %d is not the one that was seen", seen.Sequence)
			}
		}
	}
	return nil
}

// lastOf returns a stream's position. The time is left out where it may not be the last message's.
func lastOf(info *jetstream.StreamInfo) store.Mark {
	mark := store.Mark{Sequence: info.State.LastSeq}
	if info.State.Msgs > 0 && info.State.NumDeleted == 0 {
		mark.TimeNs = info.State.LastTime.UnixNano()
	}
	return mark
}

func (g *Guard) checkState(ctx context.Context, o *Observation) error {
	if o.Streams[bus.State] == nil || o.stateLacks() == "" {
		return nil
	}
	// The state stream was read first, so it may just have moved on since.
	again := *o
	if err := again.readState(ctx, g.bus); err != nil {
		return err
	}
	if lacks := again.stateLacks(); lacks != "" {
		o.blame(bus.State, Older, "is older than the rest: it lacks %s", lacks)
	}
	return nil
}

// stateLacks says what the other stores show to be missing from the state stream, if anything.
func (o *Observation) stateLacks() string {
	name := StreamMark(bus.State)
	if seen := max(o.Marks[name].Sequence, o.remembered[name].Sequence); o.Positions.Data.Verified < seen {
		return fmt.Sprintf("message %d", seen)
	}
	for partition, checkpoint := range o.Checkpoints {
		if o.Marks[store.CheckpointMark(partition)].Sequence > query.NextMark(checkpoint) {
			return fmt.Sprintf("the last checkpoint of partition %d", partition)
		}
	}
	if usage := o.Streams[bus.Usage]; usage != nil && usage.State.FirstSeq > o.Metered()+1 {
		return fmt.Sprintf("the checkpoints up to usage message %d", usage.State.FirstSeq-1)
	}
	return ""
}

// InvoiceBasis is as much of an invoice's event as says what it depends on in the other streams.
type InvoiceBasis struct {
	Invoice struct {
		Sequence       uint64 `json:"sequence"`
		CatalogVersion int    `json:"catalog_version"`
	} `json:"invoice"`
}

// checkLastInvoice catches the case in which everything but the invoices has been put back.
func (g *Guard) checkLastInvoice(ctx context.Context, o *Observation) error {
	invoices := o.Streams[bus.Invoices]
	if len(o.Problems) > 0 || invoices.State.LastSeq <= o.Witnessed(bus.Invoices).Sequence {
		return nil
	}
	last, err := bus.Last[InvoiceBasis](ctx, g.bus, bus.Invoices.Under())
	if err != nil {
		return err
	}
	rated := last.Data.Invoice
	usage, err := g.bus.LastSequence(ctx, bus.Usage)
	if err != nil {
		return err
	}
	if usage < rated.Sequence {
		o.blame(bus.Usage, Older, "is older than the invoices: it ends at message %d, and one was rated at %d",
			usage, rated.Sequence)
	}
	catalog, err := bus.Last[terms.CatalogVersion](ctx, g.bus, bus.CatalogKey.Under())
	if err == nil && catalog.Data.Version < rated.CatalogVersion {
		o.blame(bus.State, Older, "is older than the invoices: it lacks catalog version %d", rated.CatalogVersion)
	}
	return err
}
