package measure

import (
	"fmt"

	"github.com/headroom-metering/headroom/internal/timeline"
)

// Remember returns a source that asks each query once. It is for one short task, on one goroutine.
func Remember(source timeline.Source) timeline.Source {
	answers := map[string][]timeline.Group{}
	return func(query timeline.Query) ([]timeline.Group, error) {
		key := fmt.Sprintf("%q %v %q %q", query.Resource, query.Span, query.Where, query.By)
		groups, known := answers[key]
		if known {
			return groups, nil
		}
		groups, err := source(query)
		if err == nil {
			answers[key] = groups
		}
		return groups, err
	}
}
