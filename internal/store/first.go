package store

import "context"

// FirstUses returns the start of the first block that has had a record, for some accounts or for all.
func (s *Store) FirstUses(ctx context.Context, accounts ...string) (map[string]int64, error) {
	where := "records > 0"
	if len(accounts) > 0 {
		where += " AND " + among("account", accounts)
	}
	rows, err := list[Moment](ctx, s, "SELECT account, "+millis("min(start)")+" AS ms FROM sums WHERE "+where+" GROUP BY account")
	first := make(map[string]int64, len(rows))
	for _, row := range rows {
		first[row.Account] = row.Ms
	}
	return first, err
}
