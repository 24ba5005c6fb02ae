package console

import (
	"context"
	"slices"
	"strconv"

	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/outbox"
)

const eventsPerPage = 20

// newest returns the last messages that match a filter, newest first. If before is not 0, only messages before that
// sequence count. Streams can only be read forwards, so it replays stretches that double in length, going back.
func newest[T any](
	ctx context.Context, b *bus.Bus, filter string, before uint64, most int,
) (found []bus.Stored[T], err error) {
	head, err := bus.Last[struct{}](ctx, b, filter)
	end := head.Sequence
	if before != 0 {
		end = min(end, before-1)
	}
	for reach := uint64(most); err == nil && end > 0 && len(found) < most; reach *= 2 {
		var part []bus.Stored[T]
		start := end - min(end, reach)
		err = bus.Replay(ctx, b, filter, start, func(stored bus.Stored[T]) error {
			if stored.Sequence > end {
				return bus.ErrStop
			}
			part = append(part[max(0, len(part)-most):], stored)
			return nil
		})
		slices.Reverse(part)
		found = append(found, part...)
		end = start
	}
	return first(found, most), err
}

func alertsOf(account string) string {
	if account == "" {
		return bus.Alerts.Under()
	}
	return bus.Alerts.Under(account)
}

// firing returns the alerts that are firing, newest first, of one account or with no name, of all.
func firing(ctx context.Context, b *bus.Bus, account string) (events []alert.Event, err error) {
	err = bus.Latest(ctx, b, alertsOf(account), func(stored bus.Stored[alert.Event]) error {
		if stored.Data.State == alert.Firing {
			events = append(events, stored.Data)
		}
		return nil
	})
	slices.SortStableFunc(events, func(a, b alert.Event) int { return b.Since.Compare(a.Since) })
	return events, err
}

type alertsPage struct {
	History       []alert.Event
	Pager         pager
	Deliveries    []outbox.Delivery
	DeliveryPager pager
}

func (c *console) alerts(v *pageRequest) error {
	before, _ := strconv.ParseUint(v.Query("before"), 10, 64) // anything else is the first page
	events, err := newest[alert.Event](v.ctx, c.Bus, alertsOf(v.Account), before, eventsPerPage+1)
	if err != nil {
		return err
	}
	var p alertsPage
	for _, stored := range first(events, eventsPerPage) {
		p.History = append(p.History, stored.Data)
	}
	if len(events) > eventsPerPage {
		p.Pager.Next = v.With("before", strconv.FormatUint(events[eventsPerPage-1].Sequence, 10))
	}
	if before != 0 {
		p.Pager.Previous = v.With("before", "")
	}
	// Receivers, and what they answered, are the operator's business.
	if v.Admin() {
		deliveries := c.dashboard.deliveries.get(v.ctx)()
		if deliveries.Err != nil {
			return deliveries.Err
		}
		own := slices.DeleteFunc(slices.Clone(deliveries.Value), func(d outbox.Delivery) bool {
			return v.Account != "" && d.Account != v.Account
		})
		p.Deliveries, p.DeliveryPager = paged(v, "deliveries", eventsPerPage, own)
	}
	v.Refresh = 3
	return render(v, "alerts", "Alerts", p)
}
