package consistency

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// maxClockSkew is far more than a working NTP allows, and far less than would close a cycle in the wrong hour.
const maxClockSkew = 5 * time.Minute

// Positions is the state stream's witness to the other streams.
type Positions struct {
	Streams store.Marks `json:"streams"`
	// Verified is where the state stream stood when it was last found to agree with the database. The database
	// has a copy. The stream's own sequence would not do, since one that is put back soon grows past it again.
	Verified uint64 `json:"verified"`
}

// Observation is one look at all the stores.
type Observation struct {
	Problems []Problem
	// Streams lacks those that are missing.
	Streams     map[bus.Family]*jetstream.StreamInfo
	Checkpoints []bus.Stored[query.Checkpoint]
	Positions   bus.Stored[Positions]
	Repair      bus.Stored[Repair]

	// DatabaseErr is why the database could not be read, if it could not. Being missing is among the Problems.
	DatabaseErr error
	Identity    store.Identity
	// Marks is the database's, unless that is missing or foreign.
	Marks store.Marks

	// remembered is what this process saw of the streams before.
	remembered store.Marks
	// skew is how far this machine's clock is ahead of that of NATS.
	skew time.Duration
}

// StreamMark returns the name under which a stream's position is witnessed.
func StreamMark(family bus.Family) store.MarkName { return store.StreamMark(string(family)) }

// Witnessed returns the furthest that a stream other than the state stream is known to have reached.
func (o *Observation) Witnessed(family bus.Family) store.Mark {
	name := StreamMark(family)
	furthest := store.Marks{}
	for _, witness := range []store.Marks{o.Positions.Data.Streams, o.Marks, o.remembered} {
		furthest.Raise(name, witness[name])
	}
	if family == bus.Usage {
		furthest.Raise(name, store.Mark{Sequence: o.Metered()})
	}
	return furthest[name]
}

// Metered returns the highest sequence of any checkpoint.
func (o *Observation) Metered() (sequence uint64) {
	for _, checkpoint := range o.Checkpoints {
		sequence = max(sequence, checkpoint.Data.Sequence)
	}
	return sequence
}

// Counts returns the sum of the checkpoints' counts.
func (o *Observation) Counts() (counts query.Counts) {
	for _, checkpoint := range o.Checkpoints {
		counts = counts.Plus(checkpoint.Data.Counts)
	}
	return counts
}

// Unused reports whether no meter has stored anything for these streams, so that any empty database will do.
func Unused(ctx context.Context, b *bus.Bus) (bool, error) {
	var o Observation
	err := o.readState(ctx, b)
	return o.Metered() == 0, err
}

// Inspect looks at the stores, and changes nothing. It waits for the database for as long as ctx lasts.
func (g *Guard) Inspect(ctx context.Context) (*Observation, error) {
	return g.observe(ctx, ctx, nil)
}

// observe reads each witness before what it is a witness to, since all of them move while it looks.
// Where that order can't be kept, it reads the suspect again.
func (g *Guard) observe(ctx, database context.Context, remembered store.Marks) (*Observation, error) {
	o := &Observation{remembered: remembered}
	if err := o.readState(ctx, g.bus); err != nil && !errors.Is(err, bus.ErrMissing) {
		return nil, fmt.Errorf("check the stores: %w", err)
	}
	o.readDatabase(database, g.store, g.bus.Deployment)
	for _, step := range []func(context.Context, *Observation) error{
		g.readStreams, g.checkDatabase, g.checkStreams, g.checkState, g.checkLastInvoice,
	} {
		if err := step(ctx, o); err != nil {
			return nil, fmt.Errorf("check the stores: %w", err)
		}
	}
	if o.Repair.Sequence != 0 && !o.Repair.Data.Rebuilt {
		o.Problems = append(o.Problems, Problem{Part: "a repair", Fault: Interrupted, Detail: "stopped halfway"})
	}
	if g.checkClock && o.skew.Abs() > maxClockSkew {
		o.Problems = append(o.Problems, Problem{Part: "this machine's clock", Fault: WrongClock,
			Detail: fmt.Sprintf("is %v from that of NATS", o.skew.Round(time.Minute))})
	}
	return o, nil
}

func (o *Observation) readState(ctx context.Context, b *bus.Bus) (err error) {
	o.Checkpoints = make([]bus.Stored[query.Checkpoint], b.OverflowPartition()+1)
	for partition := range o.Checkpoints {
		o.Checkpoints[partition], err = query.ReadCheckpoint(ctx, b, partition)
		if err != nil {
			return fmt.Errorf("read the checkpoints: %w", err)
		}
	}
	o.Positions, err = bus.Last[Positions](ctx, b, bus.PositionsKey.Subject())
	if err == nil {
		o.Repair, err = bus.Last[Repair](ctx, b, bus.RepairKey.Subject())
	}
	return err
}

func (o *Observation) readDatabase(ctx context.Context, s *store.Store, deployment string) {
	o.Identity, o.DatabaseErr = s.Identity(ctx)
	if o.DatabaseErr == nil && o.Identity.Deployment != deployment {
		o.DatabaseErr = store.ErrOtherDeployment
	}
	if o.DatabaseErr == nil {
		o.Marks, o.DatabaseErr = s.Marks(ctx)
	}
}

// ErrNoLeader reports a stream that can't be checked until its servers have elected a leader.
var ErrNoLeader = errors.New("it has no leader")

func (g *Guard) readStreams(ctx context.Context, o *Observation) error {
	o.Streams = map[bus.Family]*jetstream.StreamInfo{}
	for _, family := range bus.Families {
		if !g.bus.Needs(family) {
			continue
		}
		info, err := g.bus.Info(ctx, family)
		switch {
		case errors.Is(err, bus.ErrMissing):
			o.blame(family, Missing, "is missing")
			continue
		case err != nil:
			return err
		case info.Cluster != nil && info.Cluster.Leader == "":
			return fmt.Errorf("stream %s: %w", family.Stream(), ErrNoLeader) // a replica's answer may be stale
		}
		o.Streams[family] = info
		if family == bus.Usage {
			o.skew = g.now().Sub(info.TimeStamp)
		}
	}
	return nil
}

// blame notes a stream's problem, unless it has one already.
func (o *Observation) blame(family bus.Family, fault Fault, format string, arguments ...any) {
	if !slices.ContainsFunc(o.Problems, func(p Problem) bool { return p.Family == family }) {
		o.Problems = append(o.Problems, Problem{
			Part:   "stream " + family.Stream(),
			Fault:  fault,
			Detail: fmt.Sprintf(format, arguments...),
			Family: family,
		})
	}
}
