package files

import "github.com/headroom-metering/headroom/internal/core/catalog"

// Identify uses FallbackID as the id of an amount that has none. Levels and counters need
// no id, because their series and time identify a duplicate.
func (r *Row) Identify(kind catalog.Kind) {
	if kind == catalog.Amount && r.Record.ID == "" {
		r.Record.ID = r.FallbackID
	}
}
