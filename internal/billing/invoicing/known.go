package invoicing

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/batch"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Known says since when the deployment has known an account. Cycles that ended
// before then are history, which may still be loading, and close only when asked.
type Known struct {
	Account string    `json:"account"`
	Since   time.Time `json:"since"`
}

// AllKnown is the filter for every Known.
var AllKnown = bus.KnownAccountKey.Under()

func knownSubject(account string) string { return bus.KnownAccountKey.Subject(account) }

// MarkKnown returns since when an account is known, and records it the first time:
// from when it began to have an entry, or else from now.
func (svc *Service) MarkKnown(ctx context.Context, account string) (int64, error) {
	for {
		sinceMs, stored, err := svc.knownSince(ctx, account)
		if stored || err != nil {
			return sinceMs, err
		}
		_, err = bus.Swap(ctx, svc.Bus, knownSubject(account), Known{account, time.UnixMilli(sinceMs).UTC()}, 0)
		if !errors.Is(err, bus.ErrConflict) {
			return sinceMs, err
		}
	}
}

// MarkAllKnown is MarkKnown for many accounts.
func (svc *Service) MarkAllKnown(ctx context.Context, accounts []string) error {
	_, err := eachAccount(ctx, accounts, svc.MarkKnown)
	return err
}

func (svc *Service) knownSince(ctx context.Context, account string) (sinceMs int64, stored bool, err error) {
	known, err := bus.Last[Known](ctx, svc.Bus, knownSubject(account))
	if known.Sequence != 0 || err != nil {
		return known.Data.Since.UnixMilli(), true, err
	}
	c := svc.Terms.Current().Catalog
	if c.InFile(account) {
		since, err := batch.Do(ctx, "named since", account, svc.Terms.NamedSince)
		return since.UnixMilli(), false, err
	}
	if entry := c.Entries.Get(account); entry != nil {
		return entry.CreatedMs, false, nil
	}
	return svc.Now().UnixMilli(), false, nil
}

// Accounts lists, sorted, every account that may have an invoice: those that
// the catalog names, that have usage, or that have a ledger or a posting.
func (svc *Service) Accounts(ctx context.Context) ([]string, error) {
	names, err := svc.Usage.Accounts(ctx)
	if err != nil {
		return nil, err
	}
	known, err := svc.knownAccounts(ctx)
	names = append(names, known...)
	slices.Sort(names)
	return slices.Compact(names), err
}

// knownAccounts lists the accounts that billing has seen, which includes every one that has an invoice.
func (svc *Service) knownAccounts(ctx context.Context) (names []string, err error) {
	err = bus.Replay(ctx, svc.Bus, AllKnown, 0, func(stored bus.Stored[Known]) error {
		names = append(names, stored.Data.Account)
		return nil
	})
	return names, err
}

// Failure flags an account that could not be billed.
type Failure struct {
	Account string    `json:"account"`
	Error   string    `json:"error"`
	Since   time.Time `json:"since"`
}

// RecordOutcome records how an attempt to bill an account went, where nil clears its failure.
func (svc *Service) RecordOutcome(ctx context.Context, account string, outcome error) error {
	subject := bus.BillingFailureKey.Subject(account)
	last, err := bus.LastOfFew[Failure](ctx, svc.Bus, bus.BillingFailureKey, account)
	switch {
	case err != nil, outcome == nil && last.Sequence == 0, outcome != nil && outcome.Error() == last.Data.Error:
		return err
	case outcome == nil:
		return svc.Bus.Delete(ctx, subject)
	case last.Sequence == 0:
		last.Data.Since = svc.Now().UTC()
	}
	return bus.Put(ctx, svc.Bus, subject, Failure{account, outcome.Error(), last.Data.Since})
}

// Failures lists the flagged accounts.
func (svc *Service) Failures(ctx context.Context) ([]Failure, error) {
	failures := []Failure{}
	err := bus.Latest(ctx, svc.Bus, bus.BillingFailureKey.Under(), func(stored bus.Stored[Failure]) error {
		failures = append(failures, stored.Data)
		return nil
	})
	return failures, err
}
