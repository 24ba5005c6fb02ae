package dispatcher

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/sampling"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	maxAgents  = 100_000
	watchEvery = 500 * time.Millisecond
	// droppedFor is how long the agent-dropping alert keeps firing after an agent last discarded records.
	droppedFor = time.Hour
)

// monitor tracks the agents, relays notices to them, and raises the alerts about them.
type monitor struct {
	Bus   *bus.Bus
	Terms *terms.Registry
	Log   *slog.Logger
	Now   func() time.Time

	mutex  sync.Mutex
	agents map[string]checkin.Agent
	// clouds lists, for each account, the clouds that have had an agent for it.
	clouds map[string][]string
	firing map[string]bool
}

func newMonitor(b *deployment.Deployment) *monitor {
	return &monitor{
		Bus: b.Bus, Terms: b.Terms, Log: b.Log, Now: b.Now,
		agents: map[string]checkin.Agent{},
		clouds: map[string][]string{},
		firing: map[string]bool{},
	}
}

func (r *monitor) followAgents(ctx context.Context) error {
	return bus.Follow(ctx, r.Bus, checkin.AllAgents, 0, func(stored bus.Stored[checkin.Agent]) error {
		for _, account := range r.register(stored.Subject, stored.Data) {
			// If the advice changed just before this agent was registered, its cloud missed the notice. Send it again.
			advice, err := bus.Last[checkin.Advice](ctx, r.Bus, checkin.AdviceSubject(account))
			if err == nil && advice.Sequence != 0 {
				err = r.advise(advice.Data)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// register records an agent, and returns the accounts that are new to its cloud.
func (r *monitor) register(key string, agent checkin.Agent) (joined []string) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if _, known := r.agents[key]; !known && len(r.agents) >= maxAgents {
		r.Log.Error("too many agents to watch: forget the retired ones", "cloud", agent.Cloud, "agent", agent.Name)
		return nil
	}
	for _, account := range agent.Accounts {
		if !slices.Contains(r.clouds[account], agent.Cloud) && r.Terms.Current().Catalog.Covers(account) {
			r.clouds[account] = append(r.clouds[account], agent.Cloud)
			joined = append(joined, account)
		}
	}
	agent.Accounts = nil
	r.agents[key] = agent
	return joined
}

func (r *monitor) followAlerts(ctx context.Context) error {
	return bus.Follow(ctx, r.Bus, bus.Alerts.Under(""), 0, func(stored bus.Stored[alert.Event]) error {
		r.mutex.Lock()
		defer r.mutex.Unlock()
		r.firing[stored.Subject] = true
		if stored.Data.State != alert.Firing {
			delete(r.firing, stored.Subject)
		}
		return nil
	})
}

// notify sends a notice to the clouds that have agents for an account, or just to the cloud named only.
func (r *monitor) notify(account, only string, notice checkin.Notice) (err error) {
	r.mutex.Lock()
	clouds := r.clouds[account]
	r.mutex.Unlock()
	for _, cloud := range clouds {
		if only == "" || only == cloud {
			err = errors.Join(err, checkin.Notify(r.Bus, cloud, notice))
		}
	}
	return err
}

func (r *monitor) advise(advice checkin.Advice) error {
	advice.IntervalMs = sampling.Within(r.Terms.Current().Catalog.Sampling, advice.IntervalMs)
	return r.notify(advice.Account, "", checkin.Notice{Advice: &advice})
}

func (r *monitor) relayAdvice(ctx context.Context) error {
	return bus.Follow(ctx, r.Bus, checkin.AllAdvice, 0, func(stored bus.Stored[checkin.Advice]) error {
		return r.advise(stored.Data)
	})
}

func (r *monitor) relayCommands(ctx context.Context) error {
	head, err := bus.Last[command.Command](ctx, r.Bus, command.All)
	if err != nil {
		return err
	}
	return bus.Follow(ctx, r.Bus, command.All, head.Sequence, func(stored bus.Stored[command.Command]) error {
		return r.notify(stored.Data.Account, stored.Data.Cloud, checkin.Notice{CommandFor: stored.Data.Account})
	})
}

// finding is the state that one of an agent's alerts should have.
type finding struct {
	name    string
	firing  bool
	summary string
}

const silentAlert = "agent-silent"

func findings(agent checkin.Agent, now time.Time) []finding {
	found := []finding{
		{
			silentAlert,
			agent.Silent(now),
			"has not been heard from since " + agent.Seen.Format(time.RFC3339) + ", so its usage may be missing",
		},
		{
			"agent-dropping",
			now.Sub(agent.DroppedAt) < droppedFor,
			fmt.Sprintf("has thrown away %d records that it could not spool", agent.Dropped),
		},
		{
			"agent-failing",
			len(agent.Problems) > 0 && agent.Seen.Sub(agent.TroubledSince) > agent.SilentAfter(),
			fmt.Sprintf("has problems: %.1000q", agent.Problems),
		},
	}
	for i := range found {
		if agent.Forgotten {
			found[i].firing = false
			found[i].summary = "has been forgotten"
		} else if !found[i].firing {
			found[i].summary = "has recovered"
		}
	}
	return found
}

func alertSubject(agent checkin.Agent, name string) string {
	return bus.Alerts.Subject("", name, agent.Cloud+"/"+agent.Name)
}

// watch keeps the alerts about agents in step with their heartbeats.
func (r *monitor) watch(ctx context.Context) error {
	listening := time.Now()
	reconnects := r.Bus.Conn.Stats().Reconnects
	for bus.Sleep(ctx, watchEvery) == nil {
		// Time during which this replica was disconnected must not count as an agent's silence.
		if count := r.Bus.Conn.Stats().Reconnects; count != reconnects || !r.Bus.Conn.IsConnected() {
			listening = time.Now()
			reconnects = count
		}
		r.mutex.Lock()
		agents := maps.Clone(r.agents)
		firing := maps.Clone(r.firing)
		r.mutex.Unlock()
		for key, agent := range agents {
			outdated := func(f finding) bool { return f.firing != firing[alertSubject(agent, f.name)] }
			if agent.Forgotten || slices.ContainsFunc(findings(agent, r.Now()), outdated) {
				if err := r.evaluate(ctx, key, time.Since(listening)); err != nil {
					return err
				}
			}
		}
	}
	return ctx.Err()
}

// evaluate updates an agent's alerts. It reads the agent's state from the stream again,
// because the cached copy may lag.
func (r *monitor) evaluate(ctx context.Context, key string, listened time.Duration) error {
	stored, err := bus.Last[checkin.Agent](ctx, r.Bus, key)
	if err != nil {
		return err
	}
	agent := stored.Data
	now := r.Now().UTC()
	if stored.Sequence == 0 {
		r.mutex.Lock()
		defer r.mutex.Unlock()
		delete(r.agents, key)
		return nil
	}
	for _, f := range findings(agent, now) {
		if f.name == silentAlert && f.firing && listened < agent.SilentAfter() {
			continue
		}
		if err := r.publishChange(ctx, agent, f, now); err != nil {
			return err
		}
	}
	if agent.Forgotten {
		return r.Bus.Delete(ctx, key)
	}
	return nil
}

// publishChange appends an alert event, if the finding differs from the alert's last one.
func (r *monitor) publishChange(ctx context.Context, agent checkin.Agent, f finding, now time.Time) error {
	subject := alertSubject(agent, f.name)
	last, err := bus.Last[alert.Event](ctx, r.Bus, subject)
	if err != nil || f.firing == (last.Data.State == alert.Firing) {
		return err
	}
	event := alert.Event{
		ID:     r.Bus.EventID(subject, strconv.FormatUint(last.Sequence, 10)),
		Name:   f.name,
		State:  alert.Firing,
		Time:   now,
		Since:  now,
		Scope:  agent.Cloud + "/" + agent.Name,
		Excess: "0",
	}
	if !f.firing {
		event.State = alert.Resolved
		event.Since = last.Data.Since
	}
	event.Summary = fmt.Sprintf("%s is %s: agent %q in cloud %q %s",
		f.name, event.State, agent.Name, agent.Cloud, f.summary)
	_, err = bus.Append(ctx, r.Bus, bus.Event[alert.Event]{
		Subject: subject,
		Type:    "headroom.alert." + event.State,
		ID:      event.ID,
		Time:    now,
		Data:    event,
	}, last.Sequence)
	if errors.Is(err, bus.ErrConflict) {
		return nil // another replica got there first
	}
	return err
}
