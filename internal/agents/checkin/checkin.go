// Package checkin is what agents and the dispatcher say to each other.
//
// An agent reads no stream. It asks the dispatcher, on a subject that names its
// cloud, so a token that is held to those subjects learns nothing of another cloud.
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

// Notices is where a cloud's agents hear a Notice.
func Notices(cloud string) string { return "headroom.notices." + subject.Token(cloud) }

// MaxAccounts bounds the accounts of one agent.
const MaxAccounts = 10_000

// Heartbeat is an agent's account of itself.
type Heartbeat struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	// SilentAfterMs is how long it may go unheard before that is an alert.
	SilentAfterMs int64    `json:"silent_after_ms"`
	Accounts      []string `json:"accounts"`
	Series        int      `json:"series"`
	SpoolBytes    int64    `json:"spool_bytes"`
	// Dropped counts the records that it has ever had to throw away, last at DroppedAt.
	Dropped   int64     `json:"dropped"`
	DroppedAt time.Time `json:"dropped_at,omitzero"`
	// Problems are those of its collectors' last readings.
	Problems []string `json:"problems,omitempty"`
	// CollectedMs is the latest Notice.CollectMs whose readings the stream has taken.
	CollectedMs int64 `json:"collected_ms,omitempty"`
}

// Request is a check-in: a heartbeat that also reports an outcome and asks for commands.
type Request struct {
	Heartbeat Heartbeat `json:"heartbeat"`
	// Resources are those that it reports, to be checked against the catalog.
	Resources []Resource       `json:"resources,omitempty"`
	Outcome   *command.Outcome `json:"outcome,omitempty"`
	// Ready asks for commands.
	Ready bool `json:"ready,omitempty"`
	// Cursor is that of the last Answer, and absent for a new agent.
	Cursor *uint64 `json:"cursor,omitempty"`
	// Joining are the accounts whose standing commands it has yet to be given.
	Joining []string `json:"joining,omitempty"`
}

// Resource is a resource as an agent takes it to be.
type Resource struct {
	Name string       `json:"name"`
	Kind catalog.Kind `json:"kind"`
	Unit string       `json:"unit,omitempty"`
}

// Answer is the reply to a Request.
type Answer struct {
	// Error, if set, is why there is nothing else.
	Error  string   `json:"error,omitempty"`
	Advice []Advice `json:"advice,omitempty"`
	// The rest answers Ready. Commands are to be run in order.
	Commands []command.Command `json:"commands,omitempty"`
	Cursor   uint64            `json:"cursor,omitempty"`
	// Joined are those of Joining that Commands covers.
	Joined []string `json:"joined,omitempty"`
	// More says to ask again without waiting.
	More bool `json:"more,omitempty"`
}

// Advice is how often an account's agents should report: at each multiple of IntervalMs since the epoch.
type Advice struct {
	Account    string `json:"account"`
	IntervalMs int64  `json:"interval_ms"`
}

// Notice tells agents something at once. One that is lost is made up for by the next check-in.
type Notice struct {
	Advice *Advice `json:"advice,omitempty"`
	// CommandFor is an account that has a new command.
	CommandFor string `json:"command_for,omitempty"`
	// CollectMs, the time of asking, has the agent named Agent report now.
	CollectMs int64  `json:"collect_ms,omitempty"`
	Agent     string `json:"agent,omitempty"`
}
