package e2e

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

func TestAgentNeitherDropsNorRepeatsACommand(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, agentCatalog)
	b, err := bus.Connect(t.Context(), bus.Options{URL: server.NATSURL, Token: server.Token, Log: slog.Default()})
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	send := func(id string) {
		err := command.Send(t.Context(), b, command.Command{
			ID:        id,
			Kind:      command.Migrate,
			Account:   "acme",
			Migration: &command.Migration{Image: id},
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	await := func(id string, want command.State) {
		t.Helper()
		awaitEqual(t, id, want, func() command.State {
			status, _ := command.Read(t.Context(), b, "acme", id) // on an error the state is empty
			return status.State
		})
	}
	// The hook logs its command's id, and then blocks for as long as the file log.gate exists.
	log := filepath.Join(t.TempDir(), "log")
	hook := harness.File(t, "hook.sh", `cut -d'"' -f4 >>"$1"; while [ -e "$1.gate" ]; do sleep 0.05; done`)
	ran := func() string { return strings.ReplaceAll(strings.Join(fileLines(log), ""), "\n", " ") }
	gate := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	env := agentEnv(t, server)
	config := harness.File(t, "agent.yaml", fmt.Sprintf("{heartbeat: 1s, hooks: {migrate: [sh, %q, %q]}}", hook, log))
	send("a")
	send("b")
	gate(os.WriteFile(log+".gate", nil, 0o600))
	agent := harness.Start(t, env, "agent", "--config", config)
	awaitEqual(t, "the hook's log", "a ", ran)
	agent.Kill()
	send("c")
	agent = harness.Start(t, env, "agent", "--config", config)
	await("a", command.Failed)
	awaitEqual(t, "the hook's log", "a b ", ran)
	agent.Signal(syscall.SIGTERM)
	gate(os.Remove(log + ".gate"))
	agent.Succeed()
	harness.Start(t, append(env, "HEADROOM_TOKEN="+server.Token), "agent", "--config", config)
	await("b", command.Done)
	await("c", command.Done)
	server.Run("commands", "retry", "acme", "a")
	await("a", command.Done)
	if got := ran(); got != "a b c a " {
		t.Errorf("the hook ran for %q", got)
	}
}

func TestAgentTokenIsHeldToItsCloud(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, agentCatalog)
	refusals := make(chan error, 16)
	conn := server.As(server.NewToken("--role", "agent", "--cloud",
		"aws")).NATS(nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { refusals <- err }))
	refused := func(subject string, err error) {
		t.Helper()
		if err == nil {
			select {
			case err = <-refusals:
			case <-time.After(harness.Timeout):
			}
		}
		if !errors.Is(err, nats.ErrPermissionViolation) || !strings.Contains(err.Error(), subject) {
			t.Errorf("%s gave %v", subject, err)
		}
	}
	for _, subject := range []string{
		checkin.Subject("gcp"),
		checkin.Notices("aws"),
		bus.Commands.Subject("acme", "x"),
		"$JS.API.STREAM.MSG.GET." + bus.Commands.Stream(),
	} {
		refused(subject, conn.Publish(subject, nil))
	}
	for _, subject := range []string{checkin.Notices("gcp"), checkin.Subject("aws"), bus.Commands.Under()} {
		_, err := conn.SubscribeSync(subject)
		refused(subject, err)
	}
}
