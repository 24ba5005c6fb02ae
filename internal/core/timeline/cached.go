package timeline

import "fmt"

// Cached wraps a source with a cache, because several charges often make the same query.
// The cache is unbounded and unlocked: use it for one short task, on one goroutine.
func Cached(source Source) Source {
	answers := map[string][]Group{}
	return func(query Query) ([]Group, error) {
		if query.Span.Empty() {
			return nil, nil
		}
		key := fmt.Sprintf("%q %d %q %q", query.Resource, query.Span, query.Where, query.By)
		groups, known := answers[key]
		if !known {
			var err error
			groups, err = source(query)
			if err != nil {
				return nil, fmt.Errorf("reading usage of %q: %w", query.Resource, err)
			}
			answers[key] = groups
		}
		return groups, nil
	}
}
