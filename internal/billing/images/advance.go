package images

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/billing/images/maintenance"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	firstRetry = time.Minute
	lastRetry  = 6 * time.Hour
)

// Due returns when a contract next needs attention, not counting outcomes from its agents.
func (c Contract) Due(s maintenance.Schedule, now time.Time) int64 {
	dueMs := s.End(c.period())
	if c.Period > 0 && !c.Announced {
		dueMs = min(dueMs, s.Notice(c.period()))
	}
	if c.Migration != nil && c.Migration.State == command.Failed {
		dueMs = min(dueMs, c.Migration.RetryAt.UnixMilli())
	}
	if c.Migration != nil && c.Migration.State == command.Pending {
		dueMs = min(dueMs, now.Add(agentWait/2).UnixMilli()) // its last agent may fall silent
	}
	return dueMs
}

// AdvanceContract makes every transition of a contract that is due, and returns its new state.
//
// A migration is stored in the contract before its command is sent, and the command has a fixed id.
// So after a crash the command is sent again, which changes nothing if it had already been sent.
func (svc *Service) AdvanceContract(ctx context.Context, account string, s maintenance.Schedule) (Contract, error) {
	for {
		c, position, err := svc.load(ctx, account, s.Image)
		if err != nil {
			return c, err
		}
		now := svc.Now().UTC()
		kind, err := c.step(ctx, svc, s, now)
		if err != nil {
			return c, err
		}
		if kind == "" && c.Migration == nil {
			return c, nil
		}
		if kind == "" {
			return c, svc.updateAlert(ctx, c, now)
		}
		c = c.withOutlook(s)
		event := Event{
			ID:       svc.id(account, s.Image, fmt.Sprint(position)),
			Type:     kind,
			Time:     now,
			Image:    s.Image,
			Account:  account,
			Contract: &c,
		}
		_, err = bus.Append(ctx, svc.Bus, bus.Event[Event]{
			Subject: contractSubject(account, s.Image),
			Type:    kind,
			ID:      event.ID,
			Time:    now,
			Data:    event,
		}, position)
		if err != nil && !errors.Is(err, bus.ErrConflict) {
			return c, err
		}
	}
}

func (svc *Service) id(parts ...string) string {
	return terms.Digest(fmt.Appendf(nil, "%q %q", svc.Bus.Deployment, parts))[:32]
}

// step makes the contract's next change, and returns its type of event, or none if nothing is due.
func (c *Contract) step(ctx context.Context, svc *Service, s maintenance.Schedule, now time.Time) (string, error) {
	if c.Migration != nil {
		if kind, err := c.follow(ctx, svc, now); kind != "" || err != nil {
			return kind, err
		}
	}
	was := c.period()
	atMs := now.UnixMilli()
	if was.Number == 0 {
		// The contract has been in force since its catalog was applied, if not before. A
		// release since then is a move, even if it came before this first look.
		atMs = min(atMs, max(svc.Terms.Current().AppliedAt.UnixMilli(), s.End(was)))
	}
	if p := s.Advance(was, atMs); p.Number != was.Number {
		if was.Number > 0 && p.Version.Name != was.Version.Name {
			from := was.Version.Name
			if c.Migration.unfinished() {
				from = c.Migration.From
			}
			c.Migration = &Migration{
				Command: "migrate-" + svc.id(c.Account, c.Image, fmt.Sprint(p.Number)),
				From:    from,
				To:      p.Version.Name,
				State:   command.Pending,
				Attempt: 1,
			}
		}
		c.Period = p.Number
		c.Start = timeline.Time(p.StartMs)
		c.Version = dated(p.Version)
		c.Newest = dated(p.Newest)
		c.Announced = false
		return PeriodStarted, nil
	}
	if c.Period > 0 && !c.Announced && s.Notice(was) <= now.UnixMilli() {
		c.Announced = true
		return PeriodEnding, nil
	}
	return "", nil
}

// follow sends the migration's command and reads its outcomes. A migration that is done
// can still fail later, when another agent answers.
func (c *Contract) follow(ctx context.Context, svc *Service, now time.Time) (string, error) {
	m := c.Migration
	if m.State == command.Pending {
		release, err := svc.registered(ctx, c.Image, m.To)
		if err == nil {
			err = command.Send(ctx, svc.Bus, command.Command{
				ID:      m.Command,
				Attempt: m.Attempt,
				Kind:    command.Migrate,
				Time:    now,
				Account: c.Account,
				Migration: &command.Migration{
					Image:    c.Image,
					From:     m.From,
					To:       m.To,
					Digest:   release.Digest,
					Location: release.Location,
				},
			})
		}
		if err != nil {
			return "", err
		}
	}
	status, err := command.Read(ctx, svc.Bus, c.Account, m.Command)
	if err != nil {
		return "", err
	}
	failure, err := svc.failure(ctx, status, now)
	switch {
	case err != nil:
		return "", err
	case status.State == command.Done && m.State != command.Done:
		m.State = command.Done
		m.Error = ""
		m.RetryAt = time.Time{}
		return Migrated, nil
	case failure != "" && m.State != command.Failed:
		m.State = command.Failed
		m.Error = failure
		m.RetryAt = now.Add(min(firstRetry<<min(m.Attempt-1, 16), lastRetry))
		return MigrationFailed, nil
	case m.State == command.Failed && !now.Before(m.RetryAt):
		m.State = command.Pending
		m.Attempt = max(m.Attempt, status.Attempt) + 1
		m.RetryAt = time.Time{}
		return MigrationRetried, nil
	}
	return "", nil
}

// failure says why a migration's command has not been carried out, or nothing if it has been or still may be.
func (svc *Service) failure(ctx context.Context, status command.Status, now time.Time) (string, error) {
	if status.State == command.Failed || status.State == command.Skipped {
		return cause(status), nil
	}
	if status.State != command.Pending || now.Sub(status.Time) < agentWait {
		return "", nil
	}
	if served, err := svc.hasAgent(ctx, status.Account, now); served || err != nil {
		return "", err
	}
	return "no agent is reporting for this account", nil
}

func cause(status command.Status) string {
	for _, outcome := range status.Outcomes {
		if outcome.State == command.Failed {
			return fmt.Sprintf("on %s in %s: %.1000s",
				outcome.Agent, outcome.Cloud, cmp.Or(outcome.Detail, "the hook failed"))
		}
	}
	return "no agent that answered has a migrate hook"
}
