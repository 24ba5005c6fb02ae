package idempotency

import (
	"context"
	"errors"
	"fmt"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// renewalsPerLease lets several renewals in a row fail before a claim lapses.
const renewalsPerLease = 5

// Claim is the right to run a request.
type Claim struct {
	// RequestID is the same for every attempt at the request, and differs from any other request's.
	RequestID string

	store   *Store
	secrets secrets
	owner   string
	// held ends when the claim is closed or taken over.
	held    context.Context
	stop    context.CancelFunc
	stopped chan struct{}
}

// take stores the claim, unless the document has changed since sequence seen, and starts renewing it.
func (c *Claim) take(ctx context.Context, found record, seen uint64) error {
	if !c.store.budget.allows(c.secrets.holder, c.store.now()) {
		return ErrOverBudget
	}
	// A caller that leaves during the write must not leave behind a claim that nobody holds.
	ctx = context.WithoutCancel(ctx)
	found.Owner = c.owner
	_, err := bus.Swap(ctx, c.store.bus, c.secrets.subject(), found, seen)
	if err != nil && !errors.Is(err, bus.ErrConflict) {
		_ = c.Release(ctx) // the write may have landed; if this fails too, the claim lapses
	}
	if err != nil {
		return fmt.Errorf("store the Idempotency-Key: %w", err)
	}
	c.store.budget.spend(c.secrets.holder, c.store.now(), recordBytes)
	c.RequestID = found.RequestID
	c.held, c.stop = context.WithCancel(ctx)
	c.stopped = make(chan struct{})
	go c.renew()
	return nil
}

func (c *Claim) renew() {
	defer close(c.stopped)
	defer c.stop()
	for bus.Sleep(c.held, c.store.lease/renewalsPerLease) == nil {
		err := c.update(c.held, func(r *record) { r.Renewals++ })
		if errors.Is(err, errTakenOver) {
			return
		}
	}
}

// update changes the document, if the claim is still this one's.
func (c *Claim) update(ctx context.Context, change func(*record)) error {
	_, err := bus.Update(ctx, c.store.bus, c.secrets.subject(), func(r *record) error {
		if r.Owner != c.owner {
			return errTakenOver
		}
		change(r)
		return nil
	})
	return err
}

// Context is the one to run the request under. It has the values of Begin's context, but outlives it, so that a
// caller who lost the connection finds the answer on its return. It ends if a repeat takes the request over.
func (c *Claim) Context() context.Context { return c.held }

// Finish stores the answer for repeats.
func (c *Claim) Finish(ctx context.Context, answer Answer) error {
	sealed, err := c.store.seal(ctx, c.secrets, c.owner, answer)
	if err == nil {
		err = c.update(ctx, func(r *record) {
			r.Owner = ""
			r.Answer = sealed
		})
	}
	if err != nil {
		return fmt.Errorf("store the answer under its Idempotency-Key: %w", err)
	}
	return nil
}

// Release lets a repeat run the request again, as after a temporary failure.
func (c *Claim) Release(ctx context.Context) error {
	if err := c.update(ctx, func(r *record) { r.Owner = "" }); err != nil {
		return fmt.Errorf("release the Idempotency-Key: %w", err)
	}
	return nil
}

// Close stops renewing the claim. One that was neither finished nor released then lapses.
func (c *Claim) Close() {
	c.stop()
	<-c.stopped
}
