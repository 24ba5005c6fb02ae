// Package meter stores usage, keeps its step sums and windows, and watches it live.
//
// A meter holds only caches. It reads its partitions in the stream's order, through stages that are each a goroutine:
//
//	intake      checks records, drops repeated ids, and gathers the rest into batches
//	writer      inserts a batch, and tells the aggregator which blocks it made stale
//	aggregator  recomputes those blocks from the stored records, and then moves the checkpoint
//
// Two more stages work beside those. The watcher evaluates alerts on present levels, which the intake shows it
// before they are stored. The reporter evaluates alerts that have a window, and publishes margins.
//
// If one of those two fails, it starts again alone. If any other stage fails, the meter starts a new session from the
// checkpoint. Every write is a function of the stream up to some sequence and is versioned by it, so doing the work
// twice, or in two meters at once, comes to the same.
package meter

import (
	"cmp"
	"context"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/internal/platform/wakeup"
	"github.com/headroom-metering/headroom/services/meter/internal/alerting"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

type meter struct {
	bus       *bus.Bus
	store     *store.Store
	terms     *terms.Registry
	submitter *submit.Submitter
	guard     *consistency.Guard
	options   Options
	log       *slog.Logger
	now       func() time.Time
	metrics   *metrics
	// offline is set for a run over files, which publishes no alerts, margins or outcomes of work.
	offline bool
}

// DefaultIDMemoryBytes suits about 130 million ids.
const DefaultIDMemoryBytes = 256 << 20

// Options tune a meter.
type Options struct {
	// IDMemoryBytes bounds the filter that spares most new ids a look-up. The default is DefaultIDMemoryBytes.
	IDMemoryBytes int64
}

func newMeter(d *deployment.Deployment, options Options) *meter {
	options.IDMemoryBytes = cmp.Or(options.IDMemoryBytes, DefaultIDMemoryBytes)
	return &meter{
		guard:     d.Guard,
		options:   options,
		bus:       d.Bus,
		store:     d.Store,
		terms:     d.Terms,
		submitter: d.Submitter,
		log:       d.Log,
		now:       d.Now,
		metrics:   newMetrics(d.Metrics),
	}
}

// Run is Options.Run with the defaults.
func Run(ctx context.Context, d *deployment.Deployment) error { return Options{}.Run(ctx, d) }

// Run meters this replica's share of the partitions until ctx ends.
func (o Options) Run(ctx context.Context, d *deployment.Deployment) error {
	m := newMeter(d, o)
	return m.bus.RunShare(ctx, "meter", m.runSession)
}

// Once meters every partition until ctx ends or something fails. It is for a
// run over files, and publishes no alerts, margins or outcomes of work.
func Once(ctx context.Context, d *deployment.Deployment) error {
	m := newMeter(d, Options{})
	m.offline = true
	return m.runSession(ctx, bus.Share{Of: 1})
}

// task is a goroutine of a session. If one fails, the session ends.
type task = func(context.Context) error

// runSession works on a fixed set of partitions until ctx ends or something fails.
func (m *meter) runSession(ctx context.Context, share bus.Share) error {
	// The last session may have ended because a store went away, and what has come back may not be the same.
	if err := m.guard.Check(ctx); err != nil {
		return err
	}
	assignment, err := partitions.Assign(ctx, m.bus, share)
	if err != nil {
		return err
	}
	m.metrics.partitions.Set(float64(len(assignment.Numbers)))
	if len(assignment.Numbers) == 0 {
		<-ctx.Done()
		return nil
	}
	// The last owner may have passed an instruction to read the terms again.
	if _, err := m.terms.Refresh(ctx); err != nil {
		return err
	}
	after, err := assignment.ResumeAfter(ctx)
	if err != nil {
		return err
	}
	m.log.Debug("metering", "partitions", assignment.Numbers, "after", after)
	watermarks := &partitions.Watermarks{}
	watermarks.Observed.Store(after)
	watermarks.Stored.Store(after)

	group, ctx := errgroup.WithContext(ctx)
	active := newActiveKeys(m.now, m.offline)
	tasks, err := m.storingStages(ctx, assignment, watermarks, active)
	if err != nil {
		return err
	}
	if !m.offline {
		tasks = append(tasks, m.watchingStages(assignment, watermarks, active)...)
	}
	if share.Owns(0) {
		tasks = append(tasks, m.trimStream)
	}
	tasks = append(tasks, m.endOnRefusal)
	for _, run := range tasks {
		group.Go(func() error { return run(ctx) })
	}
	return group.Wait()
}

// storingStages connects the stages that take records from the stream to the checkpoint.
func (m *meter) storingStages(
	ctx context.Context,
	assignment *partitions.Assignment,
	watermarks *partitions.Watermarks,
	active *activeKeys,
) ([]task, error) {
	after := watermarks.Stored.Load()
	batches := newBatchExchange(after)
	backlog := newBacklog(after, after < assignment.Furthest())
	ids := newIDIndex(m.store, assignment, m.options.IDMemoryBytes, m.log)
	intake := &intake{
		bus:        m.bus,
		terms:      m.terms,
		submitter:  m.submitter,
		now:        m.now,
		metrics:    m.metrics,
		assignment: assignment,
		watermarks: watermarks,
		rejections: newRejections(m.bus, m.log, m.metrics),
		queue:      newMessageQueue(),
		flush:      wakeup.New(),
		ids:        ids,
		active:     active,
		batches:    batches,
	}
	writer := &writer{
		bus:        m.bus,
		store:      m.store,
		corrector:  &corrector{bus: m.bus, store: m.store, terms: m.terms, log: m.log, ids: ids},
		metrics:    m.metrics,
		assignment: assignment,
		watermarks: watermarks,
		batches:    batches,
		backlog:    backlog,
		active:     active,
	}
	aggregator := &aggregator{
		bus:         m.bus,
		store:       m.store,
		terms:       m.terms,
		now:         m.now,
		metrics:     m.metrics,
		assignment:  assignment,
		watermarks:  watermarks,
		backlog:     backlog,
		active:      active,
		log:         m.log,
		publishWork: !m.offline,
		through:     after,
	}
	err := m.bus.OnSignal(ctx, query.FlushSignal, func(data []byte) {
		sequence, err := strconv.ParseUint(string(data), 10, 64)
		if err == nil && sequence > watermarks.Awaited.Load() {
			watermarks.Awaited.Store(sequence)
			intake.flush.Notify()
			backlog.changed.Notify()
		}
	})
	consume := func(ctx context.Context) error {
		return m.bus.Consume(ctx, assignment.Numbers, after, func(message bus.Intake) error {
			return intake.queue.push(ctx, message)
		})
	}
	return []task{consume, intake.run, ids.run, writer.run, aggregator.run}, err
}

// watchingStages connects the stages that follow the active accounts live.
func (m *meter) watchingStages(
	assignment *partitions.Assignment,
	watermarks *partitions.Watermarks,
	active *activeKeys,
) []task {
	alerts := &alerting.Engine{
		Bus:        m.bus,
		Store:      m.store,
		Terms:      m.terms,
		Assignment: assignment,
		Watermarks: watermarks,
		Changes:    m.metrics.alerts,
	}
	advisor := &advisor{
		bus:        m.bus,
		terms:      m.terms,
		now:        m.now,
		assignment: assignment,
		accounts:   map[string]*advisedAccount{},
	}
	loaded := make(chan struct{})
	watcher := &watcher{
		store:      m.store,
		terms:      m.terms,
		now:        m.now,
		assignment: assignment,
		watermarks: watermarks,
		active:     active,
		alerts:     alerts,
		advisor:    advisor,
		loaded:     sync.OnceFunc(func() { close(loaded) }),
	}
	reporter := &reporter{
		log:        m.log,
		metrics:    m.metrics,
		bus:        m.bus,
		store:      m.store,
		terms:      m.terms,
		now:        m.now,
		assignment: assignment,
		watermarks: watermarks,
		active:     active,
		alerts:     alerts,
		advisor:    advisor,
		loaded:     loaded,
	}
	return []task{
		m.isolated("alerts", watcher.run), m.isolated("reports", reporter.run), m.isolated("advice", advisor.run),
	}
}
