package alerting

import (
	"context"
	"fmt"
	"maps"
	"math"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	// A look for changes is followed by a rest of readRest times as long, within two bounds.
	readRest     = 50
	shortestRest = time.Second
	longestRest  = 10 * time.Second
	saveEvery    = time.Minute
)

// news finds the accounts whose terms, usage or ledger have changed.
type news struct {
	service *invoicing.Service
	share   bus.Share
	watcher *Watcher

	// seen and saved are by partition of the share. They are nil until the saved ones have been read.
	seen, saved map[int]position
	// terms are the last that were looked at, and nil at first.
	terms *terms.Snapshot
	// stateEnd is the state stream's last sequence at the last look.
	stateEnd           uint64
	nextRead, nextSave time.Time
}

// position is how far the changes to one partition's accounts have been dealt with.
type position struct {
	Catalog  int    `json:"catalog"`
	Accounts uint64 `json:"accounts"`
	// Following is false while no account has a billing alert. The other sequences are then not kept up.
	Following bool   `json:"following"`
	Usage     uint64 `json:"usage"`
	Invoices  uint64 `json:"invoices"`
	State     uint64 `json:"state"`
}

func positionSubject(partition int) string {
	return bus.BillingAlertPositionKey.Subject(strconv.Itoa(partition))
}

// read reports each changed account. Unless some account has a billing alert, it looks only at the terms.
func (n *news) read(ctx context.Context) error {
	if err := n.load(ctx); err != nil {
		return fmt.Errorf("read how far the billing alerts have come: %w", err)
	}
	if err := n.readTerms(ctx); err != nil {
		return fmt.Errorf("look for changed terms: %w", err)
	}
	if len(n.watcher.watched) == 0 && !n.terms.Catalog.HasBillingAlerts(catalog.Wildcard) {
		n.update(func(_ int, p *position) { *p = position{Catalog: p.Catalog, Accounts: p.Accounts} })
		return nil
	}
	if err := n.follow(ctx); err != nil {
		return fmt.Errorf("find the ends of the streams: %w", err)
	}
	started := time.Now()
	if started.Before(n.nextRead) {
		return nil
	}
	for _, read := range []func(context.Context) error{n.readInvoices, n.readState} {
		if err := read(ctx); err != nil {
			return fmt.Errorf("look for changed accounts: %w", err)
		}
	}
	n.nextRead = time.Now().Add(min(max(readRest*time.Since(started), shortestRest), longestRest))
	return nil
}

func (n *news) update(change func(partition int, p *position)) {
	for partition, p := range n.seen {
		change(partition, &p)
		n.seen[partition] = p
	}
}

func (n *news) load(ctx context.Context) error {
	if n.seen != nil {
		return nil
	}
	saved := map[int]position{}
	for partition := range n.service.Bus.Partitions {
		if !n.share.Owns(partition) {
			continue
		}
		stored, err := bus.Last[position](ctx, n.service.Bus, positionSubject(partition))
		if err != nil {
			return err
		}
		saved[partition] = stored.Data
	}
	n.saved = saved
	n.seen = maps.Clone(saved)
	return nil
}

// save must only be called when every changed account has been evaluated.
func (n *news) save(ctx context.Context) error {
	if time.Now().Before(n.nextSave) {
		return nil
	}
	for partition, p := range n.seen {
		// Saving moves the state stream, which alone is no reason to save again.
		was := n.saved[partition]
		was.State = p.State
		if p == was {
			continue
		}
		if err := bus.Put(ctx, n.service.Bus, positionSubject(partition), p); err != nil {
			return fmt.Errorf("store how far the billing alerts have come: %w", err)
		}
		n.saved[partition] = p
		n.nextSave = time.Now().Add(saveEvery)
	}
	return nil
}

func (n *news) readTerms(ctx context.Context) error {
	current := n.service.Terms.Current()
	if current == n.terms {
		return nil
	}
	changes, err := n.termsChanges(ctx, current)
	if err != nil {
		return err
	}
	for _, name := range changes.Named {
		n.watcher.noteChange(name)
	}
	if changes.All || changes.Unnamed {
		if err := n.noteWideChange(ctx, current.Catalog, changes); err != nil {
			return err
		}
	}
	n.terms = current
	n.update(func(_ int, p *position) {
		p.Catalog = current.Version
		p.Accounts = current.Catalog.Entries.Sequence()
	})
	return nil
}

// termsChanges compares terms with the last that were looked at, by this replica or by those before it.
func (n *news) termsChanges(ctx context.Context, current *terms.Snapshot) (catalog.Changes, error) {
	if n.terms != nil {
		return current.Catalog.ChangesSince(n.terms.Catalog), nil
	}
	version := current.Version
	sequence := current.Catalog.Entries.Sequence()
	versions := map[int]bool{}
	for _, p := range n.seen {
		version = min(version, p.Catalog)
		sequence = min(sequence, p.Accounts)
		versions[p.Catalog] = true
	}
	if version == 0 || len(versions) > 1 {
		return catalog.Changes{All: true}, nil
	}
	before := current.Catalog
	if version != current.Version {
		var err error
		before, err = n.service.Terms.Catalog(ctx, version)
		if err != nil {
			return catalog.Changes{}, err
		}
	}
	return current.Catalog.ChangesSinceFile(before, sequence), nil
}

// noteWideChange deals with an edit of the catalog that is about every account, or all of the wildcard's.
func (n *news) noteWideChange(ctx context.Context, c *catalog.Catalog, changes catalog.Changes) error {
	for name := range n.watcher.watched {
		if changes.Affects(name, c) {
			n.watcher.noteChange(name)
		}
	}
	if changes.All {
		for name := range c.AccountsFrom("") {
			n.watcher.noteChange(name)
		}
	}
	if !c.HasBillingAlerts(catalog.Wildcard) {
		return nil
	}
	// An account whose first usage comes after this list is then found by that usage.
	if err := n.follow(ctx); err != nil {
		return err
	}
	names, err := n.service.Usage.Accounts(ctx)
	for _, name := range names {
		if !c.Names(name) {
			n.watcher.noteChange(name)
		}
	}
	return err
}

// follow starts to keep up with the streams, from their present ends, in the partitions where it doesn't yet.
func (n *news) follow(ctx context.Context) error {
	b := n.service.Bus
	for partition, p := range n.seen {
		if p.Following {
			continue
		}
		checkpoint, err := query.ReadCheckpoint(ctx, b, partition)
		if err != nil {
			return err
		}
		p.Usage = checkpoint.Data.Sequence
		p.Invoices, err = b.LastSequence(ctx, bus.Invoices)
		if err != nil {
			return err
		}
		p.State, err = b.LastSequence(ctx, bus.State)
		if err != nil {
			return err
		}
		p.Following = true
		n.seen[partition] = p
	}
	return nil
}

func (n *news) readUsage(ctx context.Context) error {
	reached := map[int]uint64{}
	after := uint64(math.MaxUint64)
	for partition, p := range n.seen {
		checkpoint, err := query.ReadCheckpoint(ctx, n.service.Bus, partition)
		if err != nil {
			return err
		}
		reached[partition] = checkpoint.Data.Sequence
		if reached[partition] > p.Usage {
			after = min(after, p.Usage)
		}
	}
	if after == math.MaxUint64 {
		return nil
	}
	changes, err := n.service.Store.FirstChanges(ctx, after)
	if err != nil {
		return err
	}
	for _, change := range changes {
		if change.Version > n.seen[n.service.Bus.Partition(change.Account)].Usage {
			n.watcher.noteChange(change.Account)
		}
	}
	n.update(func(partition int, p *position) { p.Usage = reached[partition] })
	return nil
}

func (n *news) readInvoices(ctx context.Context) error {
	end, err := n.service.Bus.LastSequence(ctx, bus.Invoices)
	if err != nil {
		return err
	}
	return n.readStream(ctx, end, func(p *position) *uint64 { return &p.Invoices }, bus.Invoices.Under())
}

// readState finds new usage, new postings, and the leases that change an account's limits.
// The meters' checkpoints are in the state stream too, so while that stands still there is none of them.
func (n *news) readState(ctx context.Context) error {
	end, err := n.service.Bus.LastSequence(ctx, bus.State)
	if err != nil || end == n.stateEnd {
		return err
	}
	if err := n.readUsage(ctx); err != nil {
		return err
	}
	err = n.readStream(ctx, end, func(p *position) *uint64 { return &p.State }, ledger.AllPostings,
		bus.ShiftsKey.Under())
	if err == nil {
		n.stateEnd = end
	}
	return err
}

// accountField is as much of a document or event as says whose it is.
type accountField struct {
	Account string `json:"account"`
}

// readStream notes the accounts of the new messages that match some filters, in a stream that has reached end.
// sequence picks the field of a position that says how far the stream has been read.
func (n *news) readStream(
	ctx context.Context,
	end uint64,
	sequence func(*position) *uint64,
	filters ...string,
) error {

	after := end
	for _, p := range n.seen {
		after = min(after, *sequence(&p))
	}
	if after == end {
		return nil
	}
	for _, filter := range filters {
		err := bus.Replay(ctx, n.service.Bus, filter, after, func(stored bus.Stored[accountField]) error {
			n.watcher.noteChange(stored.Data.Account)
			return nil
		})
		if err != nil {
			return err
		}
	}
	n.update(func(_ int, p *position) { *sequence(p) = end })
	return nil
}
