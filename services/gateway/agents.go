package gateway

import (
	"context"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/sampling"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

const (
	collectTimeout = 15 * time.Second
	// listedCommands bounds how far back the list of all accounts' commands reads, in messages.
	listedCommands = 10_000
)

// Agent is an agent as the API shows it.
type Agent struct {
	checkin.Agent
	State string `json:"state" enum:"reporting,troubled,silent"`
	// IntervalMs is the shortest reporting interval that is advised for any of its accounts.
	IntervalMs int64 `json:"interval_ms"`
}

// AgentFilter picks agents. A field that is left out matches all.
type AgentFilter struct {
	Cloud   string `json:"cloud,omitempty" query:"cloud" maxLength:"1024"`
	Name    string `json:"name,omitempty" query:"name" maxLength:"1024"`
	Account string `json:"account,omitempty" query:"account" maxLength:"1024"`
}

// Collection says which agents reported when they were asked to.
type Collection struct {
	Agents []Collected `json:"agents"`
}

// Collected is one agent's part in a Collection.
type Collected struct {
	Cloud    string `json:"cloud"`
	Name     string `json:"name"`
	Reported bool   `json:"reported"`
}

func (g *gateway) agentRoutes() {
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-agents",
		Pattern: "GET /v1/agents",
		Summary: "List the agents",
	}, g.listAgents)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "collect",
		Pattern: "POST /v1/agents/collect",
		Summary: "Have agents report now, and wait until they have",
		Effect:  httpapi.Resumable,
	}, g.collect)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "forget-agent",
		Pattern: "DELETE /v1/agents/{cloud}/{name}",
		Summary: "Forget a retired agent",
		Logged:  true,
	}, g.forgetAgent)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-commands",
		Pattern: "GET /v1/commands",
		Summary: "List the recent commands and their outcomes, newest first",
		Roles:   []auth.Role{auth.Reader},
	}, g.listCommands)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "retry-command",
		Pattern: "POST /v1/accounts/{account}/commands/{id}/retry",
		Summary: "Run a command again where it is not done",
		Logged:  true,
	}, g.retryCommand)
}

func (g *gateway) findAgents(ctx context.Context, f AgentFilter) ([]checkin.Agent, error) {
	agents, err := checkin.Agents(ctx, g.Bus)
	return slices.DeleteFunc(agents, func(a checkin.Agent) bool {
		return f.Cloud != "" && a.Cloud != f.Cloud || f.Name != "" && a.Name != f.Name ||
			f.Account != "" && !slices.Contains(a.Accounts, f.Account)
	}), err
}

func (g *gateway) listAgents(ctx context.Context, in *struct {
	AgentFilter
	httpapi.Paging
}) (page httpapi.Page[Agent], err error) {
	agents, err := g.findAgents(ctx, in.AgentFilter)
	if err != nil {
		return page, err
	}
	advised := map[string]int64{}
	bounds := g.Terms.Current().Catalog.Sampling
	err = bus.Replay(ctx, g.Bus, checkin.AllAdvice, 0, func(stored bus.Stored[checkin.Advice]) error {
		advised[stored.Data.Account] = stored.Data.IntervalMs
		return nil
	})
	if err != nil {
		return page, err
	}
	shown := make([]Agent, len(agents))
	for i, agent := range agents {
		shown[i] = Agent{Agent: agent, State: "reporting", IntervalMs: bounds.MaxMs}
		if agent.Silent(g.Now()) {
			shown[i].State = "silent"
		} else if len(agent.Problems) > 0 {
			shown[i].State = "troubled"
		}
		for _, account := range agent.Accounts {
			shown[i].IntervalMs = min(shown[i].IntervalMs, sampling.Within(bounds, advised[account]))
		}
	}
	return httpapi.Slice(in.Paging, shown)
}

func (g *gateway) collect(ctx context.Context, in *struct{ Body AgentFilter }) (Collection, error) {
	agents, err := g.findAgents(ctx, in.Body)
	if err != nil {
		return Collection{}, err
	}
	collection := Collection{Agents: make([]Collected, len(agents))}
	askedMs := g.Now().UnixMilli()
	awaited := map[string]*Collected{}
	for i, agent := range agents {
		collection.Agents[i] = Collected{Cloud: agent.Cloud, Name: agent.Name}
		if agent.Silent(g.Now()) {
			continue
		}
		awaited[checkin.AgentSubject(agent.Cloud, agent.Name)] = &collection.Agents[i]
		notice := checkin.Notice{CollectMs: askedMs, Agent: agent.Name}
		if err := checkin.Notify(g.Bus, agent.Cloud, notice); err != nil {
			return collection, err
		}
	}
	if len(awaited) == 0 {
		return collection, nil
	}
	waiting, cancel := context.WithTimeout(ctx, collectTimeout)
	defer cancel()
	err = bus.Follow(waiting, g.Bus, checkin.AllAgents, 0, func(stored bus.Stored[checkin.Agent]) error {
		if entry := awaited[stored.Subject]; entry != nil && stored.Data.CollectedMs >= askedMs {
			entry.Reported = true
			delete(awaited, stored.Subject)
		}
		if len(awaited) == 0 {
			return bus.ErrStop
		}
		return nil
	})
	if waiting.Err() != nil {
		err = ctx.Err()
	}
	return collection, err
}

func (g *gateway) forgetAgent(ctx context.Context, in *struct {
	Cloud string `path:"cloud" maxLength:"1024"`
	Name  string `path:"name" maxLength:"1024"`
}) (checkin.Agent, error) {
	return bus.Update(ctx, g.Bus, checkin.AgentSubject(in.Cloud, in.Name), func(agent *checkin.Agent) error {
		if agent.Name == "" {
			return errs.NotFound("cloud %q has no agent %q", in.Cloud, in.Name)
		}
		agent.Forgotten = true
		return nil
	})
}

func (g *gateway) listCommands(ctx context.Context, in *struct {
	AccountFilter
	httpapi.Paging
}) (page httpapi.Page[command.Status], err error) {
	account, err := httpapi.Account(ctx, in.Account)
	if err != nil {
		return page, err
	}
	filter := command.Of(account)
	after := uint64(0)
	if account == "" {
		head, err := bus.Last[command.Command](ctx, g.Bus, command.All)
		if err != nil {
			return page, err
		}
		filter = command.All
		after = head.Sequence - min(head.Sequence, listedCommands)
	}
	var sent []command.Command
	seen := map[string]bool{}
	err = bus.Replay(ctx, g.Bus, filter, after, func(stored bus.Stored[command.Command]) error {
		if !seen[stored.Subject] {
			seen[stored.Subject] = true
			sent = append(sent, stored.Data)
		}
		return nil
	})
	if err != nil {
		return page, err
	}
	slices.Reverse(sent)
	return httpapi.Fetch(in.Paging, func(offset, limit int) (statuses []command.Status, _ error) {
		for _, c := range sent[min(offset, len(sent)):min(offset+limit, len(sent))] {
			status, err := command.Read(ctx, g.Bus, c.Account, c.ID)
			if err != nil {
				return nil, err
			}
			statuses = append(statuses, status)
		}
		return statuses, nil
	})
}

func (g *gateway) retryCommand(ctx context.Context, in *struct {
	AccountPath
	ID string `path:"id" maxLength:"1024"`
}) (c command.Command, err error) {
	err = bus.Replay(ctx, g.Bus, command.Of(in.Account), 0, func(stored bus.Stored[command.Command]) error {
		later := stored.Data
		// If the alert has fired again since, repeating the lift would undo that newer action.
		refired := c.Kind == command.Lift && later.Alert != nil && later.Alert.Name == c.Alert.Name &&
			later.Cloud == c.Cloud &&
			later.User == c.User
		if later.ID == in.ID {
			c = later
		} else if c.ID != "" && (later.Ends(c) || refired) {
			return errs.Conflict("command %s has been overtaken by the %s %s",
				c.ID,
				later.Kind,
				later.ID,
			)
		}
		return nil
	})
	if err == nil && c.ID == "" {
		err = errs.NotFound("account %q has no command %q", in.Account, in.ID)
	}
	if err != nil {
		return c, err
	}
	c.Attempt++
	c.Time = g.Now().UTC()
	return c, command.Send(ctx, g.Bus, c)
}
