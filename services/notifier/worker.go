package notifier

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/outbox"
)

const (
	// fewestAttempts is how many attempts even an old event gets. A resend gets exactly that many.
	fewestAttempts = 3
	longestPause   = 5 * time.Minute
	pruneEvery     = 10 * time.Minute
)

// kept is how many finished deliveries of each state stay listed for a receiver.
var kept = map[outbox.State]int{outbox.Delivered: 200, outbox.Failed: 10_000}

// worker delivers events to one receiver.
type worker struct {
	*Notifier
	receiver *Receiver
	// sending keeps a reminder of a firing alert from being delivered after the event that resolves it.
	sending sync.Mutex
}

func (c *worker) tasks() []func(context.Context) error {
	tasks := []func(context.Context) error{c.resend, c.prune}
	for _, family := range c.receiver.Events {
		tasks = append(tasks, func(ctx context.Context) error { return c.follow(ctx, family) })
	}
	if c.receiver.Type == "alertmanager" {
		tasks = append(tasks, c.remind)
	}
	return tasks
}

func (c *worker) follow(ctx context.Context, family bus.Family) error {
	key := checkpointSubject(c.receiver, family)
	done, err := bus.Last[checkpoint](ctx, c.Bus, key)
	if err != nil {
		return err
	}
	return bus.Follow(ctx, c.Bus, family.Under(), done.Data.Sequence, func(stored bus.Stored[json.RawMessage]) error {
		if m := newMessage(family, stored); c.receiver.wants(m.account) {
			id := c.Bus.EventID("delivery", c.receiver.Name, string(family), strconv.FormatUint(stored.Sequence, 10))
			d := outbox.Delivery{
				ID:       id[:16],
				Receiver: c.receiver.Name,
				State:    outbox.Retrying,
				Event:    m.id,
				Type:     m.kind,
				Account:  m.account,
				Summary:  m.title,
				Family:   family,
				Sequence: stored.Sequence,
			}
			earlier, err := bus.Last[outbox.Delivery](ctx, c.Bus, d.Subject())
			d.Attempts = earlier.Data.Attempts
			if err == nil && (earlier.Sequence == 0 || earlier.Data.State == outbox.Retrying) {
				err = c.deliver(ctx, d, m, stored.Time.Add(c.receiver.GiveUp))
			}
			if err != nil {
				return err
			}
		}
		return bus.Put(ctx, c.Bus, key, checkpoint{Started: true, Sequence: stored.Sequence})
	})
}

// deliver retries until the delivery succeeds or fails for good, and records each attempt.
// giveUp is in real time, like the stream's timestamps, and not on the service's clock.
func (c *worker) deliver(ctx context.Context, d outbox.Delivery, m *message, giveUp time.Time) error {
	pause := backoff.NewExponentialBackOff(backoff.WithInitialInterval(500*time.Millisecond), backoff.WithMultiplier(2),
		backoff.WithMaxInterval(longestPause), backoff.WithMaxElapsedTime(0))
	for {
		c.sending.Lock()
		failure := c.attempt(ctx, m)
		c.sending.Unlock()
		if failure != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		d.Attempts++
		d.Time = c.Now().UTC()
		d.Error = ""
		if failure == nil {
			d.State = outbox.Delivered
		} else {
			_, refused := errors.AsType[refusedError](failure)
			if refused ||
				d.Attempts >= fewestAttempts && time.Now().After(giveUp) {
				d.State = outbox.Failed
			}
			d.Error = fmt.Sprintf("%.500s", failure)
			c.Log.Warn("could not deliver an event",
				"receiver", d.Receiver, "delivery", d.ID, "state", d.State, "attempts", d.Attempts, "error", d.Error)
		}
		c.attempts.WithLabelValues(d.Receiver, string(d.State)).Inc()
		// Record the attempt even while stopping, or the next start would repeat it.
		err := bus.Put(context.WithoutCancel(ctx), c.Bus, d.Subject(), d)
		if err != nil || d.State == outbox.Delivered ||
			d.State == outbox.Failed {
			return err
		}
		if err := bus.Sleep(ctx, pause.NextBackOff()); err != nil {
			return err
		}
	}
}

func (c *worker) attempt(ctx context.Context, m *message) error {
	ctx, cancel := context.WithTimeout(ctx, c.receiver.Timeout)
	defer cancel()
	return c.receiver.send(ctx, m, c.Now())
}

// resend delivers what has been queued again.
func (c *worker) resend(ctx context.Context) error {
	return bus.Follow(ctx, c.Bus, outbox.Of(c.receiver.Name), 0, func(seen bus.Stored[outbox.Delivery]) error {
		if seen.Data.State != outbox.Queued {
			return nil
		}
		// The message seen may be stale: it may be this worker's own record of an earlier attempt.
		current, err := bus.Last[outbox.Delivery](ctx, c.Bus, seen.Subject)
		d := current.Data
		if err != nil || d.State != outbox.Queued {
			return err
		}
		var event bus.Stored[json.RawMessage]
		err = bus.Replay(ctx, c.Bus, d.Family.Under(), d.Sequence-1, func(stored bus.Stored[json.RawMessage]) error {
			event = stored
			return bus.ErrStop
		})
		if err != nil {
			return err
		}
		if event.Sequence != d.Sequence {
			d.State = outbox.Failed
			d.Error = "the event is no longer in its stream"
			return bus.Put(ctx, c.Bus, d.Subject(), d)
		}
		return c.deliver(ctx, d, newMessage(d.Family, event), time.Time{})
	})
}

func (c *worker) prune(ctx context.Context) error {
	for {
		deliveries, err := outbox.List(ctx, c.Bus, c.receiver.Name)
		if err != nil {
			return err
		}
		counts := map[outbox.State]int{}
		for _, d := range deliveries {
			counts[d.State]++
			if kept[d.State] == 0 || counts[d.State] <= kept[d.State] {
				continue
			}
			if err := c.Bus.Delete(ctx, d.Subject()); err != nil {
				return err
			}
		}
		if err := bus.Sleep(ctx, pruneEvery); err != nil {
			return err
		}
	}
}

// remind periodically sends the firing alerts again, because Alertmanager would otherwise treat them as resolved.
func (c *worker) remind(ctx context.Context) error {
	for {
		err := bus.Latest(ctx, c.Bus, bus.Alerts.Under(), func(stored bus.Stored[alert.Event]) error {
			if stored.Data.State != alert.Firing || !c.receiver.wants(stored.Data.Account) {
				return nil
			}
			c.sending.Lock()
			defer c.sending.Unlock()
			current, err := bus.Last[alert.Event](ctx, c.Bus, stored.Subject)
			if err != nil || current.Data.State != alert.Firing {
				return err
			}
			err = c.attempt(ctx, &message{alert: current.Data})
			if _, refused := errors.AsType[refusedError](err); refused {
				return nil // its own delivery is listed as failed, and the others must not expire
			}
			return err
		})
		if err != nil && ctx.Err() == nil {
			c.Log.Warn("could not remind Alertmanager of the firing alerts", "receiver", c.receiver.Name, "error", err)
		}
		if err := bus.Sleep(ctx, remindEvery); err != nil {
			return err
		}
	}
}
