package e2e

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/services/gateway"
)

// verifiedAlerts receives webhooks, and lists the states of those that the reference library verifies.
func verifiedAlerts(t *testing.T, secret string) (url string, states func() string) {
	t.Helper()
	verifier, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		t.Fatal(err)
	}
	var mutex sync.Mutex
	var seen []string
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		body, _ := io.ReadAll(request.Body)
		if err := verifier.Verify(body, request.Header); err != nil {
			t.Errorf("%v: %s", err, body)
			return
		}
		mutex.Lock()
		defer mutex.Unlock()
		seen = append(seen, harness.Decode[struct{ Data alert.Event }](t, string(body)).Data.State)
	}))
	t.Cleanup(receiver.Close)
	return receiver.URL, func() string {
		mutex.Lock()
		defer mutex.Unlock()
		return strings.Join(seen, " ")
	}
}

func TestAgentSeesLoadAndActsOnIt(t *testing.T) {
	t.Parallel()
	secret := "whsec_" + base64.StdEncoding.EncodeToString([]byte("a key of thirty-two bytes or so."))
	url, webhooks := verifiedAlerts(t, secret)
	receivers := fmt.Sprintf("receivers: [{name: ops, type: webhook, url: %q, secret: {file: %q}}]",
		url, harness.File(t, "secret", secret))
	server := harness.Up(t, agentCatalog, "--notify", harness.File(t, "notify.yaml", receivers))

	// The limit is on the CPU time of one process, as the host's total depends on what else is running.
	burner := harness.StartProgram(t, "", "sh", nil, "-c", "while :; do :; done")
	burner.Signal(syscall.SIGSTOP)
	reader := harness.File(t, "cpu.sh", fmt.Sprintf(`awk '{
		printf "{\"resource\": \"vcpu\", \"kind\": \"rate\", \"quantity\": \"%%de-2\"}\n", $14 + $15
	}' /proc/%d/stat`, burner.Pid()))
	hooked := filepath.Join(t.TempDir(), "commands.jsonl")
	agent := harness.Start(t, agentEnv(t, server), "agent", "--config", harness.File(t, "agent.yaml", fmt.Sprintf(`
collectors:
  - {type: command, run: [sh, %q], probe: 1s}
  - {type: host, measure: [{metric: cpu, resource: host-cpu}, {metric: memory, resource: memory}]}
hooks: {throttle: [%q, %q]}`, reader, filepath.Join(harness.Root(), "examples/hooks/append"), hooked)))
	interval := func() string {
		logged := strings.Split(agent.Stderr(), "interval=")
		last, _, _ := strings.Cut(logged[len(logged)-1], "\n")
		return last
	}
	awaitEqual(t, "the advice", "2s", interval)

	burner.Signal(syscall.SIGCONT)
	awaitEqual(t, "the advice", "1s", interval)
	awaitEqual(t, "the webhooks", "firing", webhooks)
	awaitEqual(t, "the hook's runs", 1, func() int { return len(fileLines(hooked)) })
	awaitEqual(t, "the host's load being seen", true, func() bool {
		level := levelOf(server.Client, "acme", "host-cpu")
		return level != "" && level != "0"
	})

	burner.Signal(syscall.SIGSTOP)
	awaitEqual(t, "the webhooks", "firing resolved", webhooks)
	awaitEqual(t, "the advice", "2s", interval)
	awaitEqual(t, "the commands", "lift done, throttle done, ", func() (text string) {
		for _, status := range harness.Get[httpapi.Page[command.Status]](server.Client, "/v1/commands").Items {
			text += fmt.Sprintf("%s %s, ", status.Kind, status.State)
		}
		return text
	})
	lines := fileLines(hooked)
	throttle := harness.Decode[command.Command](t, lines[0])
	lift := harness.Decode[command.Command](t, lines[1])
	if len(lines) != 2 || throttle.Alert.Resource != "vcpu" || throttle.Alert.Excess == "0" ||
		lift.Undoes != throttle.ID {
		t.Errorf("the hook read %q", lines)
	}
	if out := server.Run("collect"); !strings.Contains(out, "reported") {
		t.Errorf("collect printed %q", out)
	}
}

func TestAgentLosesNothingWhileTheBrokerIsAway(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, agentCatalog)
	// Each run of the collector adds a line to a file and prints one new record, so the lines count the records.
	counter := filepath.Join(t.TempDir(), "counter")
	script := harness.File(t, "count.sh", `
[ -e "$1.over" ] && exit
echo >>"$1"
echo "{\"resource\": \"requests\", \"quantity\": 1, \"id\": \"$(wc -l <"$1")\"}"`)
	config := harness.File(t, "agent.yaml", fmt.Sprintf(`
heartbeat: 250ms
silent_after: 2s
collectors: [{type: command, run: [sh, %q, %q], probe: 100ms}]`, script, counter))
	env := agentEnv(t, server)
	awaitMore := func() {
		want := len(fileLines(counter)) + 10
		awaitEqual(t, "ten more readings", true, func() bool { return len(fileLines(counter)) >= want })
	}
	agent := harness.Start(t, env, "agent", "--config", config)
	awaitMore()
	server.Kill()
	awaitMore()
	agent.Signal(syscall.SIGTERM)
	agent.Succeed()
	agent = harness.Start(t, env, "agent", "--config", config)
	awaitMore()
	offline := harness.Start(t, env, "agent", "exec", "--work", "offline", "--", "sh", "-c", "exit 3")
	if status := offline.Wait(); status != 3 {
		t.Errorf("exec exited with %d", status)
	}
	server.Restart()
	awaitMore()
	if err := os.WriteFile(counter+".over", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, func() error {
		used := usageOf(server.Client, "acme", "requests")
		if made := strconv.Itoa(len(fileLines(counter))); used != made {
			return fmt.Errorf("%s requests of %s were counted", used, made)
		}
		return nil
	})
	awaitWork(t, server, "offline")

	silent := func() bool {
		return slices.ContainsFunc(harness.Get[gateway.Firing](server.Client, "/v1/alerts/firing").Items,
			func(e alert.Event) bool { return e.Name == "agent-silent" })
	}
	agent.Kill()
	awaitEqual(t, "the alert on a silent agent", true, silent)
	server.Run("agents", "forget", "aws", "one")
	awaitEqual(t, "the alert on a forgotten agent", false, silent)
}

func awaitWork(t *testing.T, server *harness.Server, work string) (unit query.WorkUnit) {
	t.Helper()
	harness.Eventually(t, func() error {
		for _, stored := range harness.Get[httpapi.Page[query.WorkUnit]](server.Client,
			"/v1/work?account=acme").Items {
			unit = stored
			if unit.Work == work && unit.State == "closed" {
				return nil
			}
		}
		return fmt.Errorf("the work %q is not closed", work)
	})
	return unit
}

func TestAgentExecMetersACommandAndItsChildren(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, agentCatalog)
	env := agentEnv(t, server)
	// The metered CPU time is compared with what the shell's times builtin reports.
	const script = `
for n in 1 2 3 4; do awk 'BEGIN { for (i = 0; i < 6000000; i++) x += i }'; done
test -z "$HEADROOM_TOKEN" && times`
	job := harness.Start(t, env, "agent", "exec", "--work", "build", "--every", "200ms", "--", "sh", "-c", script)
	printed := job.Succeed()
	var spent time.Duration
	for _, field := range strings.Fields(printed) {
		part, err := time.ParseDuration(field)
		if err != nil {
			t.Fatal(err)
		}
		spent += part
	}
	unit := awaitWork(t, server, "build")
	metered, err := time.ParseDuration(unit.Metrics["compute"] + "s")
	if err != nil || spent < 100*time.Millisecond || (metered-spent).Abs() > 50*time.Millisecond ||
		unit.Inputs["memory"] == "0" {
		t.Errorf("the command spent %v, and was metered as %v from %v (%v)", spent, metered, unit.Inputs, err)
	}

	awaitEqual(t, "the work being on the draft invoice", true, func() bool {
		return strings.Contains(server.Run("invoices", "draft", "acme"), "jobs")
	})

	waiting := harness.Start(t, env, "agent", "exec", "--work", "stopped", "--", "sh", "-c",
		"echo ready; exec sleep 600")
	awaitEqual(t, "the output", "ready\n", waiting.Stdout)
	waiting.Signal(syscall.SIGTERM)
	if waiting.Wait() != 143 {
		t.Errorf("a terminated command gave the status %d", waiting.Wait())
	}
	awaitWork(t, server, "stopped")
	missing := harness.Start(t, env, "agent", "exec", "--work", "none", "--", "./no-such-program")
	if status := missing.Wait(); status != 127 {
		t.Errorf("a missing command gave the status %d", status)
	}
}
