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
			if r.Fault != nil {
				text += fmt.Sprintf("left out %q: %v\n", r.Account, r.Fault)
			} else {
				text += fmt.Sprintf("%s %s %q %q %s %s%s %v\n",
					r.Account, r.Resource, r.User, r.Instance, r.Kind, r.Value, r.Unit, r.Attributes)
			}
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

// scraped reads the metric m from a page.
func scraped(t *testing.T, contentType, page string) string {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		fmt.Fprint(w, page)
	}))
	defer server.Close()
	return read(t, fmt.Sprintf(`{type: prometheus, url: %q, account: "{ns}", instance: i, measure: [
  {metric: m, resource: r}, {metric: m.dotted, resource: dotted}]}`, server.URL))
}

func TestOneWrongSampleLeavesTheOthers(t *testing.T) {
	const good = "m{ns=\"good\"} 8\n"
	const metered = "good r \"\" \"i\" level 8 []\n"
	for line, account := range map[string]string{
		`m{ns="odd"} +Inf`: "odd", `m{ns="odd"} -Inf`: "odd", `m{ns="odd"} -1`: "odd", `m{ns="odd"} 1e400`: "odd",
		`m{ns="odd"} 9.223372036854772e+18`: "odd", `m{ns="odd"} many`: "odd",
		`m{ns="odd"}`: "", `m{ns="odd} 1`: "", `m{ns} 1`: "", `junk`: "", `{ns="odd"} 1`: "",
		`m{ns="` + strings.Repeat("x", maxLineBytes) + `"} 1`: "",
	} {
		got := scraped(t, "text/plain", good+line+"\n"+good)
		if !strings.HasPrefix(got, fmt.Sprintf("%sleft out %q: line 2: ", metered, account)) ||
			!strings.HasSuffix(got, metered) {
			t.Errorf("with %.50s:\n%s", line, got)
		}
	}
	expect(t, scraped(t, "text/plain", "OK\n"), "127.0.0.1", "line 1: the value is missing")
	expect(t, scraped(t, "text/plain", `{"m.dotted", "ns"="acme"} 2`+"\n"), `acme dotted "" "i" level 2`)
}

func TestAPageThatIsCutShortFails(t *testing.T) {
	const openMetrics = "application/openmetrics-text; version=1.0.0"
	const whole = "# TYPE m gauge\nm{ns=\"acme\"} 1000000020 # {trace=\"1\"} 5\nother 1\n# EOF"
	for length := 1; length < len(whole); length++ {
		cut := whole[:length]
		expect(t, scraped(t, openMetrics, cut), "cut short")
		if !strings.HasSuffix(cut, "\n") {
			expect(t, scraped(t, "text/plain", cut), "cut short")
		}
	}
	if got := scraped(t, openMetrics, whole); got != "acme r \"\" \"i\" level 1000000020 []\n" {
		t.Errorf("read:\n%s", got)
	}
}

// tree makes files, of which those whose text starts with "->" are links, and returns their folder.
func tree(t *testing.T, files map[string]string) string {
	t.Helper()
	root := t.TempDir()
	for name, text := range files {
		path := filepath.Join(root, name)
		err := os.MkdirAll(filepath.Dir(path), 0o700)
		if target, link := strings.CutPrefix(text, "->"); link {
			err = errors.Join(err, os.Symlink(filepath.Join(root, target), path))
		} else {
			err = errors.Join(err, os.WriteFile(path, []byte(text), 0o600))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func TestCgroups(t *testing.T) {
	t.Setenv("HOST_SYS", t.TempDir())
	root := tree(t, map[string]string{
		"cgroup.controllers": "cpu io memory", "t/acme/other.scope/cpu.stat": "usage_usec 1",
		"t/acme/app-web.scope/cpu.stat":       "usage_usec 1500000\nuser_usec 1\n",
		"t/acme/app-web.scope/memory.current": "4096\n",
		"t/acme/app-web.scope/io.stat":        "8:0 rbytes=10 wbytes=20\n8:16 rbytes=30 wbytes=40\n",
	})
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

func TestOneWrongCgroupLeavesTheOthers(t *testing.T) {
	root := tree(t, map[string]string{
		"cgroup.controllers": "memory", "a/cpu.stat": "usage_usec 1000000\n", "b/memory.current": "max\n",
		"c/memory.current": "18446744073709551615\n", "d/memory.current": "4096\n",
	})
	expect(t, read(t, fmt.Sprintf(`{type: cgroup, root: %q, groups: "{t}", account: "{t}", measure: [
  {metric: cpu, resource: vcpu}, {metric: memory, resource: memory}]}`, root)),
		`a vcpu "" "box/a" rate 1`, `left out "a": cgroup a: memory.current: is its controller enabled?`,
		`left out "b": cgroup b: memory.current: "max"`, `left out "c": cgroup c: memory.current`,
		`d memory "" "box/d" level 4096B`)
}

func TestMounts(t *testing.T) {
	folder := tree(t, map[string]string{"again/file": ""})
	const config = `{type: host, account: acme, disks: [%q, %q, %q], measure: [{metric: disk, resource: d}]}`
	got := read(t, fmt.Sprintf(config, folder+"/absent", folder, folder+"/again"))
	if !strings.HasPrefix(got, `left out "acme"`) || strings.Count(got, " level ") != 1 {
		t.Errorf("read:\n%s", got)
	}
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
	expect(t, run(`echo junk; echo '{"resource": "a", "quantity": 1e30}'; printf '{"resource": "b", "quantity": 1}'`),
		`left out "": line 1: decode`, `left out "acme": line 2: quantity`, `acme b "" "box" level 1`)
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
		_ = (&exposition{wanted: all}).read(strings.NewReader(text), func(*sample) error { return nil })
		var got string
		err := (&exposition{wanted: all}).read(strings.NewReader(`m{l="`+escape.Replace(value)+"\"} 1\n"),
			func(s *sample) error {
				if s.fault == nil {
					got = s.labels[0].Value
				}
				return nil
			})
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
