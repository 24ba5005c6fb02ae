package terms

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	jsonpatch "github.com/evanphx/json-patch/v5"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// HeldAccount is an account's own entry, wherever it is held.
type HeldAccount struct {
	Name string
	// Entry is nil if it has none.
	Entry json.RawMessage
	// Revision is 0 unless the API holds it.
	Revision int
	// Terms are those that the entry was read from.
	Terms *Snapshot
}

// Held returns an account's own entry.
func (s *Snapshot) Held(name string) HeldAccount {
	held := HeldAccount{Name: name, Terms: s}
	if entry := s.entries.Get(name); entry != nil {
		held.Entry = entry.JSON
		held.Revision = entry.Revision
	} else if s.Catalog.InFile(name) {
		held.Entry = s.Catalog.FileEntry(name)
	}
	return held
}

// AccountWrite is a change to one account.
type AccountWrite struct {
	Account, By string
	// Edit returns the next entry. It may be called again, if another write gets in first.
	Edit func(present HeldAccount) (json.RawMessage, error)
	// TakeOver lets the API have an account that the file holds.
	TakeOver bool
}

// WrittenAccount is the outcome of an AccountWrite.
type WrittenAccount struct {
	Entry    json.RawMessage
	Revision int
	// Changed is false if the entry already was the present one.
	Changed bool
	// Err matches catalog.EntryErrors if the entry has problems.
	Err error
}

// queuedWrite waits for whoever next has the turn to write, who takes all that wait under one disk sync.
type queuedWrite struct {
	AccountWrite
	outcome WrittenAccount
	done    chan struct{}
}

// WriteAccount stores an account's next revision. Once it returns, Refresh has that in every process.
func (r *Registry) WriteAccount(ctx context.Context, write AccountWrite) WrittenAccount {
	return r.WriteAccounts(ctx, []AccountWrite{write})[0]
}

// WriteAccounts is WriteAccount for several. Each succeeds or fails alone.
func (r *Registry) WriteAccounts(ctx context.Context, writes []AccountWrite) (outcomes []WrittenAccount) {
	for some := range slices.Chunk(writes, bus.MaxAtomic) {
		queued := make([]*queuedWrite, len(some))
		for i, write := range some {
			queued[i] = &queuedWrite{AccountWrite: write, done: make(chan struct{})}
			r.enqueue(ctx, queued[i])
		}
		for _, write := range queued {
			r.await(ctx, write)
			outcomes = append(outcomes, write.outcome)
		}
	}
	return outcomes
}

func (r *Registry) enqueue(ctx context.Context, write *queuedWrite) {
	if err := ctx.Err(); err != nil {
		write.outcome.Err = err
		close(write.done)
		return
	}
	for {
		// With room in the queue and the turn free, one select would choose at random, and cut the batch short.
		select {
		case r.queue <- write:
			return
		default:
		}
		select {
		case r.queue <- write:
			return
		case r.turn <- struct{}{}:
			r.writeQueued(ctx)
		}
	}
}

func (r *Registry) await(ctx context.Context, write *queuedWrite) {
	for {
		select {
		case <-write.done:
			return
		case r.turn <- struct{}{}:
			r.writeQueued(ctx)
		}
	}
}

// writeQueued stores the writes that wait, and ends the turn.
func (r *Registry) writeQueued(ctx context.Context) {
	const timeout = 20 * time.Second
	defer r.endTurn()
	var writes []*queuedWrite
	for len(r.queue) > 0 && len(writes) < bus.MaxAtomic {
		writes = append(writes, <-r.queue)
	}
	if len(writes) == 0 {
		return
	}
	// The others' writes must not fail because this caller has left.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeout)
	defer cancel()
	err := r.write(ctx, func(present *Snapshot) error { return r.appendRevisions(ctx, present, writes) })
	for _, write := range writes {
		if err != nil {
			write.outcome = WrittenAccount{Err: fmt.Errorf("store the account: %w", err)}
		}
		close(write.done)
	}
}

func (r *Registry) appendRevisions(ctx context.Context, present *Snapshot, writes []*queuedWrite) error {
	var events []bus.Event[*AccountRevision]
	next := present
	for _, write := range writes {
		proposal, err := r.proposeAccount(ctx, next, write.AccountWrite)
		if err != nil {
			write.outcome = WrittenAccount{Err: err}
			continue
		}
		held := proposal.Held(write.Account)
		write.outcome = WrittenAccount{Entry: held.Entry, Revision: held.Revision, Changed: proposal.Changed}
		if revision := proposal.revision; proposal.Changed {
			next = proposal.Snapshot
			events = append(events, bus.Event[*AccountRevision]{
				Subject: bus.Accounts.Subject(write.Account),
				Type:    revision.Type,
				ID:      revision.ID,
				Time:    revision.Time,
				Data:    revision,
			})
		}
	}
	if len(events) == 0 {
		return nil
	}
	if err := bus.AppendToStream(ctx, r.bus, present.seen.accounts, events...); err != nil {
		return err
	}
	return r.announce(ctx)
}

// ProposeAccount makes every check of WriteAccount, and stores nothing.
func (r *Registry) ProposeAccount(ctx context.Context, present *Snapshot, write AccountWrite) (*Proposal, error) {
	p, err := r.proposeAccount(ctx, present, write)
	if err == nil {
		p.parsed, err = r.Catalog(ctx, present.Version)
	}
	if err == nil {
		p.credits, err = r.Credits(ctx, present.Version)
	}
	return p, err
}

func (r *Registry) proposeAccount(ctx context.Context, present *Snapshot, write AccountWrite) (*Proposal, error) {
	held := present.Held(write.Account)
	if err := checkWritable(held, write.TakeOver); err != nil {
		return nil, err
	}
	edited, err := write.Edit(held)
	if err != nil {
		return nil, err
	}
	if len(edited) > catalog.MaxEntryBytes {
		return nil, catalog.EntryErrors{fmt.Sprintf("the entry is larger than %d KiB", catalog.MaxEntryBytes>>10)}
	}
	account, err := present.Catalog.ParseEntry(write.Account, edited)
	if err != nil {
		return nil, err
	}
	// This is the spelling that it will have once it is stored.
	edited, err = json.Marshal(edited)
	if err != nil {
		return nil, catalog.EntryErrors{err.Error()}
	}
	p := &Proposal{Snapshot: present, Present: present, registry: r}
	if held.Revision > 0 && SameEntry(edited, held.Entry) {
		return p, nil
	}

	p.revision = r.newRevision(held, write.By, edited)
	p.revision.Plans = account.PlanNames()
	p.revision.CreditCurrencies, err = r.lastingCurrencies(ctx, held, account)
	if err != nil {
		return nil, err
	}
	entry, err := p.revision.entry(present.entries.Sequence() + 1)
	if err != nil {
		return nil, err
	}
	p.Changed = true
	p.Snapshot = new(*present)
	p.entries = present.entries.With(entry)
	p.Catalog = present.Catalog.WithEntries(p.entries)
	return p, nil
}

func checkWritable(held HeldAccount, takeOver bool) error {
	switch {
	case held.Name == catalog.Wildcard:
		return errs.Conflict(`"*" stands for every other account, and only the catalog file can hold it`)
	case held.Terms.Version == 0:
		return errs.Conflict("there is no catalog yet, and so no plan: run headroom apply first")
	case held.Entry != nil && held.Revision == 0 && !takeOver:
		return errs.Conflict("the catalog file holds account %q: edit that, or hand it over with headroom accounts "+
			"import",
			held.Name)
	case held.Name == "" || len(held.Name) > catalog.MaxNameBytes || !utf8.ValidString(held.Name):
		return catalog.EntryErrors{fmt.Sprintf("an account's name must be 1 to %d bytes of UTF-8",
			catalog.MaxNameBytes)}
	}
	return nil
}

// SameEntry reports whether two entries differ in no more than spacing and the order of keys.
func SameEntry(a, b json.RawMessage) bool { return bytes.Equal(a, b) || jsonpatch.Equal(a, b) }

func (r *Registry) newRevision(held HeldAccount, by string, entry json.RawMessage) *AccountRevision {
	now := r.now().UTC().Truncate(time.Millisecond)
	revision := &AccountRevision{
		ID:             r.bus.EventID("account", held.Name, strconv.Itoa(held.Revision+1), string(entry)),
		Type:           AccountCreated,
		Account:        held.Name,
		Revision:       held.Revision + 1,
		Time:           now,
		By:             by,
		Entry:          entry,
		CreatedAt:      now,
		CatalogVersion: held.Terms.Version,
	}
	if earlier := held.Terms.entries.Get(held.Name); earlier != nil {
		revision.Type = AccountChanged
		revision.CreatedAt = time.UnixMilli(earlier.CreatedMs).UTC()
	}
	return revision
}

// lastingCurrencies returns the currency of each of an account's next credits: the one that it has had so far, if any.
func (r *Registry) lastingCurrencies(
	ctx context.Context,
	held HeldAccount,
	next *catalog.Account,
) (map[string]string, error) {
	if len(next.Credits) == 0 {
		return map[string]string{}, nil
	}
	inFile, err := r.Credits(ctx, held.Terms.Version)
	if err != nil {
		return nil, err
	}
	earlier := inFile.Of(held.Name)
	if own, covered := held.Terms.Catalog.Account(held.Name); covered && held.Revision > 0 {
		earlier = own.Credits
	}
	if _, err := inheritCurrencies(held.Name, next.Credits, earlier); err != nil {
		return nil, catalog.EntryErrors(strings.Split(err.Error(), "\n"))
	}
	currencies := map[string]string{}
	for _, credit := range next.Credits {
		currencies[credit.Name] = credit.Currency.Code
	}
	return currencies, nil
}
