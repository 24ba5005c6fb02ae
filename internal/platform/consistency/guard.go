package consistency

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const (
	watchInterval = 5 * time.Second
	// retryInterval replaces watchInterval while something is wrong.
	retryInterval = time.Second
	// briefWait is how long a check waits for the database where it can do without: usage must be taken meanwhile.
	briefWait = 2 * time.Second
)

// Guard checks the stores, and stands before every write to a stream and every query.
//
// A check takes a few milliseconds. The gates go by the last one, until the process has
// reconnected to either server or its clock has jumped. Whatever can't be undone checks anew.
type Guard struct {
	bus        *bus.Bus
	store      *store.Store
	log        *slog.Logger
	now        func() time.Time
	checkClock bool
	started    time.Time

	// Each gate checks once for all its waiters. They are apart so that no write waits for a slow database.
	writes, queries *semaphore.Weighted
	mutex           sync.Mutex
	last            atomic.Pointer[verdict]
}

// verdict is the outcome of a check.
type verdict struct {
	began time.Time
	epoch epoch
	dials uint64

	problems  []Problem
	repairing bool
	// databaseErr is set if the database could not be checked.
	databaseErr error
	// seen is how far the streams are known to have come.
	seen store.Marks
}

// epoch changes whenever the streams or the clock may no longer be the ones that were checked.
type epoch struct {
	reconnects uint64
	// clockOffset is the wall clock less the monotonic one.
	clockOffset time.Duration
}

// NewGuard returns a guard of a Bus and a Store that has no gate. With checkClock, now must agree with NATS.
func NewGuard(b *bus.Bus, s *store.Store, log *slog.Logger, now func() time.Time, checkClock bool) *Guard {
	g := &Guard{
		bus:        b,
		store:      s,
		log:        log,
		now:        now,
		checkClock: checkClock,
		started:    time.Now(),
		writes:     semaphore.NewWeighted(1),
		queries:    semaphore.NewWeighted(1),
	}
	g.last.Store(&verdict{})
	return g
}

func (g *Guard) epoch() epoch {
	e := epoch{reconnects: g.bus.Conn.Stats().Reconnects}
	if g.checkClock {
		e.clockOffset = g.now().Round(0).Sub(g.started.Round(0)) - time.Since(g.started)
	}
	return e
}

func (g *Guard) holds(v *verdict) bool {
	now := g.epoch()
	return !v.began.IsZero() && v.epoch.reconnects == now.reconnects &&
		(v.epoch.clockOffset-now.clockOffset).Abs() < time.Second
}

// AllowWrite refuses a write to any stream while one of them, or the clock, is wrong. It needs no database.
func (g *Guard) AllowWrite(ctx context.Context) error {
	v, err := g.ensure(ctx, g.writes, briefWait, g.holds)
	if err != nil {
		return err
	}
	return refusal(v.problems, stopsWrites)
}

// AllowQuery refuses a query while anything is wrong.
func (g *Guard) AllowQuery(ctx context.Context) error {
	v, err := g.ensure(ctx, g.queries, time.Minute, func(v *verdict) bool {
		return g.holds(v) && (len(v.problems) > 0 || v.databaseErr == nil && v.dials == g.store.Dials())
	})
	if err != nil {
		return err
	}
	return v.err()
}

func (v *verdict) err() error { return cmp.Or(refusal(v.problems, stopsQueries), v.databaseErr) }

// ensure returns the last verdict if that is still good, and otherwise a new one.
func (g *Guard) ensure(
	ctx context.Context, turn *semaphore.Weighted, wait time.Duration, good func(*verdict) bool,
) (*verdict, error) {
	if v := g.last.Load(); good(v) {
		return v, nil
	}
	if err := turn.Acquire(ctx, 1); err != nil {
		return nil, fmt.Errorf("wait for a check of the stores: %w", err)
	}
	defer turn.Release(1)
	if v := g.last.Load(); good(v) {
		return v, nil
	}
	v, _, err := g.check(ctx, wait)
	return v, err
}

// check observes the stores, waiting only so long for the database, and acts on the outcome.
func (g *Guard) check(ctx context.Context, wait time.Duration) (*verdict, *Observation, error) {
	v := &verdict{began: time.Now(), epoch: g.epoch(), dials: g.store.Dials(), seen: store.Marks{}}
	maps.Copy(v.seen, g.last.Load().seen)
	database, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	o, err := g.observe(ctx, database, v.seen)
	if err != nil {
		return nil, nil, err
	}
	v.problems = o.Problems
	v.repairing = o.Repair.Sequence != 0
	v.databaseErr = o.DatabaseErr
	// What the database has witnessed is remembered, so that a problem doesn't seem to end when that goes away.
	for _, family := range bus.Families {
		v.seen.Raise(StreamMark(family), o.Marks[StreamMark(family)])
	}
	if len(o.Problems) == 0 {
		for name, mark := range o.positions() {
			v.seen.Raise(name, mark)
		}
	}
	g.adopt(v)
	g.setIntake(ctx, v, o)
	return v, o, nil
}

// positions returns how far each stream but the state stream has come.
func (o *Observation) positions() store.Marks {
	marks := store.Marks{}
	for family, info := range o.Streams {
		if family != bus.State {
			marks.Raise(StreamMark(family), lastOf(info))
		}
	}
	return marks
}

// adopt makes a verdict the last one, unless a later check has ended first.
func (g *Guard) adopt(v *verdict) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	before := g.last.Load()
	if v.began.Before(before.began) {
		return
	}
	g.last.Store(v)
	for _, problem := range v.problems {
		if !slices.Contains(before.problems, problem) {
			g.log.Error("nothing will be billed or trimmed", "because", problem.String(), "remedy", problem.Remedy())
		}
	}
	if len(before.problems) > 0 && v.err() == nil {
		g.log.Info("the stores agree again")
	}
}

// setIntake closes the usage stream to those who publish straight to it, and opens it again once all is sound.
func (g *Guard) setIntake(ctx context.Context, v *verdict, o *Observation) {
	usage := o.Streams[bus.Usage]
	closed := slices.ContainsFunc(v.problems, stopsIntake)
	if usage == nil || closed == bus.ClosedFor(usage, bus.StoresDisagree) || !closed && v.err() != nil {
		return
	}
	if _, err := g.bus.SetClosed(ctx, bus.StoresDisagree, closed); err != nil {
		g.log.Warn("could not open or close the usage stream", "closed", closed, "error", err)
	}
}

// Start makes the first check. It fails if no stream may be written to, or if the database can't ever be used.
// If that is only away or wrong, the process can start, and take usage.
func (g *Guard) Start(ctx context.Context) error {
	v, _, err := g.check(ctx, 5*briefWait)
	switch {
	case err != nil:
		return err
	case slices.ContainsFunc(v.problems, stopsIntake):
		return refusal(v.problems, stopsQueries)
	case store.Unreachable(v.databaseErr):
		g.log.Warn("starting without ClickHouse: usage will wait in its stream", "error", v.databaseErr)
		return nil
	case len(v.problems) > 0:
		return nil
	}
	return v.databaseErr
}

// Check looks at the stores anew, and fails unless they are all there and agree.
func (g *Guard) Check(ctx context.Context) error {
	_, err := g.verify(ctx)
	return err
}

func (g *Guard) verify(ctx context.Context) (*Observation, error) {
	v, o, err := g.check(ctx, time.Minute)
	if err != nil {
		return nil, err
	}
	return o, v.err()
}

// Refusal returns what the last check found wrong, or nil.
func (g *Guard) Refusal() error { return refusal(g.last.Load().problems, stopsQueries) }

// Repairing reports whether the last check found a repair that is not finished.
func (g *Guard) Repairing() bool { return g.last.Load().repairing }

// AllowBilling is Check that also fails while a repair is unfinished, since usage may still be missing then.
func (g *Guard) AllowBilling(ctx context.Context) error {
	o, err := g.verify(ctx)
	if err == nil && o.Repair.Sequence != 0 {
		return errRepairing
	}
	return err
}

var errRepairing = fmt.Errorf("billing is %w: send again what the repair listed, and run headroom repair finish",
	ErrRefused)

// Watch checks the stores again and again, and keeps the witnesses up to date, until ctx ends.
func (g *Guard) Watch(ctx context.Context) {
	for {
		interval := watchInterval
		if g.last.Load().err() != nil {
			interval = retryInterval
		}
		if bus.Sleep(ctx, interval) != nil {
			return
		}
		// An outage is for the services to report, and the next round tries again.
		v, o, err := g.check(ctx, watchInterval)
		if err == nil && len(v.problems) == 0 && o.unwitnessed() {
			_, _ = g.witness(ctx, o)
		}
	}
}

// unwitnessed reports whether a stream has moved, and no other process has seen to that lately.
func (o *Observation) unwitnessed() bool {
	state := o.Streams[bus.State]
	if state.TimeStamp.Sub(o.Positions.Time) < watchInterval/2 {
		return false
	}
	for name, mark := range o.positions() {
		if mark.Sequence > o.Positions.Data.Streams[name].Sequence {
			return true
		}
	}
	return state.State.LastSeq > o.Positions.Sequence
}

// Witness is Check that then records how far every stream has come. Call it before anything
// is deleted on the strength of another store, and after anything that must not be lost unnoticed.
func (g *Guard) Witness(ctx context.Context) error {
	o, err := g.verify(ctx)
	if err == nil {
		_, err = g.witness(ctx, o)
	}
	return err
}

// AllowDeletion is AllowBilling and Witness. It also notes in the database that rows are gone on the
// strength of the state stream as it is now. With an older one, they would be taken for usage that never was.
func (g *Guard) AllowDeletion(ctx context.Context) error {
	o, err := g.verify(ctx)
	if err != nil {
		return err
	}
	if o.Repair.Sequence != 0 {
		return errRepairing
	}
	verified, err := g.witness(ctx, o)
	if err != nil {
		return err
	}
	return g.store.RaiseMarks(ctx, store.Marks{store.DeletedMark: {Sequence: verified}})
}

// witness returns the sequence up to which the state stream is verified.
func (g *Guard) witness(ctx context.Context, o *Observation) (uint64, error) {
	marks := o.positions()
	stored, err := bus.Update(ctx, g.bus, bus.PositionsKey.Subject(), func(p *Positions) error {
		for name, mark := range p.Streams {
			marks.Raise(name, mark)
		}
		p.Streams = marks
		if o.DatabaseErr == nil {
			p.Verified = max(p.Verified, o.Streams[bus.State].State.LastSeq)
		}
		return nil
	})
	if err != nil || o.DatabaseErr != nil {
		return 0, err
	}
	marks.Raise(StreamMark(bus.State), store.Mark{Sequence: stored.Verified})
	return stored.Verified, g.store.RaiseMarks(ctx, marks)
}
