package billing

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	firstRetryMs = 2 * timeline.Second
	lastRetryMs  = 5 * timeline.Minute
	// scanShare bounds the time spent looking for new and late usage to one part in this many.
	scanShare = 50
)

// closer remembers when each account next needs a visit, so that an idle step reads no account.
// All that it holds is a hint: a visit reads the ledger anew.
type closer struct {
	*backend.Backend
	share    bus.Share
	metrics  *metrics
	accounts map[string]*account
	// terms are those that the accounts' times were worked out under.
	terms *backend.Terms
	// These are the last sequences read of each kind of news.
	knownSeen, postingsSeen, eventsSeen uint64
	started                             bool
	// scanned holds each partition's progress at the last look at the sums.
	scanned  map[int]uint64
	nextScan time.Time
}

type account struct {
	knownMs int64
	invoicing.Closing
	// dueMs is when to visit it, where 0 is at once.
	dueMs int64
	// ended is set if no cycle is left to carry what comes late.
	ended bool
	// retryMs is the pause after its last failure, and 0 if it is not failing.
	retryMs int64
}

func newCloser(b *backend.Backend, share bus.Share, m *metrics) *closer {
	return &closer{Backend: b, share: share, metrics: m, accounts: map[string]*account{}, scanned: map[int]uint64{}}
}

func (c *closer) step(ctx context.Context) error {
	for _, hear := range []func(context.Context) error{c.hearEvents, c.hearTerms, c.hearAccounts, c.scan} {
		if err := hear(ctx); err != nil {
			return err
		}
	}
	var desk *invoicing.Desk
	var group errgroup.Group
	group.SetLimit(invoicing.Parallel)
	nowMs := c.NowMs()
	failing := 0
	for name, a := range c.accounts {
		if a.retryMs > 0 {
			failing++
		}
		if a.dueMs > nowMs || ctx.Err() != nil {
			continue
		}
		if desk == nil {
			desk = invoicing.NewDesk(ctx, c.Backend)
		}
		group.Go(func() error { return c.visit(ctx, desk, name, a) })
	}
	c.metrics.failing.Set(float64(failing))
	return group.Wait()
}

// visit returns only the errors that are not the account's own.
func (c *closer) visit(ctx context.Context, desk *invoicing.Desk, name string, a *account) (err error) {
	if a.knownMs == 0 {
		knownMs, err := invoicing.Know(ctx, c.Backend, name)
		if err != nil {
			return err
		}
		a.knownMs = knownMs
	}
	closing, outcome := desk.Close(ctx, name, invoicing.Order{})
	c.metrics.issued.Add(float64(len(closing.Issued)))
	if ctx.Err() != nil || errors.Is(outcome, invoicing.ErrUnsettled) {
		return outcome
	}
	if err := invoicing.Flag(ctx, c.Backend, name, outcome); err != nil {
		return err
	}
	if outcome != nil {
		c.Log.Error("could not bill an account", "account", name, "error", outcome)
		a.retryMs = min(max(2*a.retryMs, firstRetryMs), lastRetryMs)
		a.dueMs = c.NowMs() + a.retryMs
		return nil
	}
	closing.Issued = nil
	a.Closing = closing
	a.retryMs = 0
	c.schedule(name, a)
	return nil
}

func (c *closer) schedule(name string, a *account) {
	cycle, more := invoicing.NextCycle(c.terms.Of(name).Account.Cycles, a.Covered, a.knownMs)
	a.dueMs = timeline.Forever
	a.ended = !more
	if more {
		a.dueMs = cycle.End + c.terms.Catalog.GraceMs
	}
	if a.AgainMs != 0 {
		a.dueMs = min(a.dueMs, a.AgainMs)
	}
}

// note makes sure that an account in the share is on the list, and returns it, or nil for another replica's.
func (c *closer) note(name string) *account {
	if c.accounts[name] == nil && c.share.Owns(c.Bus.Partition(name)) {
		c.accounts[name] = &account{}
	}
	return c.accounts[name]
}

// noteLate has an account visited if no cycle will come to carry what has changed.
func (c *closer) noteLate(name string) {
	if a := c.note(name); a != nil && a.ended && a.retryMs == 0 && a.AgainMs == 0 {
		a.dueMs = 0
	}
}

func (c *closer) hearTerms(context.Context) error {
	before := c.terms
	terms := c.Terms()
	if terms == before {
		return nil
	}
	c.terms = terms
	applied := before == nil || before.Version != terms.Version
	for name, a := range c.accounts {
		wasEnded := a.ended
		if applied && a.dueMs != 0 && a.retryMs == 0 {
			c.schedule(name, a)
		}
		if applied && (a.retryMs > 0 || a.AgainMs != 0) || a.ended && (!wasEnded || a.Unpriced) {
			a.dueMs = 0
		}
	}
	if applied {
		for _, name := range terms.Catalog.AccountNames() {
			c.note(name)
		}
		// A new wildcard covers accounts whose usage has been passed over.
		clear(c.scanned)
		c.nextScan = time.Time{}
	}
	return nil
}

// named is as much of a document or event as says whose it is.
type named struct {
	Account string `json:"account"`
}

func (c *closer) hearAccounts(ctx context.Context) error {
	err := bus.Replay(ctx, c.Bus, invoicing.AllKnown, c.knownSeen, func(stored bus.Stored[named]) error {
		c.note(stored.Data.Account)
		c.knownSeen = stored.Sequence
		return nil
	})
	if err != nil {
		return err
	}
	return bus.Replay(ctx, c.Bus, ledger.AllPostings, c.postingsSeen, func(stored bus.Stored[named]) error {
		c.noteLate(stored.Data.Account)
		c.postingsSeen = stored.Sequence
		return nil
	})
}

// hearEvents has an account visited when someone else has changed its ledger.
func (c *closer) hearEvents(ctx context.Context) error {
	if !c.started {
		// Every account gets a first visit, so only what happens from here on is news.
		last, err := bus.Last[named](ctx, c.Bus, bus.Invoices.Under())
		c.eventsSeen = last.Sequence
		c.started = err == nil
		return err
	}
	before := c.eventsSeen
	err := bus.Replay(ctx, c.Bus, bus.Invoices.Under(), before, func(stored bus.Stored[named]) error {
		if a := c.note(
			stored.Data.Account,
		); a != nil && stored.Sequence > a.Position &&
			stored.Type != ledger.PaidEvent {
			a.dueMs = 0
		}
		c.eventsSeen = stored.Sequence
		return nil
	})
	if err == nil && c.eventsSeen != before && c.share.Rank == 0 {
		_, err = ledger.Revenues(ctx, c.Backend) // keeps the running sum near, for its readers
	}
	return err
}

// scan finds the accounts that have begun to send usage, and the ended ones whose usage has changed.
func (c *closer) scan(ctx context.Context) error {
	if time.Now().Before(c.nextScan) {
		return nil
	}
	started := time.Now()
	reached := map[int]uint64{}
	after := ^uint64(0)
	for partition := range c.Bus.Partitions {
		if !c.share.Owns(partition) {
			continue
		}
		progress, err := c.Progress(ctx, partition)
		if err != nil {
			return err
		}
		reached[partition] = progress.Data.Sequence
		if reached[partition] > c.scanned[partition] {
			after = min(after, c.scanned[partition])
		}
	}
	if after != ^uint64(0) {
		changes, err := c.Store.Changes(ctx, timeline.Always, after)
		if err != nil {
			return err
		}
		for _, change := range changes {
			a := c.accounts[change.Account]
			day := timeline.Span{Start: change.DayMs, End: change.DayMs + timeline.Day}
			late := a != nil && change.Version > c.scanned[c.Bus.Partition(change.Account)] &&
				!a.Covered.Within(day).Empty()
			if late || a == nil && c.terms.Catalog.Covers(change.Account) {
				c.noteLate(change.Account)
			}
		}
	}
	c.scanned = reached
	c.nextScan = time.Now().Add(min(scanShare*time.Since(started), time.Minute))
	return nil
}
