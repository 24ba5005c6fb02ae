package backend

import (
	"context"
	"crypto/rand"
	"encoding/json"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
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
	// Mend lists stretches whose limits have changed.
	Mend []Stretch `json:"mend,omitempty"`
}

// Stretch is a span of an account's use of a resource.
type Stretch struct {
	Account  string `json:"account"`
	Resource string `json:"resource"`
	StartMs  int64  `json:"start_ms"`
	EndMs    int64  `json:"end_ms"`
}

// Instruct sends an instruction about one account to its meter.
func (b *Backend) Instruct(ctx context.Context, account string, control Control) error {
	data, err := json.Marshal(control)
	if err != nil {
		return err
	}
	return b.Bus.Submit(
		ctx,
		bus.Intake{Partition: b.Bus.Partition(account), Kind: bus.Control, Data: data, ID: rand.Text()},
	)
}
