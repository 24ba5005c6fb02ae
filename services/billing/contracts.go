package billing

import (
	"context"
	"log/slog"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// contractRunner runs the maintenance contracts.
// Like the closer, it remembers only when each account next needs a visit.
type contractRunner struct {
	Bus    *bus.Bus
	Terms  *terms.Registry
	Images *images.Service
	Log    *slog.Logger
	Now    func() time.Time
	share  bus.Share
	terms  *terms.Snapshot
	// accounts has only those whose terms may have a contract, or have had one.
	accounts map[string]*contractState
	// These are the last sequences read of each kind of news.
	knownSeen, outcomesSeen uint64
	started                 bool
}

type contractState struct {
	// contracts is by image, as of the last visit.
	contracts map[string]images.Contract
	dueMs     int64
}

var allOutcomes = command.All + ".*.*"

func newContractRunner(b *deployment.Deployment, share bus.Share) *contractRunner {
	return &contractRunner{
		Bus:      b.Bus,
		Terms:    b.Terms,
		Images:   b.Images,
		Log:      b.Log,
		Now:      b.Now,
		share:    share,
		accounts: map[string]*contractState{},
	}
}

func (k *contractRunner) step(ctx context.Context) error {
	if len(k.Terms.Current().Catalog.Images) == 0 {
		return nil
	}
	terms := k.Terms.Current()
	changed := terms != k.terms
	if changed {
		k.adopt(terms)
	}
	if err := k.readChanges(ctx); err != nil {
		return err
	}
	nowMs := k.Now().UnixMilli()
	for name, h := range k.accounts {
		if changed && h.dueMs > nowMs {
			h.dueMs = k.due(name, h)
		}
		if h.dueMs > nowMs {
			continue
		}
		if err := k.runContracts(ctx, name, h); ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			k.Log.Error("could not run a maintenance contract", "account", name, "error", err)
			h.dueMs = nowMs + firstRetryMs
		}
	}
	return nil
}

// adopt tracks the accounts that new terms may give a contract.
func (k *contractRunner) adopt(next *terms.Snapshot) {
	changes := catalog.Changes{All: true}
	if k.terms != nil {
		changes = next.Catalog.ChangesSince(k.terms.Catalog)
	}
	k.terms = next
	if changes.All {
		changes.Named = next.Catalog.AccountNames()
	}
	for _, name := range changes.Named {
		k.track(name)
	}
	if changes.All || changes.Unnamed {
		k.knownSeen = 0
	}
}

func (k *contractRunner) track(name string) {
	if k.accounts[name] == nil && k.share.Owns(k.Bus.Partition(name)) && k.terms.Catalog.Mentions(name, "contracts") {
		k.accounts[name] = &contractState{}
	}
}

func (k *contractRunner) readChanges(ctx context.Context) error {
	if !k.started {
		// Every contract gets a first visit, which reads the outcomes so far.
		last, err := bus.Last[accountField](ctx, k.Bus, allOutcomes)
		if err != nil {
			return err
		}
		k.outcomesSeen = last.Sequence
		k.started = true
	}
	if k.terms.Catalog.Mentions(catalog.Wildcard, "contracts") {
		err := bus.Poll(ctx, k.Bus, invoicing.AllKnown, &k.knownSeen, func(stored bus.Stored[accountField]) error {
			k.track(stored.Data.Account)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return bus.Poll(ctx, k.Bus, allOutcomes, &k.outcomesSeen, func(stored bus.Stored[accountField]) error {
		if h := k.accounts[stored.Data.Account]; h != nil {
			h.dueMs = 0
		}
		return nil
	})
}

func (k *contractRunner) runContracts(ctx context.Context, name string, h *contractState) (err error) {
	// A period that starts now is on the latest release, even if the news of that has yet to come.
	current, err := k.Terms.Refresh(ctx)
	if err != nil {
		return err
	}
	contracts := map[string]images.Contract{}
	for _, s := range images.Schedules(current.Catalog, name, k.Now().UnixMilli()) {
		contracts[s.Image], err = k.Images.AdvanceContract(ctx, name, s)
		if err != nil {
			return err
		}
	}
	for image := range h.contracts {
		if _, kept := contracts[image]; !kept {
			if err := k.Images.EndContract(ctx, name, image); err != nil {
				return err
			}
		}
	}
	h.contracts = contracts
	h.dueMs = k.due(name, h)
	return nil
}

func (k *contractRunner) due(name string, h *contractState) int64 {
	dueMs := timeline.Forever
	schedules := images.Schedules(k.terms.Catalog, name, k.Now().UnixMilli())
	if len(schedules) < len(h.contracts) {
		return 0 // one has ended
	}
	for _, s := range schedules {
		contract, visited := h.contracts[s.Image]
		if !visited {
			return 0
		}
		dueMs = min(dueMs, contract.Due(s, k.Now()))
	}
	return dueMs
}
