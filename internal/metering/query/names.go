package query

import (
	"context"
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// NameSource returns, sorted, the first count names of accounts that are not before from.
type NameSource func(ctx context.Context, from string, count int) ([]string, error)

// NamedIn is the accounts that have an entry in a catalog.
func NamedIn(c *catalog.Catalog) NameSource {
	return func(_ context.Context, from string, count int) (names []string, _ error) {
		for name := range c.AccountsFrom(from) {
			if len(names) == count {
				break
			}
			names = append(names, name)
		}
		return names, nil
	}
}

// EachName gives visit the names of all the sources, in order and once each, starting at from. It gives them in
// growing runs, the first of count names, until there are no more or visit returns false.
func EachName(
	ctx context.Context,
	sources []NameSource,
	from string,
	count int,
	visit func(names []string) (more bool, err error),
) error {
	const growth, longestRun = 4, 50_000
	for ; ; count = min(growth*count, longestRun) {
		var names []string
		for _, source := range sources {
			some, err := source(ctx, from, count)
			if err != nil {
				return fmt.Errorf("list the accounts: %w", err)
			}
			names = append(names, some...)
		}
		slices.Sort(names)
		names = slices.Compact(names)
		last := len(names) < count
		names = names[:min(count, len(names))]
		if more, err := visit(names); last || !more || err != nil {
			return err
		}
		from = names[count-1] + "\x00"
	}
}
