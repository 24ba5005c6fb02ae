package e2e

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/headroom-metering/headroom/e2e/harness"
)

// TestScripts runs each file of testdata/scripts, as a user would type it. A test in cmd/headroom checks that
// together they run every command.
func TestScripts(t *testing.T) {
	t.Parallel()
	engine := harness.EngineLibrary(t)
	testscript.Run(t, testscript.Params{
		Dir:                 filepath.Join("testdata", "scripts"),
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			setUpScript(env, engine)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"await":      scriptCommand("REGEXP PROGRAM [ARG...]", 2, await),
			"capture":    scriptCommand("VARIABLE REGEXP", 2, capture),
			"expand":     scriptCommand("FILE...", 1, expand),
			"publish":    scriptCommand("SUBJECT FILE", 2, publish),
			"clickhouse": scriptCommand("", 0, startClickHouse),
			"receiver":   scriptCommand("", 0, startReceiver),
		},
	})
}

type testKey struct{}

// setUpScript gives a script ports and a token of its own, through the variables that servers and clients read.
func setUpScript(env *testscript.Env, engine string) {
	t := env.T().(testing.TB)
	env.Values[testKey{}] = t
	web, broker := harness.FreeAddress(t), harness.FreeAddress(t)
	now := time.Now().UTC()
	env.Vars = append(env.Vars,
		"PATH="+filepath.Dir(harness.Binary())+string(os.PathListSeparator)+os.Getenv("PATH"),
		"GORACE="+os.Getenv("GORACE"),
		"HEADROOM_ENGINE="+engine,
		"HEADROOM_TOKEN="+rand.Text(),
		"HEADROOM_LISTEN="+web,
		"HEADROOM_URL=http://"+web,
		"HEADROOM_NATS_LISTEN="+broker,
		"NATS_URL=nats://"+broker,
		"SPARE_ADDRESS="+harness.FreeAddress(t),
		"NOW="+now.Format(time.RFC3339),
		"YESTERDAY="+now.AddDate(0, 0, -1).Format(time.DateOnly),
		"NEXT_WEEK="+now.AddDate(0, 0, 7).Format(time.DateOnly),
	)
}

func scriptTest(ts *testscript.TestScript) testing.TB { return ts.Value(testKey{}).(testing.TB) }

// scriptCommand checks a command's arguments before it runs. None of them can be negated.
func scriptCommand(
	usage string, minArgs int, run func(*testscript.TestScript, []string),
) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		if negated || len(args) < minArgs {
			ts.Fatalf("want the arguments %q, and no !", usage)
		}
		run(ts, args)
	}
}

// await runs a program again until it succeeds and its output matches.
func await(ts *testscript.TestScript, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[0])
	err := harness.Poll(func() error {
		if err := ts.Exec(args[1], args[2:]...); err != nil {
			return err
		}
		if !pattern.MatchString(ts.ReadFile("stdout")) {
			return fmt.Errorf("no match for %s", args[0])
		}
		return nil
	})
	ts.Check(err)
}

// capture sets a variable to the pattern's first group in the last output.
func capture(ts *testscript.TestScript, args []string) {
	match := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if len(match) < 2 {
		ts.Fatalf("no match for %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}

// expand replaces the variables in some files with their values.
func expand(ts *testscript.TestScript, names []string) {
	for _, name := range names {
		ts.Check(os.WriteFile(ts.MkAbs(name), []byte(os.Expand(ts.ReadFile(name), ts.Getenv)), 0o600))
	}
}

// publish sends a file with a stock NATS client, and waits for the acknowledgement.
func publish(ts *testscript.TestScript, args []string) {
	client := harness.Client{TB: scriptTest(ts), NATSURL: ts.Getenv("NATS_URL"), Token: ts.Getenv("HEADROOM_TOKEN")}
	_, err := client.NATS().Request(args[0], []byte(ts.ReadFile(args[1])), harness.Timeout)
	ts.Check(err)
}

// startClickHouse starts a server that is not Headroom's child, at $CLICKHOUSE_DSN.
func startClickHouse(ts *testscript.TestScript, _ []string) {
	ts.Setenv("CLICKHOUSE_DSN", harness.StartEngine(scriptTest(ts)).DSN())
}

// startReceiver serves $RECEIVER_URL, which refuses the first request and accepts the rest.
func startReceiver(ts *testscript.TestScript, _ []string) {
	var requests atomic.Int64
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1) == 1 {
			w.WriteHeader(http.StatusBadRequest)
		}
	}))
	ts.Defer(receiver.Close)
	ts.Setenv("RECEIVER_URL", receiver.URL)
}
