// Package invoicing draws up invoices from the terms, the usage and the ledger:
// it closes cycles, adjusts them for late data, and explains and audits the result.
package invoicing

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/billing/export"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	meterTimeout = 30 * time.Second
	maxRaces     = 20
)

// ErrMeterBehind reports that the meters have not caught up, which is no fault of an account.
var ErrMeterBehind = errors.New("the meters have not caught up")

// Service works on the invoices of a deployment.
type Service struct {
	Bus       *bus.Bus
	Store     *store.Store
	Terms     *terms.Registry
	Submitter *submit.Submitter
	Usage     *query.Reader
	Guard     *consistency.Guard
	Index     *ledger.Index
	Copy      *ledger.Copy
	Posters   *ledger.Posters
	Series    *ledger.Series
	Log       *slog.Logger
	Now       func() time.Time
	// Stationery is the logo and the fonts of this process's PDFs.
	Stationery export.Stationery

	journal ledger.Follower
}

// Session does one round of work, such as a request, as of one moment. It waits
// for each partition's meter once, however many accounts it then reads. It is safe for concurrent use.
type Session struct {
	service *Service
	now     time.Time
	views   []func() (query.View, error)
	// allowBilling checks the stores the first time that it is called, and gives the same answer afterwards.
	allowBilling func() error
	// updateCopy brings the copy of the ledgers up to date, the first time that it is called.
	updateCopy func() error
	marks      unsavedMarks
}

// NewSession returns a session that can be used until ctx ends.
func (svc *Service) NewSession(ctx context.Context) *Session {
	s := &Session{service: svc, now: svc.Now().UTC().Truncate(time.Millisecond)}
	s.allowBilling = sync.OnceValue(func() error { return svc.allowBilling(ctx, s.now) })
	s.updateCopy = sync.OnceValue(func() error { return svc.Copy.CatchUp(ctx) })
	// The overflow partition comes first, since a meter passes its records on to the others.
	overflow := sync.OnceValues(func() (query.View, error) { return s.waitForMeter(ctx, svc.Bus.OverflowPartition()) })
	for partition := range svc.Bus.Partitions {
		s.views = append(s.views, sync.OnceValues(func() (query.View, error) {
			if view, err := overflow(); err != nil {
				return view, err
			}
			return s.waitForMeter(ctx, partition)
		}))
	}
	return s
}

// allowBilling refuses to bill as of a moment on stores that disagree, or by a clock that has since been put back.
func (svc *Service) allowBilling(ctx context.Context, asOf time.Time) error {
	err := svc.Guard.AllowBilling(ctx)
	if err == nil && asOf.Sub(svc.Now()) > time.Minute {
		err = errors.New("the clock has been put back")
	}
	if err != nil && !errors.Is(err, consistency.ErrRefused) {
		return fmt.Errorf("billing is %w: %w", consistency.ErrRefused, err)
	}
	return err
}

func (s *Session) waitForMeter(ctx context.Context, partition int) (query.View, error) {
	ctx, cancel := context.WithTimeout(ctx, meterTimeout)
	defer cancel()
	view, err := s.service.Usage.Wait(ctx, partition)
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrMeterBehind, err)
	}
	return view, err
}

// Accounts returns the one account asked for, or if that is empty, all of them.
func (s *Session) Accounts(ctx context.Context, asked string) ([]string, error) {
	if asked != "" {
		return []string{asked}, s.exists(ctx, asked)
	}
	if err := s.waitForMeters(); err != nil {
		return nil, err
	}
	if _, err := s.service.Terms.Refresh(ctx); err != nil {
		return nil, err
	}
	return s.service.Accounts(ctx)
}

func (s *Session) waitForMeters() error {
	var group errgroup.Group
	for _, view := range s.views {
		group.Go(func() error { _, err := view(); return err })
	}
	return group.Wait()
}

func (s *Session) exists(ctx context.Context, name string) error {
	state, err := s.open(ctx, name)
	if err != nil || state.terms.Catalog.Covers(name) || len(state.book.Invoices)+len(state.postings) > 0 {
		return err
	}
	if first, err := s.service.Store.FirstUses(ctx, name); err != nil || len(first) > 0 {
		return err
	}
	return errs.NotFound("account %q is not in the catalog, and has no usage and no invoices",
		name,
	)
}

// accountState is all that a session has read about one account.
type accountState struct {
	*Session
	loaded
	view query.View
	// postings are those that have yet to be billed. postingTimes has the time of each, billed or not, by id.
	postings     []ledger.Posting
	postingTimes map[string]int64
	// knownMs is since when the deployment has known the account. Cycles that ended earlier are history.
	knownMs int64
	// knownIsStored is false while knownMs is only what would be stored.
	knownIsStored bool

	terms   *terms.Snapshot
	account *catalog.Account
	// beginMs is when its billing begins under those terms.
	beginMs int64
	// archive has the account's earlier terms. In a preview it also has those that are not stored yet.
	archive terms.Archive
	// reissuing is the number of the void invoice that is being replaced, if one is.
	reissuing int
	// firstRecord caches the answer of firstRecordMs.
	firstRecord *int64
}

func (s *Session) open(ctx context.Context, name string) (*accountState, error) {
	stored, err := s.load(ctx, name)
	if err != nil {
		return nil, err
	}
	return s.openLoaded(ctx, stored)
}

// openLoaded reads the usage and terms after the ledger, so that they are at
// least as new as any that it was rated with. Older ones would undo an adjustment.
func (s *Session) openLoaded(ctx context.Context, stored loaded) (state *accountState, err error) {
	svc := s.service
	name := stored.book.Account
	state = &accountState{Session: s, loaded: stored, archive: svc.Terms.Archive(), postingTimes: map[string]int64{}}
	state.view, err = s.viewSince(ctx, svc.Bus.Partition(name), state.book.Sequence)
	if err != nil {
		return nil, err
	}
	current, err := svc.Terms.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	postings, err := svc.Posters.Postings(ctx, name)
	if err != nil {
		return nil, fmt.Errorf("read the postings: %w", err)
	}
	billed := state.book.BilledPostings()
	for _, posting := range postings {
		state.postingTimes[posting.ID] = posting.Time.UnixMilli()
		if !billed[posting.ID] {
			state.postings = append(state.postings, posting)
		}
	}
	state.knownMs = state.mark.KnownMs
	state.knownIsStored = state.knownMs != 0
	if !state.knownIsStored {
		state.knownMs, state.knownIsStored, err = svc.knownSince(ctx, name)
	}
	if err != nil {
		return nil, err
	}
	return state, state.adopt(ctx, current)
}

// viewSince returns a view of a partition that has reached a sequence.
func (s *Session) viewSince(ctx context.Context, partition int, sequence uint64) (query.View, error) {
	view, err := s.views[partition]()
	if err == nil && view.Through < sequence {
		view, err = s.waitForMeter(ctx, partition)
	}
	if err == nil && view.Through < sequence {
		err = fmt.Errorf("%w: the meters are at message %d, and an invoice was rated at %d",
			ErrMeterBehind, view.Through, sequence)
	}
	return view, err
}

// adopt sets the terms that the account's uninvoiced time is billed under.
func (state *accountState) adopt(ctx context.Context, current *terms.Snapshot) (err error) {
	state.terms = current
	state.account = current.Of(state.book.Account).Account
	state.beginMs, err = state.beginsMs(ctx, state.edition())
	return err
}

// edition names the terms that the account's uninvoiced time is billed under.
func (state *accountState) edition() terms.Edition { return state.terms.Edition(state.book.Account) }

// catalog returns the catalog with the account as an edition has it.
func (state *accountState) catalog(ctx context.Context, edition terms.Edition) (*catalog.Catalog, error) {
	return state.archive.Catalog(ctx, state.book.Account, edition)
}

// credits returns the account's credits in an edition.
func (state *accountState) credits(ctx context.Context, edition terms.Edition) ([]catalog.Credit, error) {
	return state.archive.Credits(ctx, state.book.Account, edition)
}

func (state *accountState) nowMs() int64 { return state.now.UnixMilli() }

// retryOnConflict starts a change of the ledger over for as long as another writer gets in first.
func retryOnConflict(change func() error) (err error) {
	for range maxRaces {
		err = change()
		if !errors.Is(err, bus.ErrConflict) {
			break
		}
	}
	return err
}

// StopsAll reports whether an error is the deployment's, and no fault of the account that met it.
func StopsAll(err error) bool {
	return errors.Is(err, ErrMeterBehind) || errors.Is(err, consistency.ErrRefused)
}

// splitAccountError tells two kinds of error apart: an account's own, which is reported
// beside the other accounts' results, and one that stops them all.
func splitAccountError(ctx context.Context, err error) (own string, shared error) {
	if err == nil || ctx.Err() != nil || StopsAll(err) {
		return "", err
	}
	return err.Error(), nil
}
