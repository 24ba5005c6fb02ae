package terms

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// The types of an account's event, which are also their CloudEvents types.
const (
	AccountCreated = "headroom.account.created"
	AccountChanged = "headroom.account.changed"
)

// AccountRevision is an account that the API holds, as one write left it. It is both the event and the stored state.
type AccountRevision struct {
	ID      string `json:"id"`
	Type    string `json:"type" enum:"headroom.account.created,headroom.account.changed"`
	Account string `json:"account"`
	// Revision counts from 1.
	Revision int       `json:"revision"`
	Time     time.Time `json:"time"`
	By       string    `json:"by"`
	// Entry has the keys of an account in the catalog.
	Entry json.RawMessage `json:"entry"`
	// CreatedAt is the time of the first revision.
	CreatedAt time.Time `json:"created_at"`
	// CatalogVersion is the one that the entry was checked under, and Plans those that it needs of it.
	CatalogVersion int      `json:"catalog_version"`
	Plans          []string `json:"plans"`
	// CreditCurrencies has each credit's currency, by name, since that outlasts a change of plan.
	CreditCurrencies map[string]string `json:"credit_currencies,omitempty"`
}

func (a *AccountRevision) entry(sequence uint64) (*catalog.Entry, error) {
	entry := &catalog.Entry{
		Name:      a.Account,
		Revision:  a.Revision,
		JSON:      a.Entry,
		Plans:     a.Plans,
		CreatedMs: a.CreatedAt.UnixMilli(),
		Sequence:  sequence,
	}
	for name, code := range a.CreditCurrencies {
		currency, err := catalog.ParseCurrency(code)
		if err != nil {
			return nil, fmt.Errorf("revision %d of account %q: %w", a.Revision, a.Account, err)
		}
		if entry.CreditCurrencies == nil {
			entry.CreditCurrencies = map[string]catalog.Currency{}
		}
		entry.CreditCurrencies[name] = currency
	}
	return entry, nil
}

// readAccounts adds the revisions that are new, and returns the latest catalog version that they were checked under.
func (r *Registry) readAccounts(ctx context.Context, next *Snapshot) (checkedUnder int, err error) {
	end, err := r.bus.LastSequence(ctx, bus.Accounts)
	if err != nil || end <= next.seen.accounts {
		return 0, err
	}
	var added []*catalog.Entry
	add := func(stored bus.Stored[AccountRevision]) error {
		entry, err := stored.Data.entry(stored.Sequence)
		added = append(added, entry)
		checkedUnder = max(checkedUnder, stored.Data.CatalogVersion)
		end = max(end, stored.Sequence)
		return err
	}
	if next.seen.accounts == 0 {
		err = bus.ReplayLatest(ctx, r.bus, bus.Accounts.Under(), add)
	} else {
		err = bus.Replay(ctx, r.bus, bus.Accounts.Under(), next.seen.accounts, add)
	}
	if err != nil {
		return 0, err
	}
	if err := r.readCommits(ctx, next); err != nil {
		return 0, err
	}
	next.entries = next.entries.With(added...)
	next.seen.accounts = end
	return checkedUnder, nil
}

// entryAt returns a revision of an account.
func (r *Registry) entryAt(ctx context.Context, account string, revision int) (found *catalog.Entry, err error) {
	if present := r.Current().entries.Get(account); present != nil && present.Revision == revision {
		return present, nil
	}
	if cached, ok := r.revisions.Get(revisionKey{account, revision}); ok {
		return cached, nil
	}
	err = bus.Replay(ctx, r.bus, bus.Accounts.Subject(account), 0, func(stored bus.Stored[AccountRevision]) error {
		// The invoice that needs one revision is usually followed by those that need the next.
		entry, err := stored.Data.entry(stored.Sequence)
		if err != nil || entry.Revision < revision {
			return err
		}
		r.revisions.Add(revisionKey{account, entry.Revision}, entry)
		if entry.Revision == revision {
			found = entry
		}
		return nil
	})
	if err == nil && found == nil {
		err = errs.NotFound("account %q has no revision %d", account, revision)
	}
	return found, err
}

type revisionKey struct {
	account  string
	revision int
}

// checkAccounts refuses a file that names an account of the API, or lacks something that one needs.
func (s *Snapshot) checkAccounts(file *catalog.Catalog) error {
	const shown = 20
	var problems []string
	for _, name := range file.FileAccounts() {
		if s.entries.Get(name) != nil {
			problems = append(problems, fmt.Sprintf("the API holds account %q: take it out of the file", name))
		}
	}
	changes := file.WithEntries(s.entries).ChangesSince(s.Catalog)
	if changes.All {
		changes.Named = s.Catalog.AccountNames()
	}
	for _, name := range changes.Named {
		entry := s.entries.Get(name)
		if entry == nil {
			continue
		}
		if _, err := file.ParseEntry(name, entry.JSON); err != nil {
			problems = append(problems,
				fmt.Sprintf("account %q, which the API holds, would no longer fit: %v", name, err))
		}
	}
	if len(problems) > shown {
		problems = append(problems[:shown], fmt.Sprintf("and %d more such accounts", len(problems)-shown))
	}
	if len(problems) > 0 {
		return errors.New(strings.Join(problems, "\n"))
	}
	return nil
}
