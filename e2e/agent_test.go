package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

const agentCatalog = `
resolution: 1s
sampling: {min: 1s, max: 2s}
resources:
  vcpu: {kind: level, unit: vCPU}
  host-cpu: {kind: level, unit: vCPU}
  memory: {kind: level, unit: GB}
  requests: {kind: amount}
  compute: {kind: work, unit: CU, formula: "vcpu * 3600"}
plans:
  small:
    currency: USD
    limits: {vcpu: {total: 0.02}}
    charges: [{name: jobs, resource: compute, price: 100}]
    alerts: [{name: burst, resource: vcpu, above: 100, clear: 50, action: throttle}]
accounts:
  "*": {plan: small, start: 2020-01-01}
`

// agentEnv returns the variables for an agent of the cloud aws, with a token for that cloud only.
func agentEnv(t *testing.T, server *harness.Server) []string {
	t.Helper()
	return []string{
		"HEADROOM_TOKEN=" + server.NewToken("--role", "agent", "--cloud", "aws"),
		"HEADROOM_NATS=" + server.NATSURL,
		"HEADROOM_STATE=" + t.TempDir(),
		"HEADROOM_CLOUD=aws",
		"HEADROOM_NAME=one",
		"HEADROOM_ACCOUNT=acme",
		"HEADROOM_LOG_LEVEL=debug",
	}
}

func awaitEqual[T comparable](t *testing.T, what string, want T, get func() T) {
	t.Helper()
	harness.Eventually(t, func() error {
		if got := get(); got != want {
			return fmt.Errorf("%s is %v, not %v", what, got, want)
		}
		return nil
	})
}

func fileLines(path string) []string {
	text, _ := os.ReadFile(path) // the file doesn't exist until its first line is written
	return slices.Collect(strings.Lines(string(text)))
}

func TestAgentReportsAFullSpool(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, agentCatalog)
	env := agentEnv(t, server)
	server.Kill()
	agent := harness.Start(t, env, "agent", "--config", harness.File(t, "agent.yaml", `
spool: 16KiB
collectors: [{type: command, probe: 100ms, run: [echo, '{"resource": "requests", "quantity": 1, "id": "1"}']}]`))
	awaitEqual(t, "the loss being logged", true, func() bool {
		return strings.Contains(agent.Stderr(), "USAGE IS BEING LOST")
	})
	server.Restart()
	awaitEqual(t, "the alert", true, func() bool { return strings.Contains(server.Run("alerts"), "agent-dropping") })
}
