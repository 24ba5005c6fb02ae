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
type Control struct {
	// Correction is the id under which Void and Batch are carried out.
	Correction string `json:"correction,omitempty"`
	// Void withdraws the records that it picks, of those that arrived earlier.
	Void *store.RecordFilter `json:"void,omitempty"`
	// Batch holds checked records that count even if a withdrawn one had their id.
	Batch []byte `json:"batch,omitempty"`
	// Refresh has the meter read the terms before it goes on.
	Refresh bool `json:"refresh,omitempty"`
	// Recompute lists spans whose sums and windows are out of date, as when a lease has changed their limits.
	Recompute []terms.ResourceSpan `json:"mend,omitempty"`
}

// Instruct sends an instruction about one account to its meter.
func (s *Submitter) Instruct(ctx context.Context, account string, control Control) error {
	data, err := json.Marshal(control)
	if err != nil {
		return fmt.Errorf("encode an instruction to the meter: %w", err)
	}
	message := bus.Intake{Partition: s.bus.Partition(account), Kind: bus.Control, Data: data, ID: rand.Text()}
	return s.bus.Submit(ctx, message)
}
