package dispatcher

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/sampling"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/pkg/subject"
)

const (
	checkInWorkers  = 16
	waitingCheckIns = 1024
	checkInTimeout  = 10 * time.Second
	maxRequestBytes = 1 << 20
	maxProblems     = 32
	// One answer scans at most maxScanned new commands, or the history of at most maxJoined accounts.
	maxScanned = 256
	maxJoined  = 64
)

// checkInServer answers check-ins.
type checkInServer struct {
	Bus   *bus.Bus
	Terms *terms.Registry
	Log   *slog.Logger
	Now   func() time.Time
}

func (d *checkInServer) serve(ctx context.Context) error {
	// If the channel is full NATS drops the request, and the agent asks again.
	requests := make(chan *nats.Msg, waitingCheckIns)
	subscription, err := d.Bus.Conn.ChanQueueSubscribe(checkin.Requests+"*", "dispatcher", requests)
	if err != nil {
		return fmt.Errorf("subscribe to check-ins: %w", err)
	}
	defer func() { _ = subscription.Unsubscribe() }()
	var group errgroup.Group
	group.SetLimit(checkInWorkers)
	for {
		select {
		case <-ctx.Done():
			return group.Wait()
		case message := <-requests:
			group.Go(func() error { d.reply(ctx, message); return nil })
		}
	}
}

func (d *checkInServer) reply(ctx context.Context, message *nats.Msg) {
	// The answer is published with the services' permissions, so refuse any reply subject that is not an inbox.
	if !strings.HasPrefix(message.Reply, "_INBOX") && !strings.HasPrefix(message.Reply, "_R_.") {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkInTimeout)
	defer cancel()
	answer, err := d.answer(ctx, message)
	if err != nil {
		answer = checkin.Answer{Error: err.Error()}
	}
	data, err := json.Marshal(answer)
	if err == nil {
		err = message.Respond(data)
	}
	if err != nil && ctx.Err() == nil {
		d.Log.Warn("could not answer an agent", "subject", message.Subject, "error", err)
	}
}

func readRequest(data []byte) (request checkin.Request, err error) {
	if len(data) > maxRequestBytes {
		return request, fmt.Errorf("the check-in is larger than %d bytes", maxRequestBytes)
	}
	if err := json.Unmarshal(data, &request); err != nil {
		return request, fmt.Errorf("the check-in can't be read: %w", err)
	}
	if request.CheckOnly {
		return request, nil
	}
	beat := request.Heartbeat
	names := slices.Concat([]string{beat.Name}, beat.Accounts, request.Joining)
	if o := request.Outcome; o != nil {
		names = append(names, o.Account, o.Command)
		if !slices.Contains([]command.State{command.Done, command.Failed, command.Skipped}, o.State) {
			return request, fmt.Errorf("outcome %.40q is not done, failed or skipped", o.State)
		}
	}
	switch {
	case slices.ContainsFunc(names, func(name string) bool { return name == "" || len(name) > usage.MaxNameBytes }):
		return request, fmt.Errorf("a name in the check-in is empty, or longer than %d bytes", usage.MaxNameBytes)
	case len(beat.Accounts) > checkin.MaxAccounts:
		return request, fmt.Errorf("an agent may have at most %d accounts", checkin.MaxAccounts)
	case beat.SilentAfterMs <= 0 || beat.SilentAfterMs > 30*timeline.Day:
		return request, errors.New("silent_after must be above 0 and at most 30 days")
	}
	return request, nil
}

func (d *checkInServer) answer(ctx context.Context, message *nats.Msg) (answer checkin.Answer, err error) {
	cloud, err := subject.Name(strings.TrimPrefix(message.Subject, checkin.Requests))
	if err != nil {
		return answer, err
	}
	request, err := readRequest(message.Data)
	if err != nil {
		return answer, err
	}
	if request.CheckOnly {
		return d.check(ctx, request.Resources)
	}
	slices.Sort(request.Heartbeat.Accounts)
	if err := d.register(ctx, cloud, request); err != nil {
		return answer, err
	}
	if request.Outcome != nil {
		if err := d.report(ctx, cloud, request); err != nil {
			return answer, err
		}
	}
	if request.Ready {
		answer, err = d.commands(ctx, cloud, request)
		if err != nil {
			return answer, err
		}
	}
	// Read the advice after registering the agent, so that any later change reaches it as a notice.
	answer.Advice, err = d.advice(ctx, request.Heartbeat.Accounts)
	return answer, err
}

func (d *checkInServer) register(ctx context.Context, cloud string, request checkin.Request) error {
	agent := checkin.Agent{Cloud: cloud, Heartbeat: request.Heartbeat, Seen: d.Now().UTC()}
	var reasons []string
	for _, mismatch := range d.mismatches(request.Resources) {
		reasons = append(reasons, mismatch.Reason)
	}
	agent.Problems = append(reasons, agent.Problems...)
	agent.Problems = agent.Problems[:min(len(agent.Problems), maxProblems)]
	key := checkin.AgentSubject(cloud, agent.Name)
	if len(agent.Problems) > 0 {
		before, err := bus.Last[checkin.Agent](ctx, d.Bus, key)
		if err != nil {
			return err
		}
		agent.TroubledSince = cmp.Or(before.Data.TroubledSince, agent.Seen)
	}
	return bus.Put(ctx, d.Bus, key, agent)
}

func (d *checkInServer) check(ctx context.Context, resources []checkin.Resource) (checkin.Answer, error) {
	if len(d.mismatches(resources)) == 0 {
		return checkin.Answer{}, nil
	}
	// The catalog may have been applied a moment ago.
	_, err := d.Terms.Refresh(ctx)
	return checkin.Answer{Mismatches: d.mismatches(resources)}, err
}

// mismatches lists the resources whose kind or unit disagrees with the catalog. The meter
// would refuse their records or, worse, misread them.
func (d *checkInServer) mismatches(resources []checkin.Resource) (found []checkin.Mismatch) {
	for _, reported := range resources[:min(len(resources), 1000)] {
		resource, err := d.Terms.Current().Catalog.Resource(reported.Name)
		if err == nil && resource.Kind != reported.Kind {
			err = fmt.Errorf("resource %q is reported as a %s, but the catalog has it as a %s",
				reported.Name, reported.Kind, resource.Kind)
		}
		if err == nil {
			_, err = resource.Convert("0", reported.Unit)
		}
		if err != nil {
			found = append(found, checkin.Mismatch{Resource: reported.Name, Reason: err.Error()})
		}
	}
	return found
}

func (d *checkInServer) advice(ctx context.Context, accounts []string) ([]checkin.Advice, error) {
	bounds := d.Terms.Current().Catalog.Sampling
	all := make([]checkin.Advice, len(accounts))
	for i, account := range accounts {
		stored, err := bus.Last[checkin.Advice](ctx, d.Bus, checkin.AdviceSubject(account))
		if err != nil {
			return nil, err
		}
		all[i] = checkin.Advice{Account: account, IntervalMs: sampling.Within(bounds, stored.Data.IntervalMs)}
	}
	return all, nil
}

func reaches(c command.Command, cloud string) bool { return c.Cloud == "" || c.Cloud == cloud }

// report stores an outcome under the cloud of the request's subject. It silently drops an outcome for a command
// that this cloud was never sent, or that has expired, because after an error the agent would send it for ever.
func (d *checkInServer) report(ctx context.Context, cloud string, request checkin.Request) error {
	o := *request.Outcome
	sent, err := bus.Last[command.Command](ctx, d.Bus, bus.Commands.Subject(o.Account, o.Command))
	if err != nil || o.Attempt < 1 || o.Attempt > sent.Data.Attempt || !reaches(sent.Data, cloud) {
		return err
	}
	o.Cloud = cloud
	o.Agent = request.Heartbeat.Name
	o.Detail = fmt.Sprintf("%.4096s", o.Detail)
	return command.Report(ctx, d.Bus, o)
}

// commands returns the agent's next commands. If it is joining accounts, those are the accounts'
// commands that were in effect at its cursor. Otherwise they are the commands after its cursor.
func (d *checkInServer) commands(
	ctx context.Context, cloud string, request checkin.Request,
) (answer checkin.Answer, err error) {
	head, err := bus.Last[command.Command](ctx, d.Bus, command.All)
	if err != nil {
		return answer, err
	}
	// A cursor beyond the end is from streams that have since been replaced.
	answer.Cursor = head.Sequence
	if request.Cursor != nil {
		answer.Cursor = min(*request.Cursor, head.Sequence)
	}
	offer := func(c command.Command) error {
		if _, serves := slices.BinarySearch(request.Heartbeat.Accounts, c.Account); !serves || !reaches(c, cloud) {
			return nil
		}
		answered, err := command.Answered(ctx, d.Bus, c, cloud, request.Heartbeat.Name)
		if !answered {
			// Of two attempts that it missed, the agent runs the later.
			earlier := func(other command.Command) bool { return other.ID == c.ID && other.Account == c.Account }
			answer.Commands = append(slices.DeleteFunc(answer.Commands, earlier), c)
		}
		return err
	}
	if len(request.Joining) > 0 {
		answer.Joined = request.Joining[:min(len(request.Joining), maxJoined)]
		answer.More = true
		for _, account := range answer.Joined {
			inEffect, err := command.InEffect(ctx, d.Bus, account, answer.Cursor, d.Now())
			if err != nil {
				return answer, err
			}
			for _, c := range inEffect {
				if err := offer(c); err != nil {
					return answer, err
				}
			}
		}
		return answer, nil
	}
	scanned := 0
	err = bus.Replay(ctx, d.Bus, command.All, answer.Cursor, func(stored bus.Stored[command.Command]) error {
		scanned++
		if scanned > maxScanned {
			answer.More = true
			return bus.ErrStop
		}
		answer.Cursor = stored.Sequence
		return offer(stored.Data)
	})
	return answer, err
}
