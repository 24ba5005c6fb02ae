// Package harness runs the built binary for end-to-end tests, on loopback.
//
//	func TestMain(m *testing.M) { harness.Main(m) }
//
// Under go test -race the binary has the race detector too, and a race in any of its processes fails the run.
package harness

import (
	"bytes"
	"context"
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

// Sabotage builds the binary with one piece of a source file replaced, and has the rest of the tests run that.
// It shows that they would notice the bug.
func Sabotage(tb testing.TB, file, old, replacement string) {
	tb.Helper()
	path := filepath.Join(Root(), file)
	source, err := os.ReadFile(path)
	if err != nil || !bytes.Contains(source, []byte(old)) {
		tb.Fatalf("%s does not have %q: %v", file, old, err)
	}
	changed := File(tb, "changed.go", strings.Replace(string(source), old, replacement, 1))
	overlay := File(tb, "overlay.json", fmt.Sprintf(`{"Replace": {%q: %q}}`, path, changed))
	binary, err = buildHeadroom("sabotaged", "-overlay", overlay)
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
