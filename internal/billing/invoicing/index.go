package invoicing

import (
	"context"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/metering/query"
)

// Place is where a page of documents starts.
type Place struct {
	Account string
	// Index is the place among that account's own documents. What it counts depends on the list.
	Index int
}

// Page returns up to limit documents from a place on, by account, and the place of the next, if there is one.
// An account or a status narrows them. It reads only the accounts that the page needs.
func (s *Session) Page(
	ctx context.Context,
	account string,
	status ledger.Status,
	from Place,
	limit int,
) (page []Statement, next *Place, err error) {
	page = []Statement{}
	if account == "" && status != "" && status != ledger.Draft {
		invoices, err := s.service.Index.Find(ctx, ledger.Filter{Status: status}, from.Account, from.Index, limit+1)
		for i, invoice := range invoices {
			if i == limit {
				return page, &Place{invoice.Account, invoice.Number}, nil
			}
			page = append(page, Statement{Invoice: invoice})
		}
		return page, nil, err
	}
	add := func(names []string) (more bool, err error) {
		// Drafts are dear, so it rates about as many accounts as will fill the page, going by those so far.
		count := limit/4 + 1
		if status == ledger.Draft {
			count = limit + 1
		}
		for len(names) > 0 {
			some := names[:min(count, len(names))]
			names = names[len(some):]
			lists, err := s.List(ctx, some, status)
			if err != nil {
				return false, err
			}
			before := len(page)
			for i, list := range lists {
				for at, statement := range list {
					if some[i] == from.Account && at < from.Index {
						continue
					}
					if len(page) == limit {
						next = &Place{some[i], at}
						return false, nil
					}
					page = append(page, statement)
				}
			}
			count = (limit+1-len(page))*len(some)/max(1, len(page)-before) + 1
		}
		return true, nil
	}
	if account != "" {
		if err := s.exists(ctx, account); err != nil {
			return nil, nil, err
		}
		_, err = add([]string{account})
		return page, next, err
	}
	sources, err := s.nameSources(ctx)
	if err == nil {
		err = query.EachName(ctx, sources, from.Account, limit+1, add)
	}
	return page, next, err
}

// nameSources has every account that may have a document.
func (s *Session) nameSources(ctx context.Context) ([]query.NameSource, error) {
	svc := s.service
	if err := s.waitForMeters(); err != nil {
		return nil, err
	}
	current, err := svc.Terms.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	sources := []query.NameSource{query.NamedIn(current.Catalog, nil), svc.Index.Accounts, svc.Posters.Accounts}
	if current.Catalog.Covers(catalog.Wildcard) {
		sources = append(sources, svc.Store.AccountsWithSums(""))
	}
	return sources, nil
}
