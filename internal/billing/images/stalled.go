package images

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// This file is about migrations that don't get done.

const (
	// agentWait is how long a migration waits for an account's first agent, which may only be restarting.
	agentWait = 20 * time.Second
	// FailedAlert is the name of the alert that fires from a migration's first failure until it is done.
	FailedAlert = "migration-failed"
)

// servedAccounts remembers for a moment which accounts have an agent, since one release can start many migrations.
type servedAccounts struct {
	mutex    sync.Mutex
	read     time.Time
	accounts map[string]bool
}

// hasAgent reports whether an agent that is not silent serves an account.
func (svc *Service) hasAgent(ctx context.Context, account string, now time.Time) (bool, error) {
	served := &svc.served
	served.mutex.Lock()
	defer served.mutex.Unlock()
	if now.Sub(served.read).Abs() < agentWait/4 {
		return served.accounts[account], nil
	}
	agents, err := checkin.Agents(ctx, svc.Bus)
	if err != nil {
		return false, fmt.Errorf("look for the account's agents: %w", err)
	}
	served.read = now
	served.accounts = map[string]bool{}
	for _, agent := range agents {
		for _, name := range agent.Accounts {
			served.accounts[name] = served.accounts[name] || !agent.Silent(now)
		}
	}
	return served.accounts[account], nil
}

// EndContract resolves the alert, if any, of a contract that the catalog no longer has.
func (svc *Service) EndContract(ctx context.Context, account, image string) error {
	return svc.updateAlert(ctx, Contract{Account: account, Image: image}, svc.Now().UTC())
}

// updateAlert publishes a change of the contract's alert, unless that already has the right state.
func (svc *Service) updateAlert(ctx context.Context, c Contract, now time.Time) error {
	subject := bus.Alerts.Subject(c.Account, FailedAlert, c.Image)
	firing := c.Migration != nil && c.Migration.Error != ""
	last, err := bus.Last[alert.Event](ctx, svc.Bus, subject)
	if err != nil || firing == (last.Data.State == alert.Firing) {
		return err
	}
	event := alert.Event{
		ID:      svc.Bus.EventID(subject, strconv.FormatUint(last.Sequence, 10)),
		Account: c.Account,
		Name:    FailedAlert,
		State:   alert.Resolved,
		Time:    now,
		Since:   last.Data.Since,
		Scope:   c.Image,
		Excess:  "0",
	}
	detail := "no migration of " + c.Image + " is failing"
	if firing {
		event.State = alert.Firing
		event.Since = now
		detail = fmt.Sprintf("%s is not yet at %s: %s", c.Image, c.Migration.To, c.Migration.Error)
	}
	event.Summary = fmt.Sprintf("%s is %s for %s: %s", FailedAlert, event.State, c.Account, detail)
	_, err = bus.Append(ctx, svc.Bus, bus.Event[alert.Event]{
		Subject: subject, Type: "headroom.alert." + event.State, ID: event.ID, Time: now, Data: event,
	}, last.Sequence)
	if errors.Is(err, bus.ErrConflict) {
		return nil // another replica got there first
	}
	return err
}
