package query

import (
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// WorkUnit is a unit of work as events and the API show it.
type WorkUnit struct {
	Account string `json:"account"`
	Work    string `json:"work"`
	State   string `json:"state" enum:"open,closed,failed"`
	// Revision is 1 at the close, and grows each time that the outcome changes.
	Revision uint32    `json:"revision"`
	Opened   time.Time `json:"opened"`
	Closed   time.Time `json:"closed,omitzero"`
	Cloud    string    `json:"cloud"`
	User     string    `json:"user"`
	Records  uint64    `json:"records"`
	// Inputs and Metrics are decimals by resource.
	Inputs  map[string]string `json:"inputs,omitempty"`
	Metrics map[string]string `json:"metrics,omitempty"`
	Reason  string            `json:"reason,omitempty"`
}

// NewWorkUnit returns the shown form of a stored unit.
func NewWorkUnit(row store.WorkUnit) WorkUnit {
	unit := WorkUnit{
		Account:  row.Account,
		Work:     row.Work,
		State:    row.State,
		Revision: row.Revision,
		Opened:   timeline.Time(row.OpenedMs),
		Cloud:    row.Cloud,
		User:     row.User,
		Records:  row.Records,
		Inputs:   row.Inputs,
		Metrics:  row.Metrics,
		Reason:   row.Reason,
	}
	if row.State != store.WorkOpen {
		unit.Closed = timeline.Time(row.ClosedMs)
	}
	return unit
}

// WorkEvent returns the event for a unit's new outcome.
func WorkEvent(b *bus.Bus, row store.WorkUnit, now time.Time) bus.Event[WorkUnit] {
	kind := row.State
	if row.Revision > 1 {
		kind = "revised"
	}
	return bus.Event[WorkUnit]{
		Subject: bus.Work.Subject(row.Account),
		Type:    "headroom.work." + kind,
		Time:    now,
		Data:    NewWorkUnit(row),
		// The outcome is in the id because a meter that died before storing one may next find another.
		ID: b.EventID("work", row.Account, row.Work,
			fmt.Sprint(row.Revision, row.State, row.ClosedMs, row.Inputs, row.Metrics)),
	}
}
