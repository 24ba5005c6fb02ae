package billing

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	firstRetryMs = 2 * timeline.Second
	lastRetryMs  = 5 * timeline.Minute
)

// closer remembers when each account next needs a visit, so that an idle step reads no account.
// All that it holds is a hint: a visit reads the ledger anew.
type closer struct {
	Bus       *bus.Bus
	Store     *store.Store
	Terms     *terms.Registry
	Invoicing *invoicing.Service
	Log       *slog.Logger
	Now       func() time.Time
	share     bus.Share
	metrics   *metrics
	accounts  map[string]*account
	// terms are those that the accounts' times were worked out under.
	terms *terms.Snapshot
	// These are the last sequences read of each kind of news.
	knownSeen, postingsSeen, eventsSeen uint64
	started                             bool
	// scanned holds each partition's checkpoint at the last look at the sums.
	scanned  map[int]uint64
	nextScan time.Time
	// saved is what is stored of that, for each partition of the share. It is nil until it has been read.
	saved    map[int]scanned
	nextSave time.Time
	// issued is set if the present step has issued an invoice.
	issued atomic.Bool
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

func newCloser(b *deployment.Deployment, share bus.Share, m *metrics) *closer {
	return &closer{
		Bus:       b.Bus,
		Store:     b.Store,
		Terms:     b.Terms,
		Invoicing: b.Invoicing,
		Log:       b.Log,
		Now:       b.Now,
		share:     share,
		metrics:   m,
		accounts:  map[string]*account{},
		scanned:   map[int]uint64{},
	}
}

func (c *closer) step(ctx context.Context) error {
	for _, read := range []func(context.Context) error{
		c.readInvoiceEvents, c.readTerms, c.resume, c.readAccounts, c.scan,
	} {
		if err := read(ctx); err != nil {
			return err
		}
	}
	var session *invoicing.Session
	var group errgroup.Group
	group.SetLimit(invoicing.Parallel)
	nowMs := c.Now().UnixMilli()
	failing := 0
	for name, a := range c.accounts {
		if a.retryMs > 0 {
			failing++
		}
		if a.dueMs > nowMs || ctx.Err() != nil {
			continue
		}
		if session == nil {
			session = c.Invoicing.NewSession(ctx)
		}
		group.Go(func() error { return c.closeAccount(ctx, session, name, a) })
	}
	c.metrics.failing.Set(float64(failing))
	err := group.Wait()
	if c.issued.Swap(false) {
		c.Invoicing.Witness(ctx)
	}
	if err != nil {
		return err
	}
	return c.save(ctx)
}

// closeAccount returns only the errors that are not the account's own.
func (c *closer) closeAccount(ctx context.Context, session *invoicing.Session, name string, a *account) (err error) {
	if a.knownMs == 0 {
		knownMs, err := c.Invoicing.MarkKnown(ctx, name)
		if err != nil {
			return err
		}
		a.knownMs = knownMs
	}
	closing, outcome := session.Close(ctx, name, invoicing.CloseOptions{})
	c.metrics.issued.Add(float64(len(closing.Issued)))
	if len(closing.Issued) > 0 {
		c.issued.Store(true)
	}
	if ctx.Err() != nil || invoicing.StopsAll(outcome) {
		return outcome
	}
	if err := c.Invoicing.RecordOutcome(ctx, name, outcome); err != nil {
		return err
	}
	if outcome != nil {
		c.Log.Error("could not bill an account", "account", name, "error", outcome)
		a.retryMs = min(max(2*a.retryMs, firstRetryMs), lastRetryMs)
		a.dueMs = c.Now().UnixMilli() + a.retryMs
		return nil
	}
	closing.Issued = nil
	a.Closing = closing
	a.retryMs = 0
	c.schedule(name, a)
	return nil
}

func (c *closer) schedule(name string, a *account) {
	dueMs, more := invoicing.NextVisit(c.terms.Of(name).Account, c.terms.Catalog.GraceMs, a.Closing, a.knownMs)
	a.dueMs = dueMs
	a.ended = !more
	if a.AgainMs != 0 {
		a.dueMs = min(a.dueMs, a.AgainMs)
	}
}

// track makes sure that an account in the share is on the list, and returns it, or nil for another replica's.
func (c *closer) track(name string) *account {
	if c.accounts[name] == nil && c.share.Owns(c.Bus.Partition(name)) {
		c.accounts[name] = &account{}
	}
	return c.accounts[name]
}

// trackLate has an account visited if no cycle will come to carry what has changed.
func (c *closer) trackLate(name string) {
	if a := c.track(name); a != nil && a.ended && a.retryMs == 0 && a.AgainMs == 0 {
		a.dueMs = 0
	}
}

func (c *closer) readTerms(context.Context) error {
	before := c.terms
	terms := c.Terms.Current()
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
		// With no cycle to come, only a visit bills what the new terms change: a price, a credit, or the beginning.
		recheck := a.ended && (!wasEnded || a.Unpriced || applied && termsMatter(name, a, before, terms))
		if applied && (a.retryMs > 0 || a.AgainMs != 0) || recheck {
			a.dueMs = 0
		}
	}
	if applied {
		for _, name := range terms.Catalog.AccountNames() {
			c.track(name)
		}
	}
	if before != nil && !hasWildcard(before) && hasWildcard(terms) {
		// A new wildcard covers accounts whose usage has been passed over.
		clear(c.scanned)
		c.nextScan = time.Time{}
	}
	return nil
}

// termsMatter reports whether a new version of the catalog can change what an ended account owes.
func termsMatter(name string, a *account, before, after *terms.Snapshot) bool {
	return len(after.Of(name).Account.Credits) > 0 || a.BeginMs > 0 ||
		before != nil && before.Catalog.Covers(name) != after.Catalog.Covers(name)
}

// accountField is as much of a document or event as says whose it is.
type accountField struct {
	Account string `json:"account"`
}

func (c *closer) readAccounts(ctx context.Context) error {
	err := bus.Replay(ctx, c.Bus, invoicing.AllKnown, c.knownSeen, func(stored bus.Stored[accountField]) error {
		c.track(stored.Data.Account)
		c.knownSeen = stored.Sequence
		return nil
	})
	if err != nil {
		return err
	}
	return bus.Replay(ctx, c.Bus, ledger.AllPostings, c.postingsSeen, func(stored bus.Stored[accountField]) error {
		c.trackLate(stored.Data.Account)
		c.postingsSeen = stored.Sequence
		return nil
	})
}

// readInvoiceEvents has an account visited when someone else has changed its ledger.
func (c *closer) readInvoiceEvents(ctx context.Context) error {
	if !c.started {
		// Every account gets a first visit, so only what happens from here on is news.
		last, err := bus.Last[accountField](ctx, c.Bus, bus.Invoices.Under())
		c.eventsSeen = last.Sequence
		c.started = err == nil
		return err
	}
	before := c.eventsSeen
	err := bus.Replay(ctx, c.Bus, bus.Invoices.Under(), before, func(stored bus.Stored[accountField]) error {
		a := c.track(stored.Data.Account)
		if a != nil && stored.Sequence > a.Position && stored.Type != ledger.PaidEvent {
			a.dueMs = 0
		}
		c.eventsSeen = stored.Sequence
		return nil
	})
	if err == nil && c.eventsSeen != before && c.share.Rank == 0 {
		_, err = ledger.Revenues(ctx, c.Bus) // keeps the running sum near, for its readers
	}
	return err
}
