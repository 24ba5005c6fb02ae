// Package checkin defines the messages between agents and the dispatcher.
//
// An agent reads no stream. It sends requests to the dispatcher on a subject that names its
// cloud, so a token that is limited to those subjects reveals nothing about another cloud.
package checkin

import (
	"time"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/pkg/subject"
)

// Requests is the prefix of every Subject.
const Requests = "headroom.agents."

// Subject is where a cloud's agents send a Request.
func Subject(cloud string) string { return Requests + subject.Token(cloud) }

// Notices is the subject on which a cloud's agents receive each Notice.
func Notices(cloud string) string { return "headroom.notices." + subject.Token(cloud) }

// MaxAccounts bounds the accounts of one agent.
const MaxAccounts = 10_000

// Heartbeat is an agent's status.
type Heartbeat struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	// SilentAfterMs is how long the agent may go without checking in before an alert fires.
	SilentAfterMs int64    `json:"silent_after_ms"`
	Accounts      []string `json:"accounts"`
	Series        int      `json:"series"`
	SpoolBytes    int64    `json:"spool_bytes"`
	// Dropped counts all the records that the agent has had to discard. DroppedAt is when it last did.
	Dropped   int64     `json:"dropped"`
	DroppedAt time.Time `json:"dropped_at,omitzero"`
	// Problems are the errors from its collectors' latest readings.
	Problems []string `json:"problems,omitempty"`
	// CollectedMs is the latest Notice.CollectMs whose readings are stored in the usage stream.
	CollectedMs int64 `json:"collected_ms,omitempty"`
}

// Request is a check-in: a heartbeat that also reports an outcome and asks for commands.
type Request struct {
	Heartbeat Heartbeat `json:"heartbeat"`
	// Resources are the resources that the agent reports. The dispatcher checks them against the catalog.
	Resources []Resource       `json:"resources,omitempty"`
	Outcome   *command.Outcome `json:"outcome,omitempty"`
	// Ready asks for commands.
	Ready bool `json:"ready,omitempty"`
	// Cursor is the last Answer's Cursor, or nil for a new agent.
	Cursor *uint64 `json:"cursor,omitempty"`
	// Joining lists the accounts that are new to the agent, for which it still needs the commands in effect.
	Joining []string `json:"joining,omitempty"`
	// CheckOnly asks only whether Resources agree with the catalog. Such a request has no heartbeat, and is not kept.
	CheckOnly bool `json:"check_only,omitempty"`
}

// Resource is a resource's kind and unit, according to the agent's configuration.
type Resource struct {
	Name string       `json:"name"`
	Kind catalog.Kind `json:"kind"`
	Unit string       `json:"unit,omitempty"`
}

// Answer is the reply to a Request.
type Answer struct {
	// Error is set if the check-in failed. The other fields are then empty.
	Error  string   `json:"error,omitempty"`
	Advice []Advice `json:"advice,omitempty"`
	// The remaining fields answer Request.Ready. Commands must be run in order.
	Commands []command.Command `json:"commands,omitempty"`
	Cursor   uint64            `json:"cursor,omitempty"`
	// Joined lists the accounts of Request.Joining whose commands in effect are included in Commands.
	Joined []string `json:"joined,omitempty"`
	// More says to ask again without waiting.
	More bool `json:"more,omitempty"`
	// Mismatches answers Request.CheckOnly.
	Mismatches []Mismatch `json:"mismatches,omitempty"`
}

// Mismatch is a resource whose records the meter would refuse or misread.
type Mismatch struct {
	Resource string `json:"resource"`
	Reason   string `json:"reason"`
}

// Advice is how often an account's agents should report: at each multiple of IntervalMs since the epoch.
type Advice struct {
	Account    string `json:"account"`
	IntervalMs int64  `json:"interval_ms"`
}

// Notice is pushed to agents so that they react at once. Delivery is best effort: the next
// check-in makes up for a lost one.
type Notice struct {
	Advice *Advice `json:"advice,omitempty"`
	// CommandFor is an account that has a new command.
	CommandFor string `json:"command_for,omitempty"`
	// CollectMs asks the agent named Agent to report now. It is the time of the request.
	CollectMs int64  `json:"collect_ms,omitempty"`
	Agent     string `json:"agent,omitempty"`
}
