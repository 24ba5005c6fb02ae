package collect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/configfile"
)

// read runs a collector once, and returns a line for each reading and then for any error.
func read(t *testing.T, yaml string) (text string) {
	t.Helper()
	var c Config
	if err := configfile.Decode("test", []byte(yaml), &c); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(c.Check()...); err != nil {
		return err.Error()
	}
	collector, err := c.Collector("box")
	if err == nil {
		ctx, cancel := context.WithTimeout(t.Context(), cmp.Or(c.Timeout, time.Minute))
		defer cancel()
		err = collector(ctx, func(r *Reading) error {
			text += fmt.Sprintf("%s %s %q %q %s %s%s %v\n",
				r.Account, r.Resource, r.User, r.Instance, r.Kind, r.Value, r.Unit, r.Attributes)
			return nil
		})
	}
	if err != nil {
		text += err.Error()
	}
	return text
}

func expect(t *testing.T, got string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

const page = `# HELP requests What pods ask for.
requests{namespace="acme",pod="a \"b\"\\,}",resource="cpu",} 2.5e-1 1700000000000
requests{namespace="acme",pod="c",resource="memory"} 9
requests{pod="nobody's",resource="cpu"} 1
requests { resource = "cpu", namespace = "acme" } NaN
sent{namespace="004200"} 9007199254740993
other{le="+Inf"} +Inf
`

func TestPrometheus(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if request.URL.Path == "/cut" {
			w.Header().Set("Content-Length", "9999")
		}
		fmt.Fprint(w, page)
	}))
	defer server.Close()
	config := `{type: prometheus, url: %q, account: "{namespace}", user: "{pod}",
  attributes: {host: "{agent}"}, measure: [
  {metric: requests, match: {resource: cpu}, resource: vcpu},
  {metric: sent, resource: egress, kind: counter, unit: B}]}`
	want := `acme vcpu "a \"b\"\\,}" "box/namespace=acme,pod=a \"b\"\\,},resource=cpu" level 0.25 [{host box}]
004200 egress "" "box/namespace=004200" counter 9007199254740993B [{host box}]
`
	if got := read(t, fmt.Sprintf(config, server.URL)); got != want {
		t.Errorf("read:\n%s", got)
	}
	expect(t, read(t, fmt.Sprintf(config, server.URL+"/cut")), "unexpected EOF")
}

func TestCgroups(t *testing.T) {
	root := t.TempDir()
	for name, text := range map[string]string{
		"cgroup.controllers": "cpu io memory", "t/acme/other.scope/cpu.stat": "usage_usec 1",
		"t/acme/app-web.scope/cpu.stat":       "usage_usec 1500000\nuser_usec 1\n",
		"t/acme/app-web.scope/memory.current": "4096\n",
		"t/acme/app-web.scope/io.stat":        "8:0 rbytes=10 wbytes=20\n8:16 rbytes=30 wbytes=40\n",
	} {
		path := filepath.Join(root, name)
		err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600))
		if err != nil {
			t.Fatal(err)
		}
	}
	config := `{type: cgroup, root: %q, groups: "t/{tenant}/app-{app}.*", account: "{tenant}", user: "{app}", measure: [
  {metric: cpu, resource: vcpu}, {metric: memory, resource: memory}, {metric: %s, resource: io}]}`
	want := `acme vcpu "web" "box/t/acme/app-web.scope" rate 1.5 []
acme memory "web" "box/t/acme/app-web.scope" level 4096B []
acme io "web" "box/t/acme/app-web.scope/8:0" counter 20B []
acme io "web" "box/t/acme/app-web.scope/8:16" counter 40B []
`
	if got := read(t, fmt.Sprintf(config, root, "io_written")); got != want {
		t.Errorf("read:\n%s", got)
	}
	expect(t, read(t, fmt.Sprintf(config, root, "pids")), "is its controller enabled?")
	expect(t, read(t, fmt.Sprintf(config, t.TempDir(), "pids")), "not a cgroup v2 hierarchy")
}

func TestHost(t *testing.T) {
	loopback := map[string]string{"linux": "lo", "darwin": "lo0"}[runtime.GOOS]
	expect(t, read(t, `{type: host, account: acme, interfaces: [`+loopback+`], measure: [{metric: cpu, resource: vcpu},
  {metric: memory, resource: memory}, {metric: disk, resource: disk}, {metric: network_sent, resource: egress}]}`),
		`vcpu "" "box" rate`, `memory "" "box" level`, `disk "" "box//" level`, `egress "" "box/`+loopback+`" counter`)
}

func TestCommand(t *testing.T) {
	run := func(script string) string {
		return read(t, fmt.Sprintf("{type: command, account: acme, run: [sh, -c, %q]}", script))
	}
	expect(t, run(
		`echo '{"resource": "seats", "quantity": 0.1}'; `+
			`echo '{"account": "b", "resource": "calls", "quantity": "7", "id": "1"}'`,
	), `acme seats "" "box" level 0.1`, `b calls "" "box" verbatim 7`)
	expect(t, run(`echo no licence >&2; exit 2`), "exit status 2: no licence")
	expect(t, run(`yes '{"resorce": "seats"}'`), `line 1: decode the line: json: unknown field "resorce"`)
	expect(t, read(t, "{type: command, timeout: 100ms, run: [sh, -c, 'sleep 600; true']}"), "deadline exceeded")
}

func TestCheckReportsEveryProblem(t *testing.T) {
	expect(t, read(
		t,
		`{type: host, url: x, account: "{a", measure: [{metric: gpu, resource: r},`+
			` {metric: memory, resource: r, unit: GB}]}`,
	), "url is only for the type prometheus", "has a brace", `metric "gpu" is none of cpu,`, "its own kind and unit")
}

func FuzzExposition(f *testing.F) {
	f.Add(page, "value")
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)
	f.Fuzz(func(t *testing.T, text, value string) {
		all := func(string) bool { return true }
		_ = readExposition(strings.NewReader(text), all, func(*sample) error { return nil })
		var got string
		err := readExposition(strings.NewReader(`m{l="`+escape.Replace(value)+`"} 1`), all,
			func(s *sample) error { got = s.labels[0].Value; return nil })
		if len(value) < maxLineBytes/4 && (err != nil || got != value) {
			t.Errorf("%q was read as %q, %v", value, got, err)
		}
	})
}

func FuzzPrintedLine(f *testing.F) {
	f.Add(`{"account": "a", "resource": "r", "quantity": 1e3, "attributes": {"k": "v"}}`)
	f.Fuzz(func(t *testing.T, line string) {
		reading, err := (&mapper{config: &Config{}}).readLine([]byte(line), time.Unix(1, 0))
		if err == nil && (reading.Account == "" || reading.Resource == "" || reading.Kind == "") {
			t.Errorf("%q was read as %+v", line, reading)
		}
	})
}

func FuzzTemplate(f *testing.F) {
	f.Add("a/{b}-*{c}", "8:0 rbytes=1\nusage_usec 2")
	f.Fuzz(func(t *testing.T, text, file string) {
		cgroupFigures(file, text)
		_, _ = newGroups(&Config{Groups: text})
		pieces, err := parseTemplate(text)
		for i := 1; i < len(pieces); i += 2 {
			pieces[i] = "{" + pieces[i] + "}"
		}
		if err == nil && strings.Join(pieces, "") != text {
			t.Errorf("%q was read as %q", text, pieces)
		}
	})
}
