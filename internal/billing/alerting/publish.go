package alerting

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strconv"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// scope is that of every billing alert, which sets them apart from an account's other alerts.
const scope = "billing"

// errOvertaken reports that another replica has published a change that this one's balance may not include.
var errOvertaken = errors.New("another replica has changed the alert")

// lastEvents holds the last event of each of an account's billing alerts, which is its state.
type lastEvents []bus.Stored[alert.Event]

func readLastEvents(ctx context.Context, b *bus.Bus, account string) (events lastEvents, err error) {
	err = bus.Latest(ctx, b, bus.Alerts.Subject(account)+".*."+scope, func(stored bus.Stored[alert.Event]) error {
		// A cloud, a user or an image may be called billing too.
		if stored.Data.Resource == "" && stored.Data.Unit != "" {
			events = append(events, stored)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the alerts of %q: %w", account, err)
	}
	return events, nil
}

func (events lastEvents) of(name string) bus.Stored[alert.Event] {
	for _, stored := range events {
		if stored.Data.Name == name {
			return stored
		}
	}
	return bus.Stored[alert.Event]{}
}

// publishChanges brings an account's alerts in line with a balance that was worked out after they were read.
func publishChanges(ctx context.Context, b *bus.Bus, account string, last lastEvents, balance invoicing.Balance) error {
	var events []alert.Event
	for _, rule := range balance.Alerts {
		events = append(events, evaluate(rule, balance))
	}
	for _, stored := range last {
		event := stored.Data
		if !slices.ContainsFunc(balance.Alerts,
			func(rule catalog.BillingAlert) bool { return rule.Name == event.Name }) {
			event.State = alert.Resolved
			event.Excess = "0"
			event.Summary = "it no longer applies"
			events = append(events, event)
		}
	}
	for _, event := range events {
		event.Account = account
		event.Time = balance.Time
		event.Sequence = balance.Sequence
		if err := publish(ctx, b, last.of(event.Name), event); err != nil {
			return fmt.Errorf("alert %q of %q: %w", event.Name, account, err)
		}
	}
	return nil
}

// evaluate returns the state that an alert should be in, with its figures.
func evaluate(rule catalog.BillingAlert, balance invoicing.Balance) alert.Event {
	event := alert.Event{Name: rule.Name, State: alert.Resolved, Scope: scope, Unit: balance.Currency, Excess: "0"}
	past := new(big.Rat)
	switch {
	case rule.SpendAbove != nil:
		event.Value = balance.Spend.String()
		event.Limit = exact.Shown(rule.SpendAbove)
		event.Summary = fmt.Sprintf("the cycle has come to %s %s, against a limit of %s",
			event.Value, event.Unit, event.Limit)
		past.Sub(balance.Spend.Rat(), rule.SpendAbove)
	case balance.Credit.Absent():
		event.Value = "0"
		event.Limit = exact.Shown(rule.CreditBelow)
		event.Summary = "it has no credit in " + event.Unit
	default:
		event.Value = balance.Credit.String()
		event.Limit = exact.Shown(rule.CreditBelow)
		event.Summary = fmt.Sprintf("%s %s of credit is left, against a threshold of %s",
			event.Value, event.Unit, event.Limit)
		past.Sub(rule.CreditBelow, balance.Credit.Rat())
	}
	if past.Sign() > 0 {
		event.State = alert.Firing
		event.Excess = exact.Shown(past)
	}
	return event
}

// publish appends an event after the alert's last one, unless that has the same state.
func publish(ctx context.Context, b *bus.Bus, last bus.Stored[alert.Event], event alert.Event) error {
	if (event.State == alert.Firing) == (last.Data.State == alert.Firing) {
		return nil
	}
	// A replica whose clock is behind would undo a change that the passing of time has made.
	if event.Time.Before(last.Data.Time) {
		return errOvertaken
	}
	event.Since = event.Time
	if event.State == alert.Resolved {
		event.Since = last.Data.Since
	}
	subject := bus.Alerts.Subject(event.Account, event.Name, scope)
	event.ID = b.EventID(subject, strconv.FormatUint(last.Sequence, 10))
	event.Summary = fmt.Sprintf("%s is %s for %s: %s", event.Name, event.State, event.Account, event.Summary)
	_, err := bus.Append(ctx, b, bus.Event[alert.Event]{
		Subject: subject, Type: "headroom.alert." + event.State, ID: event.ID, Time: event.Time, Data: event,
	}, last.Sequence)
	if errors.Is(err, bus.ErrConflict) {
		return errOvertaken
	}
	return err
}
