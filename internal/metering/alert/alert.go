// Package alert decides when a live alert fires and when it resolves.
package alert

import (
	"math/big"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// The states of an alert.
const (
	Firing   = "firing"
	Resolved = "resolved"
)

// Event is one change of an alert's state.
type Event struct {
	ID      string    `json:"id"`
	Account string    `json:"account"`
	Name    string    `json:"name"`
	State   string    `json:"state" enum:"firing,resolved"`
	Time    time.Time `json:"time"`
	// Since is when the alert began to fire. Both events of one episode have the same.
	Since time.Time `json:"since"`
	// Resource is empty for an alert that is not about usage, such as a silent agent.
	Resource string `json:"resource"`
	// By is "cloud" or "user" for an alert on each of those, and Scope is which one.
	By    catalog.Split `json:"by"`
	Scope string        `json:"scope"`
	// Value and Limit are levels, or with a window, usage and allowance, in Unit. A billing alert's are money.
	Value string `json:"value"`
	Limit string `json:"limit"`
	Unit  string `json:"unit"`
	// Excess is how far Value is over Limit, or for credit under it, and 0 if it is not.
	Excess string `json:"excess"`
	// Action is what the account's agents are asked to do.
	Action catalog.Action `json:"action"`
	// TargetCloud is the cloud with most headroom, for a rollover that has one to go to.
	TargetCloud string `json:"target_cloud"`
	// Summary says all this in a sentence.
	Summary string `json:"summary"`
	// Sequence is the last message of the usage stream at the time.
	// The next change waits for a meter that has read as far.
	Sequence uint64 `json:"sequence"`
}

// State is what an alert remembers about one scope. The zero State is quiet.
type State struct {
	Firing bool
	// OverSinceMs is when a value that is still waiting out `for` went over, or 0.
	OverSinceMs int64
}

// Next returns the state after a value is seen against its limit.
func (s State) Next(rule *catalog.Alert, value, limit *big.Rat, nowMs int64) State {
	switch {
	case s.Firing:
		return State{Firing: exceeds(value, limit, rule.Clear)}
	case !exceeds(value, limit, rule.Above):
		return State{}
	case s.OverSinceMs == 0:
		s.OverSinceMs = nowMs
	}
	if nowMs-s.OverSinceMs >= rule.ForMs {
		return State{Firing: true}
	}
	return s
}

var hundred = big.NewRat(100, 1)

func exceeds(value, limit, percent *big.Rat) bool {
	return new(big.Rat).Mul(value, hundred).Cmp(new(big.Rat).Mul(limit, percent)) > 0
}
