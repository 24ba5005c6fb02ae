package checkin

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Agent is the stored state of an agent, as of its last check-in.
type Agent struct {
	Cloud string `json:"cloud"`
	Heartbeat
	Seen time.Time `json:"seen"`
	// TroubledSince is the time since which every heartbeat has reported a problem.
	TroubledSince time.Time `json:"troubled_since,omitzero"`
	// Forgotten marks an agent that was retired. Its state is kept so that its alerts can be resolved.
	Forgotten bool `json:"forgotten,omitempty"`
}

// Subject filters for every stored Agent and every stored Advice.
var (
	AllAgents = bus.AgentKey.Under()
	AllAdvice = bus.AdviceKey.Under()
)

// AgentSubject is where an Agent is kept.
func AgentSubject(cloud, name string) string { return bus.AgentKey.Subject(cloud, name) }

// AdviceSubject is where an account's Advice is kept.
func AdviceSubject(account string) string { return bus.AdviceKey.Subject(account) }

// SilentAfter is how long the agent may be silent, or have problems, before an alert fires.
func (a Agent) SilentAfter() time.Duration { return time.Duration(a.SilentAfterMs) * time.Millisecond }

// Silent reports whether the agent is overdue.
func (a Agent) Silent(now time.Time) bool { return now.Sub(a.Seen) > a.SilentAfter() }

// Agents lists the agents by cloud and name.
func Agents(ctx context.Context, b *bus.Bus) ([]Agent, error) {
	agents := []Agent{}
	err := bus.Latest(ctx, b, AllAgents, func(stored bus.Stored[Agent]) error {
		if !stored.Data.Forgotten {
			agents = append(agents, stored.Data)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("list the agents: %w", err)
	}
	slices.SortFunc(agents, func(a, b Agent) int {
		return cmp.Or(cmp.Compare(a.Cloud, b.Cloud), cmp.Compare(a.Name, b.Name))
	})
	return agents, nil
}

// Notify sends a notice to those of a cloud's agents that are connected.
func Notify(b *bus.Bus, cloud string, notice Notice) error {
	data, err := json.Marshal(notice)
	if err == nil {
		err = b.Conn.Publish(Notices(cloud), data)
	}
	if err != nil {
		return fmt.Errorf("notify the agents of cloud %q: %w", cloud, err)
	}
	return nil
}
