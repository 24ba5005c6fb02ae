package dispatcher

import (
	"context"
	"strconv"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// sendActions sends a command for each change of an alert that has an action. The checkpoint
// is stored after sending, and an event that is read again gives a command with the same id.
func sendActions(ctx context.Context, b *bus.Bus) error {
	checkpoint := bus.DispatchedKey.Subject()
	done, err := bus.Last[uint64](ctx, b, checkpoint)
	if err != nil {
		return err
	}
	return bus.Follow(ctx, b, bus.Alerts.Under(), done.Data, func(stored bus.Stored[alert.Event]) error {
		event := stored.Data
		// Usage that names no cloud comes from no agent.
		if event.Action == catalog.NoAction || event.By == catalog.ByCloud && event.Scope == "" {
			return nil
		}
		if err := command.Send(ctx, b, commandFor(b, event)); err != nil {
			return err
		}
		return bus.Put(ctx, b, checkpoint, stored.Sequence)
	})
}

func commandFor(b *bus.Bus, event alert.Event) command.Command {
	action := command.Kind(event.Action)
	sinceMs := strconv.FormatInt(event.Since.UnixMilli(), 10)
	c := command.Command{
		ID:      b.EventID("action", event.Account, event.Name, event.Scope, sinceMs),
		Kind:    action,
		Time:    event.Time,
		Account: event.Account,
		Alert: &command.Alert{
			Name: event.Name, Action: action, Resource: event.Resource, Value: event.Value, Limit: event.Limit,
			Excess: event.Excess, Unit: event.Unit, TargetCloud: event.TargetCloud,
		},
	}
	if event.State == alert.Resolved {
		c.Kind = command.Lift
		c.Undoes = c.ID
		c.ID = b.EventID("lift", c.ID)
	}
	switch event.By {
	case catalog.ByCloud:
		c.Cloud = event.Scope
	case catalog.ByUser:
		c.User = event.Scope
	case catalog.Total:
	}
	return c
}
