package checkin

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Agent is an agent as it was last heard from.
type Agent struct {
	Cloud string `json:"cloud"`
	Heartbeat
	Seen time.Time `json:"seen"`
	// TroubledSince is when its unbroken run of heartbeats with problems began.
	TroubledSince time.Time `json:"troubled_since,omitzero"`
	// Forgotten marks a retired agent, until its alerts are resolved.
	Forgotten bool `json:"forgotten,omitempty"`
}

// The filters for every Agent, and for the Advice of each account that has had any.
var (
	AllAgents = bus.AgentKey.Under()
	AllAdvice = bus.AdviceKey.Under()
)

// AgentSubject is where an Agent is kept.
func AgentSubject(cloud, name string) string { return bus.AgentKey.Subject(cloud, name) }

// AdviceSubject is where an account's Advice is kept.
func AdviceSubject(account string) string { return bus.AdviceKey.Subject(account) }

// Patience is how long the agent may go unheard, or have problems, before that is an alert.
func (a Agent) Patience() time.Duration { return time.Duration(a.SilentAfterMs) * time.Millisecond }

// Silent reports whether the agent is overdue.
func (a Agent) Silent(now time.Time) bool { return now.Sub(a.Seen) > a.Patience() }

// Agents lists the agents by cloud and name.
func Agents(ctx context.Context, b *bus.Bus) ([]Agent, error) {
	agents := []Agent{}
	err := bus.Latest(ctx, b, AllAgents, func(stored bus.Stored[Agent]) error {
		if !stored.Data.Forgotten {
			agents = append(agents, stored.Data)
		}
		return nil
	})
	slices.SortFunc(
		agents,
		func(a, b Agent) int { return cmp.Or(cmp.Compare(a.Cloud, b.Cloud), cmp.Compare(a.Name, b.Name)) },
	)
	return agents, err
}

// Notify sends a notice to those of a cloud's agents that are connected.
func Notify(b *bus.Bus, cloud string, notice Notice) error {
	data, err := json.Marshal(notice)
	if err != nil {
		return err
	}
	return b.Conn.Publish(Notices(cloud), data)
}
