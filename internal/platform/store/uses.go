package store

import (
	"context"

	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// FirstUses returns the start of the first block that has had a record, for some accounts or for all.
func (s *Store) FirstUses(ctx context.Context, accounts ...string) (map[string]int64, error) {
	where := "records > 0"
	if len(accounts) > 0 {
		where += " AND " + oneOf("account", accounts)
	}
	rows, err := list[AccountTime](ctx, s,
		"SELECT account, "+millis("min(start)")+" AS ms FROM sums WHERE "+where+" GROUP BY account")
	first := make(map[string]int64, len(rows))
	for _, row := range rows {
		first[row.Account] = row.Ms
	}
	return first, err
}

// ImageUses returns the extent of each account's records of an image version. It reads every record's attributes.
func (s *Store) ImageUses(ctx context.Context, image, version string) ([]Extent, error) {
	return list[Extent](
		ctx,
		s,
		"SELECT account, resource, "+millis("min(time)")+" AS first_ms, "+millis("max(time)")+" AS last_ms, "+
			millis("max(end)")+" AS end_ms FROM records WHERE "+field(catalog.ImageAttribute)+" = "+quote(image)+
			" AND "+field(catalog.VersionAttribute)+" = "+quote(version)+
			" GROUP BY account, resource ORDER BY account, resource",
	)
}
