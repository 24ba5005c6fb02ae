package notifier

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/outbox"
)

const (
	// fewestAttempts is how many attempts even an old event gets. A resend gets exactly that many.
	fewestAttempts = 3
	longestPause   = 5 * time.Minute
)

// deliver retries until the delivery succeeds, fails for good or is put aside, and records each attempt.
// giveUp is in real time, like the stream's timestamps, and not on the service's clock.
func (c *worker) deliver(ctx context.Context, d outbox.Delivery, m *message, giveUp time.Time) error {
	pause := backoff.NewExponentialBackOff(backoff.WithInitialInterval(500*time.Millisecond), backoff.WithMultiplier(2),
		backoff.WithMaxInterval(longestPause), backoff.WithMaxElapsedTime(0))
	m.recipient = d.Recipient
	m.resends = d.Resends
	d.DeferredUntil = time.Time{}
	c.holdOff(d.RetryAt)
	for {
		for c.heldOff() {
			if err := bus.Sleep(ctx, holdOffPoll); err != nil {
				return err
			}
		}
		err := c.tryOnce(ctx, &d, m, giveUp)
		if err != nil || d.State == outbox.Delivered || d.State == outbox.Failed || !d.DeferredUntil.IsZero() {
			return err
		}
		if err := bus.Sleep(ctx, pause.NextBackOff()); err != nil {
			return err
		}
	}
}

const holdOffPoll = 100 * time.Millisecond

// holdOff keeps everything from the receiver until a moment, as it has asked.
func (c *worker) holdOff(until time.Time) {
	if until.UnixMilli() > c.notBeforeMs.Load() {
		c.notBeforeMs.Store(until.UnixMilli())
	}
}

func (c *worker) heldOff() bool { return c.Now().UnixMilli() < c.notBeforeMs.Load() }

var errOvertaken = refusedError{errors.New("a later change of this alert has been delivered, so this one is stale")}

// tryOnce makes and records one attempt. No other delivery to the receiver comes between the two.
func (c *worker) tryOnce(ctx context.Context, d *outbox.Delivery, m *message, giveUp time.Time) (err error) {
	c.sending.Lock()
	defer c.sending.Unlock()
	if c.heldOff() {
		return nil // it has asked for that while this waited for its turn
	}
	stale := false
	if d.State == outbox.Queued && d.Family == bus.Alerts {
		stale, err = c.overtaken(ctx, *d, m.subject)
		if err != nil {
			return err
		}
	}
	var failure error = errOvertaken
	if !stale {
		failure = c.attempt(ctx, m)
	}
	if failure != nil && ctx.Err() != nil {
		return failure
	}
	d.Attempts++
	d.Time = c.Now().UTC()
	d.Error = ""
	d.Recipient = m.recipient
	d.RetryAt = time.Time{}
	if failure == nil {
		d.State = outbox.Delivered
		d.GiveUpAt = time.Time{}
	} else {
		c.noteFailure(d, failure, giveUp)
	}
	c.attempts.WithLabelValues(d.Receiver, string(d.State)).Inc()
	// Record the attempt even while stopping, or the next start would repeat it.
	err = bus.Put(context.WithoutCancel(ctx), c.Bus, d.Subject(), *d)
	c.deferred.note(*d)
	return err
}

func (c *worker) noteFailure(d *outbox.Delivery, failure error, giveUp time.Time) {
	wasDeferred := !d.GiveUpAt.IsZero()
	d.GiveUpAt = time.Time{}
	_, refused := errors.AsType[refusedError](failure)
	busy, asked := errors.AsType[busyError](failure)
	_, ownFault := errors.AsType[deferredError](failure)
	switch {
	case refused || d.Attempts >= fewestAttempts && time.Now().After(giveUp):
		d.State = outbox.Failed
	case wasDeferred || ownFault && d.State == outbox.Retrying && c.deferred.hasRoom():
		// The checkpoint has passed one that was put aside, so after a restart only this would bring it up again.
		d.DeferredUntil = d.Time.Add(deferral(d.Attempts))
		d.GiveUpAt = giveUp.UTC()
	case asked:
		d.RetryAt = busy.until.UTC()
	}
	d.Error = fmt.Sprintf("%.500s", failure)
	c.Log.Warn("could not deliver an event",
		"receiver", d.Receiver, "delivery", d.ID, "state", d.State, "attempts", d.Attempts, "error", d.Error)
}

func (c *worker) attempt(ctx context.Context, m *message) error {
	ctx, cancel := context.WithTimeout(ctx, c.receiver.Timeout)
	defer cancel()
	if c.receiver.forCustomers() && m.remindsOf == 0 && m.invoice.Type == "" {
		return refusedError{errors.New("the event is not an invoice's that this release can read")}
	}
	err := c.receiver.send(ctx, m, c.Now())
	if busy, asked := errors.AsType[busyError](err); asked {
		c.holdOff(busy.until)
	}
	return err
}
