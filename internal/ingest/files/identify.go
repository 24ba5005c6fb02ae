package files

import (
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// Identify uses FallbackID as the id of an amount that has none. Levels and counters need
// no id, because their series and time identify a duplicate. For that reason it sets Err
// if two columns are measured as one of those: the second would replace the first.
func (r *Row) Identify(kind catalog.Kind) {
	if kind == catalog.Amount && r.Record.ID == "" {
		r.Record.ID = r.FallbackID
	}
	if (kind == catalog.Level || kind == catalog.Counter) && r.rivals != "" && r.Err == nil {
		r.Err = fmt.Errorf("--measure gives %s as the one %s %q, so each would replace the other; "+
			"give them a resource each, or send each alone with --set instance=NAME", r.rivals, kind, r.Record.Resource)
	}
}
