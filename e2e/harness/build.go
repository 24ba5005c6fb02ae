// Package harness runs the built binary for end-to-end tests, on loopback.
//
//	func TestMain(m *testing.M) { harness.Main(m) }
//
// Under go test -race the binary has the race detector too, and a race in any of its processes fails the run.
package harness

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/embedded/chserver"
)

var (
	// binary is the path of the binary under test.
	binary string
	// buildDir holds the programs that were built, and the race detector's reports.
	buildDir string
)

// Main builds the binary, unless E2E_BINARY names one, runs the tests and exits.
func Main(m *testing.M) {
	chserver.RunChild()
	status, err := runTests(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func runTests(m *testing.M) (status int, err error) {
	buildDir, err = os.MkdirTemp("", "headroom-e2e-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(buildDir)
	binary = os.Getenv("E2E_BINARY")
	if binary == "" {
		binary, err = buildHeadroom("headroom")
		if err != nil {
			return 0, err
		}
	}
	// Reports go to files, because most processes are killed and so have no exit status to fail with.
	reports := filepath.Join(buildDir, "race")
	if err := os.Setenv("GORACE", "atexit_sleep_ms=0 log_path="+reports); err != nil {
		return 0, err
	}
	status = m.Run()
	return status, readRaceReports(reports)
}

// readRaceReports returns an error that holds every report.
func readRaceReports(prefix string) error {
	paths, err := filepath.Glob(prefix + ".*")
	errs := []error{err}
	for _, path := range paths {
		report, err := os.ReadFile(path)
		errs = append(errs, err, fmt.Errorf("a process of the binary under test had a data race:\n%s", report))
	}
	return errors.Join(errs...)
}

func buildHeadroom(name string, flags ...string) (string, error) {
	if raceDetector {
		flags = append(flags, "-race")
	}
	return build(".", "./cmd/headroom", name, flags...)
}

func build(module, program, name string, flags ...string) (string, error) {
	path := filepath.Join(buildDir, name)
	args := slices.Concat([]string{"build", "-o", path}, flags, []string{program})
	command := exec.CommandContext(context.Background(), "go", args...) //nolint:gosec // our own packages
	command.Dir = filepath.Join(Root(), module)
	command.Env = append(os.Environ(), "GOWORK=off", "CGO_ENABLED=0")
	if slices.Contains(flags, "-race") {
		command.Env = append(command.Env, "CGO_ENABLED=1")
	}
	if output, err := command.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build %s: %w\n%s", name, err, output)
	}
	return path, nil
}

// Patch is a change to the product's source. With no Old, it adds a file.
type Patch struct{ File, Old, New string }

// UsePatched builds the binary with some changes, and has the rest of the tests run that.
// It can put in a bug, to show that they would notice, or a fault that can't be caused from outside.
func UsePatched(tb testing.TB, patches ...Patch) {
	tb.Helper()
	var overlay struct{ Replace map[string]string }
	overlay.Replace = map[string]string{}
	for _, patch := range patches {
		path := filepath.Join(Root(), patch.File)
		source, err := os.ReadFile(path)
		if patch.Old != "" && !bytes.Contains(source, []byte(patch.Old)) {
			tb.Fatalf("%s does not have %q: %v", patch.File, patch.Old, err)
		}
		overlay.Replace[path] = File(tb, "patched.go", strings.Replace(string(source), patch.Old, patch.New, 1))
	}
	encoded, err := json.Marshal(overlay)
	if err == nil {
		binary, err = buildHeadroom("patched", "-overlay", File(tb, "overlay.json", string(encoded)))
	}
	if err != nil {
		tb.Fatal(err)
	}
}

// Root returns the checkout's directory.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// Binary returns the path of the binary under test.
func Binary() string { return binary }
