//go:build peers

package deploy

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/cli"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"github.com/headroom-metering/headroom/e2e/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func path(name string) string { return filepath.Join(harness.Root(), name) }

func read(name string) string { return string(must(os.ReadFile(path(name)))) }

const catalog = `
resources: {vcpu: {kind: level, unit: vCPU}, memory: {kind: level, unit: GB}}
plans: {p: {currency: USD, fee: 5}}
accounts: {acme: {plan: p, start: 2024-03-01, end: 2024-04-01}}`

// site maps the hosts and paths of a deployment file to local ones. It changes nothing else.
type site struct {
	t     *testing.T
	moves map[string]string
}

func (s site) move(from, to string) { s.moves[from] = to }

// address returns the local address that replaces HOST:PORT.
func (s site) address(name string) string {
	if s.moves[name] == "" {
		s.move(name, harness.FreeAddress(s.t))
	}
	return s.moves[name]
}

var hostAndPort = regexp.MustCompile(`\b(0\.0\.0\.0|nats(-\d)?|clickhouse):\d{4}\b`)

func (s site) local(host string, texts []string) (moved []string) {
	for _, text := range texts {
		text = hostAndPort.ReplaceAllStringFunc(text, func(name string) string {
			return s.address(strings.Replace(name, "0.0.0.0", host, 1))
		})
		for _, from := range slices.Backward(slices.Sorted(maps.Keys(s.moves))) {
			if strings.HasPrefix(from, "/") {
				text = regexp.MustCompile(`(^|=)`+regexp.QuoteMeta(from)).ReplaceAllString(text, "${1}"+s.moves[from])
			}
		}
		moved = append(moved, text)
	}
	return moved
}

// clickhouse starts the embedded engine in place of the ClickHouse image, and returns its password as NAME=VALUE.
func (s site) clickhouse() string {
	dsn := must(url.Parse(harness.StartEngine(s.t).DSN()))
	password, _ := dsn.User.Password()
	s.move("clickhouse:9000", dsn.Host)
	return "HEADROOM_CLICKHOUSE_PASSWORD=" + password
}

// useDeployment bills a cycle, which exercises the gateway, a meter and both stores.
func useDeployment(c harness.Client, flags ...string) {
	c.TB.Helper()
	c.Run(append([]string{"apply", harness.File(c.TB, "catalog.yaml", catalog)}, flags...)...)
	usage := harness.File(c.TB, "usage.csv", "time,account,resource,quantity\n2024-03-02,acme,vcpu,4\n")
	c.Run(append([]string{"send", usage}, flags...)...)
	if closed := c.Run(append([]string{"invoices", "close"}, flags...)...); !strings.Contains(closed, "5.00") {
		c.TB.Errorf("closing printed %s", closed)
	}
}

func awaitAgent(c harness.Client, flags ...string) {
	c.TB.Helper()
	harness.Eventually(c.TB, func() error {
		records := c.Run(append([]string{"records", "list", "acme", "--resource", "memory"}, flags...)...)
		if !strings.Contains(records, "memory") {
			return fmt.Errorf("the agent has sent nothing: %s", records)
		}
		return nil
	})
}

func TestPeerCompose(t *testing.T) {
	s := site{t, map[string]string{}}
	secrets := append(harness.Secrets(t), s.clickhouse())
	project := must(must(cli.NewProjectOptions([]string{path("docker-compose.yml")},
		cli.WithEnv(secrets))).LoadProject(t.Context()))
	processes := map[string]*harness.Process{}
	for name, service := range project.Services {
		var env []string
		for variable, value := range service.Environment {
			env = append(env, variable+"="+*value)
		}
		for _, volume := range service.Volumes {
			s.move(volume.Target, volume.Source)
			if volume.Type == "volume" {
				s.move(volume.Target, t.TempDir())
			}
		}
		if strings.HasPrefix(service.Image, "nats:") {
			harness.StartProgram(t, "", harness.NATSServer(t), s.local(name, env), s.local(name, service.Command)...)
		} else if service.Build != nil {
			processes[name] = harness.Start(t, s.local(name, env), service.Command...)
		}
	}
	admin := harness.Client{TB: t, Token: harness.Lookup(secrets, "HEADROOM_TOKEN")}
	for name, process := range processes {
		admin.URL = "http://" + s.address(name+":8080")
		admin.AwaitReady(process)
	}
	admin.URL = "http://" + s.address("gateway:8080")
	admin.NATSURL = s.address("nats-2:4222")
	useDeployment(admin)
	admin.As(admin.NewToken("--role", "alerts")).NATS()
	checkServices(t, slices.Collect(func(yield func(string) bool) {
		for _, service := range project.Services {
			yield(strings.Join(service.Command, " "))
		}
	}))
}

// checkServices fails if some service of the binary is in none of the commands.
func checkServices(t *testing.T, commands []string) {
	t.Helper()
	help := harness.Start(t, nil, "serve", "--help").Succeed()
	listed := regexp.MustCompile(`any of: (.*?)\.`).FindStringSubmatch(help)[1]
	for service := range strings.SplitSeq(listed, ", ") {
		if !slices.Contains(strings.Fields(strings.Join(commands, " ")), service) {
			t.Errorf("nothing runs the %s", service)
		}
	}
}

// manifests decodes the Kubernetes files, refusing any field that the API doesn't have.
func manifests(t *testing.T) (settings map[string]map[string]string, pods []corev1.PodSpec) {
	t.Helper()
	settings = map[string]map[string]string{}
	const separator = "\n---\n"
	all := read("deploy/kubernetes/services.yaml") + separator + read("deploy/kubernetes/agent.yaml")
	for text := range strings.SplitSeq(all, separator) {
		switch kind := regexp.MustCompile(`(?m)^kind: (\w+)`).FindStringSubmatch(text)[1]; kind {
		case "ConfigMap":
			config := strict[corev1.ConfigMap](text)
			settings[config.Name] = config.Data
		case "Service":
			strict[corev1.Service](text)
		case "Deployment":
			pods = append(pods, strict[appsv1.Deployment](text).Spec.Template.Spec)
		case "DaemonSet":
			pods = append(pods, strict[appsv1.DaemonSet](text).Spec.Template.Spec)
		default:
			t.Fatalf("kind %s is not checked", kind)
		}
	}
	return settings, pods
}

func strict[T any](text string) (value T) {
	must(0, yaml.UnmarshalStrict([]byte(text), &value))
	return value
}

func TestPeerKubernetes(t *testing.T) {
	cluster := harness.NewCluster(t)
	s := site{t, map[string]string{}}
	settings, pods := manifests(t)
	certFile, keyFile := harness.Certificate(t)
	trust := []string{"--tls-ca", certFile}
	s.move("nats:4222", strings.TrimPrefix(cluster.Nodes[0].URL, "nats://"))
	s.move("/etc/headroom/tls/tls.crt", certFile)
	s.move("/etc/headroom/tls/tls.key", keyFile)
	s.move("/etc/headroom/agent.yaml", harness.File(t, "agent.yaml", settings["headroom-agent"]["agent.yaml"]))
	s.move("/var/lib/headroom", t.TempDir())
	secrets := slices.Concat(cluster.Secrets, []string{s.clickhouse()})
	admin := cluster.Client
	web := harness.Trusting(t, certFile)
	admin.URL = "https://" + s.address("gateway:8080")
	var commands []string
	for _, pod := range pods {
		container := pod.Containers[0]
		env := []string{}
		for _, from := range container.EnvFrom {
			if from.SecretRef != nil {
				env = append(env, secrets...)
				continue
			}
			for name, value := range settings[from.ConfigMapRef.Name] {
				env = append(env, name+"="+value)
			}
		}
		for _, variable := range container.Env {
			if from := variable.ValueFrom; from != nil && from.SecretKeyRef != nil {
				useDeployment(admin, trust...)
				variable.Value = admin.NewToken(append(trust, "--role", "agent", "--cloud", "aws")...)
			} else if from != nil {
				variable.Value = "node-1"
			}
			env = append(env, variable.Name+"="+variable.Value)
		}
		harness.Start(t, s.local(container.Name, env), s.local(container.Name, container.Args)...)
		commands = append(commands, container.Args...)
		for _, probe := range []*corev1.Probe{
			container.StartupProbe,
			container.LivenessProbe,
			container.ReadinessProbe,
		} {
			harness.Eventually(t, func() error {
				if probe == nil {
					return nil
				}
				target := "https://" + s.address(container.Name+":8080") + probe.HTTPGet.Path
				response, err := web.Do(must(http.NewRequestWithContext(t.Context(), http.MethodGet, target, nil)))
				if err == nil && (response.Body.Close() != nil || response.StatusCode != http.StatusOK) {
					err = fmt.Errorf("%s answers %s", probe.HTTPGet.Path, response.Status)
				}
				return err
			})
		}
	}
	awaitAgent(admin, trust...)
	checkServices(t, commands)
}

func TestPeerSystemd(t *testing.T) {
	s := site{t, map[string]string{}}
	units := t.TempDir()
	s.move("/usr/local/bin/headroom", harness.Binary())
	s.move("/etc/headroom/catalog.yaml", harness.File(t, "catalog.yaml", catalog))
	s.move("/etc/headroom/agent.yaml", harness.File(t, "agent.yaml",
		"{cloud: aws, account: acme, collectors: [{type: host, measure: [{metric: memory, resource: memory}]}]}"))
	s.move("/var/lib/headroom", filepath.Join(t.TempDir(), "data"))
	s.move("/var/cache/headroom", filepath.Join(must(os.UserCacheDir()), "headroom"))
	start := func(unit string, env ...string) *harness.Process {
		text := strings.Join(s.local("", strings.Split(read("deploy/systemd/"+unit), "\n")), "\n")
		must(0, os.WriteFile(filepath.Join(units, unit), []byte(text), 0o600))
		verify := harness.StartProgram(t, "", "systemd-analyze", nil, "verify", filepath.Join(units, unit))
		verify.Succeed()
		if strings.Contains(verify.Stderr(), units) {
			t.Errorf("%s: %s", unit, verify.Stderr())
		}
		execStart := regexp.MustCompile(`(?m)^ExecStart=(.*)`).FindStringSubmatch(text)[1]
		command := s.local("", strings.Fields(strings.ReplaceAll(execStart, "%i", "meter")))
		return harness.StartProgram(t, "", command[0], env, command[1:]...)
	}
	admin := harness.Client{TB: t, URL: "http://" + s.address("web"), Token: "a-token-for-this-test"}
	admin.AwaitReady(start("headroom.service",
		append(admin.Env(), "HEADROOM_LISTEN="+s.address("web"), "HEADROOM_NATS_LISTEN="+s.address("nats"))...))
	useDeployment(admin)
	start("headroom-agent.service", append(admin.Env(), "HEADROOM_NATS="+s.address("nats"))...)
	awaitAgent(admin)

	broker := harness.FreeAddress(t)
	meter := harness.Client{TB: t, URL: "http://" + s.address("meter")}
	harness.StartProgram(t, "", harness.NATSServer(t), nil, "--config", harness.File(t, "nats.conf",
		fmt.Sprintf("listen: %s\njetstream {store_dir: %q, max_file_store: 1TB}", broker, t.TempDir())))
	meter.AwaitReady(start("headroom@.service", "HEADROOM_LISTEN="+s.address("meter"), "HEADROOM_NATS="+broker,
		s.clickhouse(), "HEADROOM_CLICKHOUSE=clickhouse://headroom@"+s.address("clickhouse:9000")))
}

// The image's own command needs a certificate or --insecure, since it listens beyond loopback.
func TestPeerDockerfile(t *testing.T) {
	s := site{t, map[string]string{}}
	text := read("Dockerfile")
	s.move("/var/lib/headroom/data", t.TempDir())
	s.move("/var/lib/headroom/cache", filepath.Join(must(os.UserCacheDir()), "headroom"))
	var env []string
	for _, line := range regexp.MustCompile(`(?m)^ENV (.*)`).FindAllStringSubmatch(text, -1) {
		env = append(env, strings.Fields(line[1])...)
	}
	program := filepath.Join(t.TempDir(), "headroom")
	buildLine := regexp.MustCompile(`(?m)^RUN (go build .*?) &&`).FindStringSubmatch(text)[1]
	build := strings.Fields(strings.Replace(buildLine, "-o headroom", "-o "+program, 1))
	harness.StartProgram(t, harness.Root(), build[0], env, build[1:]...).Succeed()
	admin := harness.Client{TB: t, URL: "http://" + s.address("image:8080"), Token: "a-token-for-this-test"}
	command := harness.Decode[[]string](t, regexp.MustCompile(`(?m)^CMD (.*)`).FindStringSubmatch(text)[1])
	admin.AwaitReady(harness.StartProgram(t, "", program, append(s.local("image", env), admin.Env()...), command...))
	useDeployment(admin)
}

func TestPeerMonitoring(t *testing.T) {
	rules := read("deploy/monitoring/alerts.yml")
	for _, panel := range harness.Decode[struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}](t, read("deploy/monitoring/dashboard.json")).Panels {
		rules += fmt.Sprintf("      - {record: panel, expr: %s}\n", must(json.Marshal(panel.Targets[0].Expr)))
	}
	harness.StartProgram(t, "", "promtool", nil, "check", "rules", harness.File(t, "rules.yml", rules)).Succeed()
	server := harness.Up(t, catalog)
	harness.Eventually(t, func() error {
		metrics := server.As(server.NewToken("--role", "monitor")).Must(http.MethodGet, "/metrics", "")
		for _, name := range regexp.MustCompile(`headroom_\w+`).FindAllString(rules, -1) {
			if !strings.Contains(metrics, "\n"+name) {
				return fmt.Errorf("no metric is named %s", name)
			}
		}
		return nil
	})
}
