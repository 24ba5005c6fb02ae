// Package usage defines the usage record and what makes one acceptable.
package usage

import "github.com/headroom-metering/headroom/internal/core/catalog"

// Record is one reading as its sender gave it. Times are Unix milliseconds.
type Record struct {
	TimeMs int64
	// EndMs is when a level stops holding, or 0 for no end.
	EndMs    int64
	Account  string
	Resource string
	Cloud    string
	User     string
	Instance string
	// Quantity is a decimal in Unit. It stays text until it is converted, so
	// that it is rounded once.
	Quantity   string
	Unit       string
	ID         string
	Source     string
	Work       string
	WorkClosed bool
	Attributes []Attribute
}

// Attribute is a text pair on a record.
type Attribute struct{ Name, Value string }

// Bounds on one record, all well above real use.
const (
	MaxNameBytes      = catalog.MaxNameBytes
	MaxAttributes     = 256
	MaxAttributeBytes = catalog.MaxValueBytes
	MaxRecordBytes    = 128 << 10
)
