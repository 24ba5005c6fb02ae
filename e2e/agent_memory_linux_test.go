// The race detector multiplies a program's memory.
//go:build !race

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/services/gateway"
)

// installedBinary copies the binary in small writes, as tar does. Linux may cache a file in pieces as large as its
// writes, and counts a whole piece as resident once any of it is used. So how the linker happened to write
// the file can add up to 18 MB that the agent never touches.
func installedBinary(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "headroom")
	harness.StartProgram(t, "", "dd", nil, "if="+harness.Binary(), "of="+path, "bs=10240").Succeed()
	if err := os.Chmod(path, 0o700); err != nil { //nolint:gosec // it is a program
		t.Fatal(err)
	}
	return path
}

func TestAgentStaysSmallWithTenThousandSeries(t *testing.T) {
	var scrapes atomic.Int64
	exporter := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		round := scrapes.Add(1)
		for i := range int64(10_000) {
			fmt.Fprintf(w,
				"pod_cpu_seconds_total{namespace=\"team-%d\",pod=\"web-7d9c8b6f5d-%05d\",container=\"app\"} %d.5\n",
				i%100, i, round*round+i)
		}
	}))
	defer exporter.Close()
	server := harness.Up(t, agentCatalog)
	config := harness.File(t, "agent.yaml", fmt.Sprintf(`
heartbeat: 1s
collectors:
  - type: prometheus
    url: %q
    probe: 500ms
    account: "{namespace}"
    measure: [{metric: pod_cpu_seconds_total, resource: host-cpu, kind: rate}]`, exporter.URL))
	agent := harness.StartProgram(t, "", installedBinary(t), agentEnv(t, server), "agent", "--config", config)
	awaitEqual(t, "twenty scrapes", true, func() bool { return scrapes.Load() >= 20 })
	listed := harness.Get[httpapi.Page[gateway.Agent]](server.Client, "/v1/agents").Items
	if len(listed) != 1 || listed[0].Series != 10_000 {
		t.Fatalf("the agents are %+v", listed)
	}
	peakKiB := 0
	for _, line := range fileLines(fmt.Sprintf("/proc/%d/status", agent.Pid())) {
		_, _ = fmt.Sscanf(line, "VmHWM: %d", &peakKiB) // only one line matches
		if strings.HasPrefix(line, "Rss") || strings.HasPrefix(line, "VmHWM") {
			t.Log(strings.Fields(line))
		}
	}
	if peakKiB == 0 || peakKiB*1024 > 50e6 {
		t.Errorf("the agent's resident memory peaked at %d KiB", peakKiB)
	}
}
