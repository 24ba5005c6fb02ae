package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/wakeup"
	"github.com/headroom-metering/headroom/pkg/subject"
	"github.com/headroom-metering/headroom/services/agent/internal/collect"
	"github.com/headroom-metering/headroom/services/agent/internal/spool"
)

const (
	// A reading that starts within punctualMs of its tick is dated at the tick, so that all of
	// an account's agents use the same times.
	punctualMs = 20
	// maxVerbatimBytes bounds the whole records that one run of a command may print.
	maxVerbatimBytes = 8 << 20
	// pushBytes is where a large report is cut, so that it is never all in memory.
	pushBytes    = 256 << 10
	maxResources = 256
)

// source runs one collector. Each has a goroutine of its own, so that one that hangs delays no other.
type source struct {
	*agent
	config  *collect.Config
	collect collect.Collector
	tracker *tracker
	wake    wakeup.Signal
	path    string

	// readMs is the time of the last complete round, and accounts are the accounts that it had.
	readMs   int64
	accounts map[string]bool

	// status is guarded by the agent's mutex.
	status sourceStatus
}

type sourceStatus struct {
	series  int
	problem string
	// stopped is set if the problem is more than some samples that are left out.
	stopped   bool
	resources []checkin.Resource
	// collectedMs is the latest request to collect that this source has spooled readings for.
	collectedMs int64
}

func newSource(a *agent, config *collect.Config) (s *source, err error) {
	s = &source{agent: a, config: config, tracker: newTracker(a.config.Sharp), wake: wakeup.New()}
	s.collect, err = config.Collector(a.config.Name)
	if err != nil {
		return nil, err
	}
	s.path = filepath.Join(a.dir, fileName(config.Name)+".series")
	batch, err := os.ReadFile(s.path)
	if err == nil {
		err = s.tracker.restore(batch)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w", s.path, err)
	}
	return s, nil
}

func fileName(name string) string { return strings.ReplaceAll(subject.Token(name), "/", "%2F") }

// run reads at each probe and each advised tick until ctx ends, and then once more.
func (s *source) run(ctx context.Context) {
	for lastMs := int64(0); ctx.Err() == nil; {
		nowMs := time.Now().UnixMilli()
		tickMs := s.nextTick(lastMs)
		switch asked := s.asked(); {
		case nowMs < lastMs-s.config.Probe.Milliseconds():
			lastMs = 0 // the clock went back, which the next reading will report
		case nowMs < tickMs && asked == 0:
			_ = s.wake.Wait(ctx, time.Until(time.UnixMilli(tickMs))) // the loop sees ctx end
		case nowMs <= lastMs:
			time.Sleep(time.Millisecond)
		default:
			lastMs = nowMs
			if nowMs >= tickMs && nowMs-tickMs <= punctualMs {
				lastMs = tickMs
			}
			s.sample(ctx, lastMs, asked != 0, asked)
		}
	}
	s.sample(ctx, max(time.Now().UnixMilli(), s.readMs+1), true, 0)
}

// asked returns the time of a request to collect that it has yet to answer, or 0.
func (s *source) asked() int64 {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.collectMs > s.status.collectedMs {
		return s.collectMs
	}
	return 0
}

func (s *source) nextTick(afterMs int64) int64 {
	tickMs := timeline.Ceil(afterMs+1, s.config.Probe.Milliseconds())
	for account := range s.accounts {
		tickMs = min(tickMs, timeline.Ceil(afterMs+1, s.interval(account)))
	}
	return tickMs
}

// sample takes one round of readings, and spools those that are to be reported.
func (s *source) sample(ctx context.Context, atMs int64, all bool, askedMs int64) {
	out := &push{cloud: s.agent.config.Cloud}
	accounts := map[string]bool{}
	resources := map[checkin.Resource]bool{}
	var left leftOut
	err := s.read(ctx, atMs, func(r *collect.Reading) error {
		if len(r.Account) > usage.MaxNameBytes {
			left.add(r, fmt.Errorf("the account is longer than %d bytes", usage.MaxNameBytes))
			return nil
		}
		if r.Fault != nil && (r.Account == "" || r.Kind == collect.Verbatim) {
			left.add(r, r.Fault)
			return nil
		}
		if _, known := accounts[r.Account]; !known {
			intervalMs := s.interval(r.Account)
			accounts[strings.Clone(r.Account)] = all || timeline.Floor(atMs, intervalMs) > s.readMs
		}
		if r.Kind != collect.Verbatim {
			if len(resources) < maxResources {
				resources[checkin.Resource{Name: r.Resource, Kind: r.Kind.Metered(), Unit: r.Unit}] = true
			}
			left.add(r, s.tracker.take(r))
			return nil
		}
		out.add(&r.Record)
		if out.bytes > maxVerbatimBytes {
			return fmt.Errorf("more than %d bytes of records in one run", maxVerbatimBytes)
		}
		return nil
	})
	var lost error
	if err == nil {
		s.tracker.finish(atMs, func(account string) bool { return accounts[account] }, func(record *usage.Record) {
			out.add(record)
			if out.bytes >= pushBytes {
				lost = cmp.Or(s.store(out), lost)
				out = &push{cloud: out.cloud}
			}
		})
		s.readMs = atMs
		s.accounts = accounts
	}
	// Verbatim records are spooled even after a failed run, because the command may never print them again.
	lost = cmp.Or(s.store(out), lost)
	if lost == nil && err == nil && s.tracker.changed {
		lost = spool.WriteFile(s.path, s.tracker.levels())
		s.tracker.changed = lost != nil
	}
	s.publishStatus(errors.Join(cmp.Or(err, left.problem()), lost, s.serve(maps.Keys(accounts))), resources, askedMs)
}

func (s *source) read(ctx context.Context, atMs int64, take func(*collect.Reading) error) error {
	if atMs <= s.readMs {
		return fmt.Errorf("the clock has gone back to before its reading at %s",
			timeline.Time(s.readMs).Format(time.RFC3339))
	}
	// Let a reading finish while the agent stops: a command may have consumed usage that it has not printed yet.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.config.Timeout)
	defer cancel()
	s.tracker.begin()
	return s.collect(ctx, take)
}

var errLeftOut = errors.New("some samples are left out")

// leftOut counts the readings of a round that could not be metered.
type leftOut struct {
	count int
	first error
}

func (l *leftOut) add(r *collect.Reading, fault error) {
	if fault == nil {
		return
	}
	l.count++
	if l.first != nil {
		return
	}
	l.first = fault
	if r.Account != "" {
		l.first = fmt.Errorf("%s of account %.64q, instance %.120q: %w", r.Resource, r.Account, r.Instance, fault)
	}
}

func (l *leftOut) problem() error {
	if l.count == 0 {
		return nil
	}
	return fmt.Errorf("%w (%d), and the rest are metered: %w", errLeftOut, l.count, l.first)
}

func (s *source) publishStatus(err error, resources map[checkin.Resource]bool, askedMs int64) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	status := sourceStatus{
		series:      len(s.tracker.series),
		resources:   slices.Collect(maps.Keys(resources)),
		collectedMs: max(askedMs, s.status.collectedMs),
	}
	if err != nil {
		status.problem = fmt.Sprintf("collector %s: %.500s", s.config.Name, err)
	}
	status.stopped = err != nil && !errors.Is(err, errLeftOut)
	if (status.problem == "") != (s.status.problem == "") || status.stopped != s.status.stopped {
		s.checkIn.Notify()
		if err != nil {
			s.log.Error("a collector is failing", "collector", s.config.Name, "error", err)
		} else {
			s.log.Info("a collector has recovered", "collector", s.config.Name)
		}
	}
	s.status = status
	if askedMs != 0 {
		s.spooled.Notify()
	}
}
