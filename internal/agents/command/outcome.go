package command

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// State is the result of a command.
type State string

// The states. An agent reports one of the last three.
const (
	// Pending has no outcome yet.
	Pending State = "pending"
	Done    State = "done"
	Failed  State = "failed"
	// Skipped is from an agent that has no hook for the command.
	Skipped State = "skipped"
)

// Outcome is one agent's result for one attempt at a command.
type Outcome struct {
	Command string    `json:"command"`
	Attempt int       `json:"attempt"`
	Account string    `json:"account"`
	Cloud   string    `json:"cloud"`
	Agent   string    `json:"agent"`
	State   State     `json:"state" enum:"done,failed,skipped"`
	Time    time.Time `json:"time"`
	// Detail is the reason for a failure, if any, followed by the end of the hook's output.
	Detail string `json:"detail,omitempty"`
}

// Report stores an outcome, unless the agent has already reported on that attempt.
func Report(ctx context.Context, b *bus.Bus, o Outcome) error {
	subject := bus.Commands.Subject(o.Account, o.Command, o.Cloud, o.Agent)
	return appendOnce(ctx, b, bus.Event[Outcome]{
		Subject: subject,
		Type:    "headroom.outcome." + string(o.State),
		ID:      fmt.Sprintf("%.16x-%d", sha256.Sum256([]byte(subject)), o.Attempt),
		Time:    o.Time,
		Data:    o,
	}, func(last Outcome) bool { return last.Attempt >= o.Attempt })
}

// Status is a command's latest attempt, and each agent's latest outcome.
type Status struct {
	Command
	// State summarises the outcomes. It is the first of these that applies: Failed if the latest
	// attempt failed on any agent, Pending if an agent that failed earlier has not answered it yet,
	// Done if any agent carried it out, and Skipped if any answered. With no outcomes it is Pending.
	State    State     `json:"state" enum:"pending,done,failed,skipped"`
	Outcomes []Outcome `json:"outcomes"`
}

// Read returns a command's status. Its ID is empty if the command was never sent.
func Read(ctx context.Context, b *bus.Bus, account, id string) (Status, error) {
	last, err := bus.Last[Command](ctx, b, bus.Commands.Subject(account, id))
	status := Status{Command: last.Data, State: Pending, Outcomes: []Outcome{}}
	if err != nil {
		return status, fmt.Errorf("read command %q: %w", id, err)
	}
	if last.Sequence == 0 {
		return status, nil
	}
	err = bus.Replay(ctx, b, bus.Commands.Under(account, id), 0, func(stored bus.Stored[Outcome]) error {
		o := stored.Data
		sameAgent := func(old Outcome) bool { return old.Cloud == o.Cloud && old.Agent == o.Agent }
		status.Outcomes = append(slices.DeleteFunc(status.Outcomes, sameAgent), o)
		return nil
	})
	if err != nil {
		return status, fmt.Errorf("read the outcomes of command %q: %w", id, err)
	}
	status.State = status.summarize()
	return status, nil
}

func (s Status) summarize() State {
	seen := map[State]bool{}
	for _, o := range s.Outcomes {
		if o.State != Done && o.Attempt < s.Attempt {
			seen[Pending] = seen[Pending] || o.State == Failed
		} else {
			seen[o.State] = true
		}
	}
	for _, state := range []State{Failed, Pending, Done, Skipped} {
		if seen[state] {
			return state
		}
	}
	return Pending
}

// Answered reports whether an agent has already carried out a command, or has answered this attempt at it.
func Answered(ctx context.Context, b *bus.Bus, c Command, cloud, agent string) (bool, error) {
	last, err := bus.Last[Outcome](ctx, b, bus.Commands.Subject(c.Account, c.ID, cloud, agent))
	if err != nil {
		return false, fmt.Errorf("read an outcome of command %q: %w", c.ID, err)
	}
	return last.Data.State == Done || last.Data.Attempt >= c.Attempt, nil
}
