package bookstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// parallel is how many parties' effects are carried out at once.
const parallel = 8

// Flush carries out the effects of every change in the outbox.
func (s *Store) Flush(ctx context.Context) error {
	current, err := s.Book(ctx)
	if err != nil || len(current.Outbox) == 0 {
		return err
	}
	var through int64
	for _, change := range current.Outbox {
		err = s.carryOut(ctx, change)
		if err != nil {
			err = fmt.Errorf("carry out market event %d, %s: %w", change.Number, change.Type, err)
			break
		}
		through = change.Number
	}
	return errors.Join(err, s.edit(ctx, func(current *book.Book, _ int) error {
		current.Done(through)
		return nil
	}))
}

func (s *Store) carryOut(ctx context.Context, change book.Change) error {
	switch event := change.Event; {
	case event.Pledge != nil:
		return s.publish(ctx, bus.Market.Subject("accounts", event.Pledge.Account, "pledges"), event)
	case event.Offer != nil && event.Offer.Buyer != "":
		return s.publish(ctx, bus.Market.Subject("accounts", event.Offer.Buyer, "offers"), event)
	case event.Offer != nil:
		return s.publish(ctx, bus.Market.Subject("offers", event.Offer.Currency), event)
	}
	lease := change.Lease
	kind := "leases"
	if change.Type == book.LeaseSettled {
		kind = "settlements"
	}
	if err := s.instructAgents(ctx, change.Event); err != nil {
		return err
	}
	group, working := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, account := range append(slices.Clone(change.Lenders), lease.Buyer) {
		group.Go(func() error {
			if err := s.applyToAccount(working, change.Event, account); err != nil {
				return fmt.Errorf("account %q: %w", account, err)
			}
			own, _ := lease.For(account)
			event := change.Event
			event.Lease = &own
			return s.publish(working, bus.Market.Subject("accounts", account, kind, lease.ID), event)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return s.publish(ctx, bus.Market.Subject(kind, lease.ID), change.Event)
}

// applyToAccount changes one party's limits, or posts its settlement lines to its invoice.
func (s *Store) applyToAccount(ctx context.Context, event book.Event, account string) error {
	switch lease := event.Lease; event.Type {
	case book.LeaseAgreed, book.LeaseFailedOver, book.LeaseShrunk:
		// Shifts carry their own start and end, so limits change on time even if no service is running then.
		touched, err := s.Terms.SetShifts(ctx, account, lease.ID, event.Number, lease.Shifts(account))
		if err != nil {
			return err
		}
		return s.Submitter.Instruct(ctx, account, submit.Control{Recompute: touched})
	case book.LeaseSettled:
		for i, entry := range lease.Entries {
			if entry.Account == account {
				if err := ledger.Post(ctx, s.Bus, posting(lease, i)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func posting(lease *book.Lease, index int) ledger.Posting {
	entry := lease.Entries[index]
	scope := strings.TrimSpace(lease.ID + " " + entry.Resource + " " + entry.User)
	if len(scope) > catalog.MaxNameBytes {
		scope = lease.ID
	}
	p := ledger.Posting{
		ID:       fmt.Sprintf("market-%s-%d", lease.ID, index),
		Account:  entry.Account,
		Name:     "market",
		Kind:     rating.Kind(entry.Kind),
		Scope:    scope,
		Quantity: entry.Quantity,
		Amount:   entry.Amount,
		Currency: lease.Currency,
		Time:     (lease.End - 1).Time(),
	}
	if entry.Resource != "" {
		p.Unit = "unit-hours"
	}
	return p
}

// instructAgents sends the buyer's agents a grant for each new level, and a release at the end.
func (s *Store) instructAgents(ctx context.Context, event book.Event) error {
	lease := event.Lease
	if lease.Grants == 0 ||
		!slices.Contains([]book.EventType{book.LeaseStarted, book.LeaseResized, book.LeaseReturned}, event.Type) {
		return nil
	}
	for _, item := range lease.Items {
		id := func(number int) string { return s.Bus.EventID("market", lease.ID, item.Resource, strconv.Itoa(number)) }
		c := command.Command{
			ID:      id(lease.Grants),
			Kind:    command.Grant,
			Time:    event.Time.Time(),
			Account: lease.Buyer,
			Lease: &command.Lease{
				ID:       lease.ID,
				Resource: item.Resource,
				Quantity: item.Granted.String(),
				Start:    lease.Start.Time(),
				End:      lease.End.Time(),
			},
		}
		if event.Type == book.LeaseReturned {
			c.Kind = command.Release
			c.Undoes = c.ID
			c.ID = id(lease.Grants + 1)
		} else if lease.Grants > 1 {
			c.Undoes = id(lease.Grants - 1)
		}
		if err := command.Send(ctx, s.Bus, c); err != nil {
			return err
		}
	}
	return nil
}

// publish appends an event exactly once. A subject's events are in order, so its last one
// shows whether this one is already there.
func (s *Store) publish(ctx context.Context, subject string, event book.Event) error {
	type numbered struct {
		Number int64 `json:"number"`
	}
	event.ID = s.Bus.EventID("market", subject, strconv.FormatInt(event.Number, 10))
	for {
		last, err := bus.Last[numbered](ctx, s.Bus, subject)
		if err != nil || last.Data.Number >= event.Number {
			return err
		}
		message := bus.Event[book.Event]{
			Subject: subject,
			Type:    string(event.Type),
			ID:      event.ID,
			Time:    event.Time.Time(),
			Data:    event,
		}
		_, err = bus.Append(ctx, s.Bus, message, last.Sequence)
		if !errors.Is(err, bus.ErrConflict) {
			return cmp.Or(err, ctx.Err())
		}
	}
}
