package files

import "github.com/headroom-metering/headroom/internal/core/catalog"

// Identify gives an amount that has no id its FallbackID. The other kinds need
// none: their series and time tell a repeat.
func (r *Row) Identify(kind catalog.Kind) {
	if kind == catalog.Amount && r.Record.ID == "" {
		r.Record.ID = r.FallbackID
	}
}
