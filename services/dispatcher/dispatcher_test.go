package dispatcher_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/embedded/chtest"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/services/dispatcher"
	"github.com/headroom-metering/headroom/services/meter"
)

func TestMain(m *testing.M) { chtest.Main(m) }

const plan = `
resources: {vcpu: {kind: level}, calls: {kind: amount}}
plans: {p: {currency: USD, limits: {vcpu: {total: 10}, calls: {total: 960, per: day}}}}
accounts: {"*": {plan: p, start: 2020-01-01}}`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func beat(account string) checkin.Heartbeat {
	return checkin.Heartbeat{Name: "one", SilentAfterMs: 600_000, Accounts: []string{account}}
}

func ask(t *testing.T, d *deploymenttest.Fixture, cloud string, request checkin.Request) (answer checkin.Answer) {
	t.Helper()
	data, err := json.Marshal(request)
	must(t, err)
	deploymenttest.Eventually(t, func() error {
		reply, err := d.Bus.Conn.Request(checkin.Subject(cloud), data, 5*time.Second)
		if err != nil {
			return err
		}
		return json.Unmarshal(reply.Data, &answer)
	})
	return answer
}

func kinds(commands []command.Command) (text string) {
	for _, c := range commands {
		text += string(c.Kind) + " "
	}
	return strings.TrimSpace(text)
}

func TestEachChangeOfAnAlertIsOneCommandForItsCloud(t *testing.T) {
	d := deploymenttest.New(t, plan)
	change := func(n int64, state string) {
		event := alert.Event{
			Account:     "acme",
			Name:        "burst",
			State:       state,
			Since:       time.Unix(n, 0),
			By:          catalog.ByCloud,
			Scope:       "aws",
			Action:      catalog.Rollover,
			TargetCloud: "gcp",
		}
		must(t, bus.Publish(t.Context(), d.Bus, bus.Event[alert.Event]{
			Subject: bus.Alerts.Subject("acme", "burst", "aws"),
			ID:      fmt.Sprint(n, state),
			Data:    event,
		}))
	}
	stop := d.Start(dispatcher.Run)
	change(1, alert.Firing)
	change(1, alert.Resolved)
	away := checkin.Request{Heartbeat: beat("acme"), Ready: true, Cursor: new(uint64(0))}
	await := func(want string) {
		deploymenttest.Eventually(t, func() error {
			if got := kinds(ask(t, d, "aws", away).Commands); got != want {
				return fmt.Errorf("the commands are %q, not %q", got, want)
			}
			return nil
		})
	}
	await("rollover lift")
	stop()
	// As if it had died before recording any checkpoint.
	must(t, d.Bus.Delete(t.Context(), bus.DispatchedKey.Subject()))
	change(2, alert.Firing)
	d.Start(dispatcher.Run)
	d.Start(dispatcher.Run)
	await("rollover lift rollover")
	fresh := ask(t, d, "aws", checkin.Request{Heartbeat: beat("acme"), Ready: true, Joining: []string{"acme"}})
	if kinds(fresh.Commands) != "rollover" || fresh.Cursor != 3 || fresh.Commands[0].Alert.TargetCloud != "gcp" {
		t.Errorf("a new agent got %+v", fresh)
	}
	if other := ask(t, d, "azure", away); len(other.Commands) > 0 {
		t.Errorf("another cloud got %+v", other)
	}
}

func TestARetryRunsOnlyWhereItFailed(t *testing.T) {
	d := deploymenttest.New(t, plan)
	d.Start(dispatcher.Run)
	move := command.Command{
		ID:        "m",
		Kind:      command.Migrate,
		Account:   "acme",
		Migration: &command.Migration{Image: "rhel"},
	}
	must(t, command.Send(t.Context(), d.Bus, move))
	report := func(cloud string, attempt int, state command.State, want command.State) {
		t.Helper()
		ask(t, d, cloud, checkin.Request{
			Heartbeat: beat("acme"),
			Outcome: &command.Outcome{
				Command: "m",
				Account: "acme",
				Attempt: attempt,
				State:   state,
				Cloud:   "elsewhere",
			},
		})
		status, err := command.Read(t.Context(), d.Bus, "acme", "m")
		if err != nil || status.State != want || status.Outcomes[0].Cloud != "aws" {
			t.Errorf("the status is %+v, not %s: %v", status, want, err)
		}
	}
	report("aws", 1, command.Done, command.Done)
	report("gcp", 1, command.Failed, command.Failed)
	move.Attempt = 2
	must(t, command.Send(t.Context(), d.Bus, move))
	report("gcp", 1, command.Failed, command.Pending)
	for cloud, want := range map[string]string{"aws": "", "gcp": "migrate"} {
		got := kinds(
			ask(t, d, cloud, checkin.Request{Heartbeat: beat("acme"), Ready: true, Cursor: new(uint64(1))}).Commands)
		if got != want {
			t.Errorf("%s got %q", cloud, got)
		}
	}
	report("gcp", 2, command.Done, command.Done)
}

func TestAdviceReachesEveryCloudOfTheAccount(t *testing.T) {
	d := deploymenttest.New(t, plan)
	d.Start(dispatcher.Run)
	d.Start(meter.Run)
	for account, resource := range map[string]string{"levels": "vcpu", "amounts": "calls"} {
		var heard []*nats.Subscription
		for _, cloud := range []string{account + "-1", account + "-2"} {
			notices, err := d.Bus.Conn.SubscribeSync(checkin.Notices(cloud))
			must(t, err)
			heard = append(heard, notices)
			if ask(t, d, cloud, checkin.Request{Heartbeat: beat(account)}).Advice[0].IntervalMs != 60_000 {
				t.Error("an idle account is not advised the longest interval")
			}
		}
		d.Send(usage.Record{TimeMs: d.Now().UnixMilli(), Account: account, Resource: resource, Quantity: "10", ID: "1"})
		sent := time.Now()
		for _, notices := range heard {
			notice, err := notices.NextMsg(deploymenttest.Timeout)
			must(t, err)
			if string(notice.Data) != `{"advice":{"account":"`+account+`","interval_ms":5000}}` {
				t.Errorf("heard %s", notice.Data)
			}
		}
		t.Logf("%s: advised %v after the record", account, time.Since(sent))
		if late := ask(t, d, "late", checkin.Request{Heartbeat: beat(account)}); late.Advice[0].IntervalMs != 5000 {
			t.Errorf("an agent that came later got %+v", late)
		}
	}
}

func TestAlertsAboutAnAgentChangeOnce(t *testing.T) {
	d := deploymenttest.New(t, plan)
	d.Start(dispatcher.Run)
	d.Start(dispatcher.Run)
	await := func(want string) {
		t.Helper()
		deploymenttest.Eventually(t, func() error {
			got := ""
			must(t, bus.Replay(t.Context(), d.Bus, bus.Alerts.Under(), 0, func(s bus.Stored[alert.Event]) error {
				got += s.Data.Name + " " + s.Data.State + "; "
				return nil
			}))
			if got != want {
				return fmt.Errorf("the events are %q", got)
			}
			return nil
		})
	}
	request := checkin.Request{Heartbeat: checkin.Heartbeat{Name: "one", SilentAfterMs: 100}}
	ask(t, d, "aws", request)
	await("agent-silent firing; ")
	request.Heartbeat.SilentAfterMs, request.Heartbeat.DroppedAt = 600_000, time.Now()
	request.Resources = []checkin.Resource{{Name: "vcpu", Kind: catalog.Counter}}
	ask(t, d, "aws", request)
	await("agent-silent firing; agent-silent resolved; agent-dropping firing; ")
	agents, err := checkin.Agents(t.Context(), d.Bus)
	if err != nil ||
		!strings.Contains(fmt.Sprint(agents), "the catalog has it as a level") {
		t.Errorf("the agents are %+v, %v", agents, err)
	}
}

func TestAnAnswerGoesOnlyToAnInbox(t *testing.T) {
	d := deploymenttest.New(t, plan)
	d.Start(dispatcher.Run)
	if answer := ask(t, d, "aws", checkin.Request{}); answer.Error == "" {
		t.Error("a check-in with no name was taken")
	}
	elsewhere, err := d.Bus.Conn.SubscribeSync("elsewhere")
	must(t, err)
	must(t, d.Bus.Conn.PublishRequest(checkin.Subject("aws"), "elsewhere", []byte("{}")))
	ask(t, d, "aws", checkin.Request{Heartbeat: beat("acme")})
	if waiting, _, err := elsewhere.Pending(); waiting != 0 || err != nil {
		t.Errorf("%d answers went elsewhere, %v", waiting, err)
	}
}
