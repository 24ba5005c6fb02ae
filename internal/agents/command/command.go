// Package command sends instructions to an account's agents, and reads their outcomes.
//
// A command is stored on headroom.commands.<account>.<id>, and each agent's outcome on that subject followed
// by .<cloud>.<agent>. Both are appended by compare-and-set, so sending either again changes nothing.
package command

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Kind is what a command asks for.
type Kind string

// The kinds. Lift undoes a Throttle or a Rollover, and Release a Grant.
const (
	Throttle Kind = "throttle"
	Rollover Kind = "rollover"
	Lift     Kind = "lift"
	Migrate  Kind = "migrate"
	Grant    Kind = "grant"
	Release  Kind = "release"
)

// Hooks lists the kinds that an agent can have a hook for.
var Hooks = []Kind{Throttle, Rollover, Migrate, Grant, Release}

// Command is an instruction to the agents of one account. It is also what a hook reads.
type Command struct {
	// ID stays the same when the instruction is sent again. It is safe to use in a message header.
	ID string `json:"id"`
	// Attempt counts from 1. A higher one runs again on the agents where the command is not yet done.
	Attempt int       `json:"attempt"`
	Kind    Kind      `json:"kind" enum:"throttle,rollover,lift,migrate,grant,release"`
	Time    time.Time `json:"time"`
	Account string    `json:"account"`
	// Cloud, if set, limits the command to that cloud's agents.
	Cloud string `json:"cloud,omitempty"`
	// User is the one user that it concerns, if any.
	User string `json:"user,omitempty"`
	// Undoes is the ID of the command that a Lift or a Release ends.
	Undoes string `json:"undoes,omitempty"`

	// One of these is set, according to Kind.
	Alert     *Alert     `json:"alert,omitempty"`
	Migration *Migration `json:"migration,omitempty"`
	Lease     *Lease     `json:"lease,omitempty"`
}

// Alert is the cause of a Throttle, a Rollover or a Lift. Its figures are decimals in Unit.
type Alert struct {
	Name string `json:"name"`
	// Action is Throttle or Rollover, for a Lift too.
	Action   Kind   `json:"action" enum:"throttle,rollover"`
	Resource string `json:"resource"`
	Value    string `json:"value"`
	Limit    string `json:"limit"`
	Excess   string `json:"excess"`
	Unit     string `json:"unit"`
	// TargetCloud is the cloud with the most headroom. It is set for a Rollover, if any cloud has some.
	TargetCloud string `json:"target_cloud,omitempty"`
}

// Migration is the move that a Migrate asks for.
type Migration struct {
	Image    string `json:"image"`
	From     string `json:"from"`
	To       string `json:"to"`
	Digest   string `json:"digest,omitempty"`
	Location string `json:"location,omitempty"`
}

// Lease is the capacity that a Grant gives or a Release takes back.
type Lease struct {
	ID       string    `json:"id"`
	Resource string    `json:"resource"`
	Quantity string    `json:"quantity"`
	Start    time.Time `json:"start"`
	End      time.Time `json:"end"`
}

// Hook returns the name of the hook that carries the command out. An action is lifted by its own hook.
func (c Command) Hook() Kind {
	if c.Kind == Lift && c.Alert != nil {
		return c.Alert.Action
	}
	return c.Kind
}

// All is the filter for every command, without the outcomes.
var All = bus.Commands.Subject() + ".*.*"

// Of returns the filter for an account's commands.
func Of(account string) string { return bus.Commands.Subject(account) + ".*" }

// Send stores a command, unless that attempt or a later one is already stored.
// An Attempt of 0 is the first. To retry after a failure, send the next.
func Send(ctx context.Context, b *bus.Bus, c Command) error {
	if c.ID == "" || c.Account == "" || !slices.Contains(Hooks, c.Hook()) {
		return fmt.Errorf("command %q of kind %q for account %q lacks an id, an account or a known kind",
			c.ID, c.Kind, c.Account)
	}
	c.Attempt = max(1, c.Attempt)
	c.Time = c.Time.UTC()
	return appendOnce(ctx, b, bus.Event[Command]{
		Subject: bus.Commands.Subject(c.Account, c.ID), Type: "headroom.command." + string(c.Kind),
		ID: fmt.Sprintf("%s-%d", c.ID, c.Attempt), Time: c.Time, Data: c,
	}, func(last Command) bool { return last.Attempt >= c.Attempt })
}

// appendOnce appends an event, unless the subject's last event already covers it. It retries on a conflict.
func appendOnce[T any](ctx context.Context, b *bus.Bus, event bus.Event[T], covers func(last T) bool) error {
	for {
		last, err := bus.Last[T](ctx, b, event.Subject)
		if err != nil {
			return fmt.Errorf("read %s: %w", event.Subject, err)
		}
		if last.Sequence != 0 && covers(last.Data) {
			return nil
		}
		_, err = bus.Append(ctx, b, event, last.Sequence)
		if err == nil {
			return nil
		}
		if !errors.Is(err, bus.ErrConflict) {
			return fmt.Errorf("append to %s: %w", event.Subject, err)
		}
	}
}

// InEffect returns an account's commands that are still in effect, oldest first, as of the
// sequence through. These are the ones that a new agent must carry out.
func InEffect(ctx context.Context, b *bus.Bus, account string, through uint64, now time.Time) ([]Command, error) {
	var inEffect []Command
	err := bus.Replay(ctx, b, Of(account), 0, func(stored bus.Stored[Command]) error {
		if stored.Sequence > through {
			return bus.ErrStop
		}
		c := stored.Data
		inEffect = slices.DeleteFunc(inEffect, c.Ends)
		if c.Kind != Lift && c.Kind != Release && (c.Lease == nil || now.Before(c.Lease.End)) {
			inEffect = append(inEffect, c)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the commands of account %q: %w", account, err)
	}
	return inEffect, nil
}

// Ends reports whether c retries, undoes or replaces an earlier command of its account.
func (c Command) Ends(earlier Command) bool {
	switch {
	case earlier.ID == c.ID, earlier.ID == c.Undoes:
		return true
	case c.Kind == Release && c.Lease != nil && earlier.Lease != nil:
		return earlier.Kind == Grant && c.Lease.ID == earlier.Lease.ID && c.Lease.Resource == earlier.Lease.Resource
	}
	return c.Migration != nil && earlier.Migration != nil && c.Migration.Image == earlier.Migration.Image &&
		c.Cloud == earlier.Cloud
}
