package submit

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// Control is an instruction to the meter. It travels in the usage stream, so
// that it has a place in the order of the records and survives as they do.
//
// A Control is one step: no view of the usage has a part of it.
type Control struct {
	// Correction is the id of the correction that the next fields belong to.
	Correction string `json:"correction,omitempty"`
	// Stage holds checked records that count for nothing until a later Control commits them.
	Stage []byte `json:"stage,omitempty"`
	// Void withdraws the records that it picks, of those that are in effect by then.
	Void *store.RecordFilter `json:"void,omitempty"`
	// DuplicatesOnly narrows Void to the records whose id a later record in effect has too.
	DuplicatesOnly bool `json:"duplicates_only,omitempty"`
	// Commit makes staged records count, after Void. Each replaces any record in effect that has its id.
	Commit *Commit `json:"commit,omitempty"`
	// Batch holds checked records that are staged and committed by this one message.
	Batch []byte `json:"batch,omitempty"`

	// Refresh has the meter read the terms before it goes on.
	Refresh bool `json:"refresh,omitempty"`
	// Recompute lists spans whose sums and windows are out of date, as when a lease has changed their limits.
	Recompute []terms.ResourceSpan `json:"mend,omitempty"`
}

// Commit names the staged records that were checked.
type Commit struct {
	// Through is the last message whose records are included, and Records how many those are.
	Through uint64 `json:"through"`
	Records uint64 `json:"records"`
}

// Instruct sends an instruction about one account to its meter. With no account, it goes to every meter.
func (s *Submitter) Instruct(ctx context.Context, account string, control Control) error {
	message, err := s.instruction(account, control)
	if err != nil {
		return err
	}
	return s.bus.Submit(ctx, message)
}

// InstructOrPark is Instruct for an instruction that may as well come later, if the stream is full.
func (s *Submitter) InstructOrPark(ctx context.Context, account string, control Control) error {
	message, err := s.instruction(account, control)
	if err != nil {
		return err
	}
	return s.bus.SubmitOrPark(ctx, rand.Text(), message)
}

func (s *Submitter) instruction(account string, control Control) (bus.Intake, error) {
	data, err := json.Marshal(control)
	if err != nil {
		return bus.Intake{}, fmt.Errorf("encode an instruction to the meter: %w", err)
	}
	message := bus.Intake{Partition: bus.Shared, Kind: bus.Control, Data: data}
	if account != "" {
		message.Partition = s.bus.Partition(account)
	}
	return message, nil
}
