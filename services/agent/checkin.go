package agent

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
)

type advice struct {
	intervalMs int64
	receivedAt time.Time
}

func (a *agent) interval(account string) int64 {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	if known, advised := a.intervals[account]; advised {
		return known.intervalMs
	}
	return unadvisedMs
}

// advise applies advice that was current at asOf. The time matters because a check-in's
// answer may arrive after a newer notice.
func (a *agent) advise(given checkin.Advice, asOf time.Time) {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	before := a.intervals[given.Account]
	if given.IntervalMs <= 0 || asOf.Before(before.receivedAt) {
		return
	}
	a.intervals[given.Account] = advice{given.IntervalMs, asOf}
	if before.intervalMs != given.IntervalMs {
		a.log.Debug("advised", "account", given.Account, "interval", time.Duration(given.IntervalMs)*time.Millisecond)
		a.wakeSources()
	}
}

func (a *agent) wakeSources() {
	for _, s := range a.sources {
		s.wake.Notify()
	}
}

func (a *agent) onNotice(message *nats.Msg) {
	var notice checkin.Notice
	switch err := json.Unmarshal(message.Data, &notice); {
	case err != nil:
		a.log.Warn("a notice can't be read", "error", err)
	case notice.Advice != nil && a.state.serves(notice.Advice.Account):
		a.advise(*notice.Advice, time.Now())
	case a.state.serves(notice.CommandFor):
		a.checkIn.Notify()
	case notice.Agent == a.config.Name:
		a.mutex.Lock()
		a.collectMs = max(a.collectMs, notice.CollectMs)
		a.mutex.Unlock()
		a.wakeSources()
		a.spooled.Notify()
	}
}

// runCheckIns checks in at each heartbeat, and whenever there is something to report or to fetch.
func (a *agent) runCheckIns(ctx context.Context) {
	failing := false
	for pause := time.Duration(0); a.checkIn.Wait(ctx, pause) == nil; {
		more, err := a.exchange(ctx)
		if err != nil && !failing && ctx.Err() == nil && !errors.Is(err, errNotConnected) {
			a.log.Warn("can't check in, so there is no advice and there are no commands", "error", err)
		}
		failing = err != nil
		pause = a.config.Heartbeat
		switch {
		case failing:
			pause = min(pause, time.Second)
		case more:
			pause = 0
		}
	}
}

func (a *agent) request() checkin.Request {
	request := a.state.request()
	beat := &request.Heartbeat
	beat.Name = a.config.Name
	beat.Version = a.version
	beat.SilentAfterMs = a.config.SilentAfter.Milliseconds()
	beat.SpoolBytes = a.spool.Bytes()
	a.mutex.Lock()
	defer a.mutex.Unlock()
	beat.CollectedMs = a.collectedMs
	for _, s := range a.sources {
		beat.Series += s.status.series
		request.Resources = append(request.Resources, s.status.resources...)
		if s.status.problem != "" {
			beat.Problems = append(beat.Problems, s.status.problem)
		}
	}
	return request
}

// exchange checks in once, and reports whether to do so again at once.
func (a *agent) exchange(ctx context.Context) (more bool, err error) {
	if err := a.unavailable(); err != nil {
		return false, err
	}
	request := a.request()
	asked := time.Now()
	answer, err := a.ask(ctx, a.config.Cloud, request)
	if err != nil {
		return false, err
	}
	for _, given := range answer.Advice {
		a.advise(given, asked)
	}
	defer a.commanded.Notify()
	return answer.More, a.state.answered(request, answer)
}

// ask sends the dispatcher a request.
func (l *link) ask(ctx context.Context, cloud string, request checkin.Request) (answer checkin.Answer, err error) {
	data, err := json.Marshal(request)
	if err != nil {
		return answer, fmt.Errorf("encode the check-in: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	reply, err := l.conn.RequestWithContext(ctx, checkin.Subject(cloud), data)
	if err == nil {
		err = json.Unmarshal(reply.Data, &answer)
	}
	if err == nil && answer.Error != "" {
		err = errors.New(answer.Error)
	}
	if err != nil {
		return answer, fmt.Errorf("ask the dispatcher: %w", err)
	}
	return answer, nil
}
