package invoicing

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// shortestRetentionMs keeps the promise that a retry within 35 days is harmless.
const shortestRetentionMs = 35 * timeline.Day

// ParseRetention reads how long after its invoice a cycle's records are kept.
func ParseRetention(text string) (int64, error) {
	retentionMs, err := calendar.ParseDuration(text)
	if err != nil || retentionMs < shortestRetentionMs {
		return 0, errs.Invalid("the retention %q is not a length of %dd or more", text,
			shortestRetentionMs/timeline.Day)
	}
	return retentionMs, nil
}

// Pruning is what retention did to one account.
type Pruning struct {
	Account string `json:"account"`
	// Final is the end of its history that can no longer change.
	Final   time.Time `json:"final,omitzero"`
	Deleted uint64    `json:"deleted"`
	// Held says why more is kept than the retention asks.
	Held string `json:"held,omitempty"`
	// Error is why the account could not be pruned, where several were asked for.
	Error string `json:"error,omitempty"`
}

// Prune is PruneAll for one account.
func (svc *Service) Prune(ctx context.Context, account string, retentionMs int64) (Pruning, error) {
	prunings, err := svc.PruneAll(ctx, []string{account}, retentionMs)
	if err != nil {
		return Pruning{Account: account}, err
	}
	if prunings[0].Error != "" {
		return prunings[0], errors.New(prunings[0].Error)
	}
	return prunings[0], nil
}

// PruneAll makes final the cycles that were invoiced longer ago than a retention, and deletes their records.
// An account that fails stops no other. It is safe to repeat, to race and to interrupt.
func (svc *Service) PruneAll(ctx context.Context, accounts []string, retentionMs int64) ([]Pruning, error) {
	if err := svc.Guard.AllowBilling(ctx); err != nil {
		return nil, err
	}
	prunings := make([]Pruning, len(accounts))
	for i, account := range accounts {
		var outcome, shared error
		prunings[i], outcome = svc.makeFinal(ctx, account, retentionMs)
		prunings[i].Error, shared = splitAccountError(ctx, outcome)
		if shared != nil {
			return nil, shared
		}
	}
	// The marks are read before the guard takes note of the state stream, so none is newer than that note.
	current, err := svc.Terms.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	allow := sync.OnceValue(func() error { return svc.Guard.AllowDeletion(ctx) })
	pruner := svc.Store.NewPruner()
	for i, account := range accounts {
		mark := current.RetentionMark(account)
		if mark.FinalMs == 0 {
			continue
		}
		if err := allow(); err != nil {
			return nil, err
		}
		prunings[i].Final = timeline.Time(mark.FinalMs)
		prunings[i].Deleted, err = pruner.Add(ctx, deletionOf(mark, current.Catalog))
		if err == nil {
			err = svc.Terms.ArchiveShifts(ctx, mark)
		}
		if err != nil {
			return nil, fmt.Errorf("prune account %q: %w", account, err)
		}
	}
	if err := pruner.Flush(ctx); err != nil {
		return nil, fmt.Errorf("delete the records: %w", err)
	}
	return prunings, nil
}

func deletionOf(mark terms.RetentionMark, c *catalog.Catalog) store.Deletion {
	deletion := store.Deletion{Account: mark.Account, Span: mark.Pruned(), Unbilled: map[string]timeline.Set{}}
	for name := range mark.ConfigHashes {
		// One that has left the catalog may come back as the level or counter that it was.
		if resource := c.Resources[name]; resource == nil || resource.Kind != catalog.Amount {
			deletion.SeriesResources = append(deletion.SeriesResources, name)
		}
	}
	for _, unbilled := range mark.Unbilled {
		deletion.Unbilled[unbilled.Resource] = deletion.Unbilled[unbilled.Resource].Add(unbilled.Span())
	}
	return deletion
}
