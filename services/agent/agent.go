// Package agent reports a machine's usage, and carries out its accounts' commands.
//
// Every record goes to the spool first, and leaves it once the stream has acknowledged it. So an outage
// of NATS is not a special case, and a resend after a crash is a duplicate that the meter counts once.
package agent

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/platform/wakeup"
)

// unadvisedMs is an account's reporting interval until the dispatcher advises one.
const unadvisedMs = 10_000

type agent struct {
	*link
	config  *Config
	version string
	dir     string
	state   *stateFile
	sources []*source
	// These wake the goroutines that send the spool, check in, and run hooks.
	spooled, checkIn, commanded wakeup.Signal

	mutex     sync.Mutex
	intervals map[string]advice
	// collectMs is the time of the latest request to collect. collectedMs is that of the
	// latest one whose readings are in the stream.
	collectMs, collectedMs int64
}

// Run reports until ctx ends. It then takes a last reading, and lets a running hook finish.
func Run(ctx context.Context, config *Config, options Options) error {
	a := &agent{
		config: config, version: options.Version, intervals: map[string]advice{},
		dir:     filepath.Join(config.State, "agents", fileName(config.Cloud), fileName(config.Name)),
		spooled: wakeup.New(), checkIn: wakeup.New(), commanded: wakeup.New(),
	}
	if err := os.MkdirAll(a.dir, 0o700); err != nil {
		return err
	}
	lock := flock.New(filepath.Join(a.dir, "lock"))
	if held, err := lock.TryLock(); err != nil {
		return fmt.Errorf("lock the state directory: %w", err)
	} else if !held {
		return fmt.Errorf("an agent named %q is already running on %s", config.Name, config.State)
	}
	defer lock.Close()
	if err := a.load(); err != nil {
		return err
	}
	var err error
	a.link, err = dial(config, options, func() { a.spooled.Notify(); a.checkIn.Notify() })
	if err != nil {
		return err
	}
	defer a.conn.Close()
	if _, err := a.conn.Subscribe(checkin.Notices(config.Cloud), a.onNotice); err != nil {
		return fmt.Errorf("subscribe to notices: %w", err)
	}
	a.log.Info("agent started",
		"name", config.Name, "cloud", config.Cloud, "collectors", len(a.sources), "spooled_bytes", a.spool.Bytes())
	var tasks sync.WaitGroup
	for _, task := range []func(context.Context){a.send, a.runCheckIns, a.runHooks} {
		tasks.Go(func() { task(ctx) })
	}
	for _, s := range a.sources {
		tasks.Go(func() { s.run(ctx) })
	}
	tasks.Wait()
	a.shutDown(context.WithoutCancel(ctx))
	return nil
}

func (a *agent) load() (err error) {
	a.state, err = openStateFile(filepath.Join(a.dir, "state.json"), time.Now())
	if err != nil {
		return err
	}
	// An account that the configuration names receives commands even if it has no usage here.
	named := map[string]bool{a.config.Account: true}
	for i := range a.config.Collectors {
		s, err := newSource(a, &a.config.Collectors[i])
		if err != nil {
			return err
		}
		a.sources = append(a.sources, s)
		named[s.config.Account] = true
	}
	maps.DeleteFunc(named, func(account string, _ bool) bool { return account == "" || strings.Contains(account, "{") })
	return a.serve(maps.Keys(named))
}

// shutDown sends what is spooled and checks in one last time.
func (a *agent) shutDown(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	err := a.drain(ctx)
	if err == nil {
		_, err = a.exchange(ctx)
	}
	if err != nil {
		a.log.Warn("stopping with work left for the next start", "spooled_bytes", a.spool.Bytes(), "error", err)
	}
}

// serve adds accounts to those for which the agent receives advice and commands.
func (a *agent) serve(accounts iter.Seq[string]) error {
	added, err := a.state.serve(accounts)
	if added {
		a.checkIn.Notify()
	}
	return err
}

// store spools a push, or counts it as lost.
func (a *agent) store(out *push) error {
	if out.records == 0 {
		return nil
	}
	err := a.spool.Add(out.messages, time.Now())
	a.spooled.Notify()
	if err != nil {
		a.log.Error("USAGE IS BEING LOST: it can't be spooled", "records", out.records, "error", err)
		a.state.drop(out.records, time.Now())
	}
	return err
}

// send empties the spool whenever there is something in it, from `agent exec` too.
func (a *agent) send(ctx context.Context) {
	failing := false
	for pause := time.Duration(0); a.spooled.Wait(ctx, pause) == nil; {
		collectedMs := a.collected()
		err := a.drain(ctx)
		switch {
		case ctx.Err() != nil:
		case err != nil && !failing:
			a.log.Warn("spooling usage until the broker takes it", "error", err)
		case err == nil && failing:
			a.log.Info("the spool has been sent")
		}
		failing = err != nil
		pause = a.config.Heartbeat
		if failing {
			pause = time.Second
			continue
		}
		a.mutex.Lock()
		if collectedMs > a.collectedMs {
			a.collectedMs = collectedMs
			a.checkIn.Notify()
		}
		a.mutex.Unlock()
	}
}

// collected returns the latest request to collect for which every source has spooled its readings.
func (a *agent) collected() int64 {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	collectedMs := a.collectMs
	for _, s := range a.sources {
		collectedMs = min(collectedMs, s.status.collectedMs)
	}
	return collectedMs
}
