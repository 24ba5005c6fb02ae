package billing

import (
	"context"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// keeper runs the maintenance contracts. Like the closer, it remembers only when each account next needs a visit.
type keeper struct {
	*backend.Backend
	share    bus.Share
	terms    *backend.Terms
	accounts map[string]*holder
	// These are the last sequences read of each kind of news.
	knownSeen, outcomesSeen uint64
	started                 bool
}

type holder struct {
	// contracts is by image, as of the last visit.
	contracts map[string]images.Contract
	dueMs     int64
}

var allOutcomes = command.All + ".*.*"

func newKeeper(b *backend.Backend, share bus.Share) *keeper {
	return &keeper{Backend: b, share: share, accounts: map[string]*holder{}}
}

func (k *keeper) step(ctx context.Context) error {
	if len(k.Terms().Catalog.Images) == 0 {
		return nil
	}
	if err := k.hear(ctx); err != nil {
		return err
	}
	terms := k.Terms()
	nowMs := k.NowMs()
	changed := terms != k.terms
	k.terms = terms
	for name, h := range k.accounts {
		if changed && h.dueMs > nowMs {
			h.dueMs = k.due(name, h)
		}
		if h.dueMs > nowMs {
			continue
		}
		if err := k.visit(ctx, name, h); ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			k.Log.Error("could not run a maintenance contract", "account", name, "error", err)
			h.dueMs = nowMs + firstRetryMs
		}
	}
	return nil
}

func (k *keeper) hear(ctx context.Context) error {
	if !k.started {
		// Every contract gets a first visit, which reads the outcomes so far.
		last, err := bus.Last[named](ctx, k.Bus, allOutcomes)
		if err != nil {
			return err
		}
		k.outcomesSeen = last.Sequence
		k.started = true
	}
	err := bus.Replay(ctx, k.Bus, invoicing.AllKnown, k.knownSeen, func(stored bus.Stored[named]) error {
		if name := stored.Data.Account; k.share.Owns(k.Bus.Partition(name)) {
			k.accounts[name] = &holder{}
		}
		k.knownSeen = stored.Sequence
		return nil
	})
	if err != nil {
		return err
	}
	return bus.Replay(ctx, k.Bus, allOutcomes, k.outcomesSeen, func(stored bus.Stored[named]) error {
		if h := k.accounts[stored.Data.Account]; h != nil {
			h.dueMs = 0
		}
		k.outcomesSeen = stored.Sequence
		return nil
	})
}

func (k *keeper) visit(ctx context.Context, name string, h *holder) (err error) {
	contracts := map[string]images.Contract{}
	for _, s := range images.Schedules(k.terms.Catalog, name, k.NowMs()) {
		contracts[s.Image], err = images.Tend(ctx, k.Backend, name, s)
		if err != nil {
			return err
		}
	}
	h.contracts = contracts
	h.dueMs = k.due(name, h)
	return nil
}

func (k *keeper) due(name string, h *holder) int64 {
	dueMs := timeline.Forever
	for _, s := range images.Schedules(k.terms.Catalog, name, k.NowMs()) {
		contract, visited := h.contracts[s.Image]
		if !visited {
			return 0
		}
		dueMs = min(dueMs, contract.Due(s))
	}
	return dueMs
}
