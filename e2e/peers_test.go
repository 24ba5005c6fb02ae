//go:build peers

// These tests need programs that Go can't build: Node with npm, Prometheus and jq.

package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

func TestPeerOpenMeterSDK(t *testing.T) {
	server := harness.Up(t, mappedCatalog)
	dir := filepath.Join(harness.Root(), "e2e", "openmeter")
	harness.StartProgram(t, dir, "npm", nil, "ci", "--legacy-peer-deps", "--ignore-scripts").Succeed()
	printed := harness.StartProgram(t, dir, "node", server.Env(), "send.js").Succeed()
	if !strings.HasPrefix(printed, "400 ") || !strings.Contains(printed, `"many" is not a decimal`) {
		t.Errorf("the SDK's error was %q", printed)
	}
	if got := usageOf(server.Client, "acme", "tokens"); got != "123" {
		t.Errorf("usage is %s", got)
	}
}

func TestPeerPrometheus(t *testing.T) {
	server := harness.Up(t, mappedCatalog)
	var page atomic.Pointer[string]
	expose := func(sent int, containers ...string) {
		text := fmt.Sprintf("sent_bytes_total{account=\"acme\"} %d\n", sent)
		for _, container := range containers {
			text += fmt.Sprintf("memory_bytes{account=\"acme\",container=%q} 2e9\n", container)
		}
		page.Store(&text)
	}
	expect := func(want string) {
		t.Helper()
		harness.Eventually(t, func() error {
			got := levelOf(server.Client, "acme", "memory") + " " + usageOf(server.Client, "acme", "sent")
			if got != want {
				return fmt.Errorf("memory and bytes sent are %s, want %s", got, want)
			}
			return nil
		})
	}
	expose(100, "a", "b")
	target := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write([]byte(*page.Load()))
	}))
	defer target.Close()
	config := harness.File(t, "prometheus.yml", fmt.Sprintf(`
global: {scrape_interval: 200ms}
scrape_configs: [{job_name: app, static_configs: [{targets: [%q]}]}]
remote_write: [{url: %q, authorization: {credentials: %q}, queue_config: {batch_send_deadline: 100ms}}]
`, target.Listener.Addr(), server.URL+"/api/v1/write", server.NewToken("--role", "agent", "--cloud", "aws")))
	harness.StartProgram(t, "", "prometheus", nil, "--config.file", config, "--storage.tsdb.path", t.TempDir(),
		"--web.listen-address", harness.FreeAddress(t))
	expect("4 0")

	// Prometheus retries through a restart, and its stale marker ends the level that has gone.
	server.Kill()
	expose(170, "a")
	server.Restart()
	expect("2 70")
}

func TestPeerCapCPUHookWritesTheQuota(t *testing.T) {
	parent := t.TempDir()
	quota := filepath.Join(parent, "acme", "cpu.max")
	if err := errors.Join(os.Mkdir(filepath.Dir(quota), 0o700), os.WriteFile(quota, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		input, want string
		status      int
	}{
		{`{"kind": "throttle", "account": "acme", "alert": {"limit": "2.5", "unit": "vCPU"}}`, "125000 100000\n", 0},
		{`{"kind": "lift", "account": "acme/../acme"}`, "125000 100000\n", 1},
		{`{"kind": "lift", "account": "acme"}`, "max 100000\n", 0},
	} {
		hook := harness.StartProgram(t, harness.Root(), "sh", nil, "-c", `examples/hooks/cap-cpu "$0" 50 <"$1"`, parent,
			harness.File(t, "input", c.input))
		if status := hook.Wait(); status != c.status || strings.Join(fileLines(quota), "") != c.want {
			t.Errorf("%s gave the status %d and the quota %q", c.input, status, fileLines(quota))
		}
	}
}
