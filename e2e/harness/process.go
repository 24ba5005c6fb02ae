// Package harness runs the built binary for end-to-end tests, on loopback.
//
//	func TestMain(m *testing.M) { harness.Main(m) }
package harness

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/embedded/chserver"
)

// Patience is how long a test waits for a condition before it fails.
const Patience = 90 * time.Second

// binary is the one under test, and built is where programs are built.
var binary, built string

// Main builds the binary, unless E2E_BINARY names one, and runs the tests.
func Main(m *testing.M) {
	chserver.RunChild()
	var err error
	built, err = os.MkdirTemp("", "headroom-e2e-")
	if err == nil {
		binary = os.Getenv("E2E_BINARY")
		if binary == "" {
			binary, err = build(".", "./cmd/headroom", "headroom")
		}
	}
	code := 1
	if err == nil {
		code = m.Run()
	} else {
		fmt.Fprintln(os.Stderr, err)
	}
	_ = os.RemoveAll(built)
	os.Exit(code)
}

func build(module, program, name string, flags ...string) (string, error) {
	path := filepath.Join(built, name)
	command := exec.CommandContext(
		context.Background(),
		"go",
		slices.Concat([]string{"build", "-o", path}, flags, []string{program})...) //nolint:gosec // our own packages
	command.Dir = filepath.Join(Root(), module)
	command.Env = append(os.Environ(), "GOWORK=off", "CGO_ENABLED=0")
	if output, err := command.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build %s: %w\n%s", name, err, output)
	}
	return path, nil
}

// Sabotage has the rest of the tests run a binary built with one piece of a
// source file replaced, to show that they would notice.
func Sabotage(tb testing.TB, file, old, replacement string) {
	tb.Helper()
	path := filepath.Join(Root(), file)
	source, err := os.ReadFile(path)
	if err != nil || !bytes.Contains(source, []byte(old)) {
		tb.Fatalf("%s does not have %q: %v", file, old, err)
	}
	changed := File(tb, "changed.go", strings.Replace(string(source), old, replacement, 1))
	overlay := File(tb, "overlay.json", fmt.Sprintf(`{"Replace": {%q: %q}}`, path, changed))
	binary, err = build(".", "./cmd/headroom", "sabotaged", "-overlay", overlay)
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

// Process is a running program, which is killed when the test ends.
type Process struct {
	tb      testing.TB
	command *exec.Cmd
	done    chan struct{}
	stdout  output
	stderr  output
}

// output keeps the last of what a process wrote.
type output struct {
	mutex sync.Mutex
	text  []byte
}

const keptOutput = 64 << 20

func (o *output) Write(data []byte) (int, error) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	o.text = append(o.text, data...)
	if len(o.text) > keptOutput {
		o.text = bytes.Clone(o.text[keptOutput/2:])
	}
	return len(data), nil
}

func (o *output) String() string {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	return string(o.text)
}

// Start runs headroom with some variables. It inherits none of the test's own HEADROOM_ ones.
func Start(tb testing.TB, env []string, args ...string) *Process {
	tb.Helper()
	return StartProgram(tb, "", binary, env, args...)
}

// StartProgram is Start for any program, in a directory if one is given.
func StartProgram(tb testing.TB, dir, program string, env []string, args ...string) *Process {
	tb.Helper()
	p := &Process{
		tb:      tb,
		done:    make(chan struct{}),
		command: exec.CommandContext(context.Background(), program, args...),
	} //nolint:gosec // running programs is the job
	inherited := slices.DeleteFunc(
		os.Environ(),
		func(entry string) bool { return strings.HasPrefix(entry, "HEADROOM_") },
	)
	p.command.Dir, p.command.Env = dir, slices.Concat(inherited, env)
	p.command.Stdout, p.command.Stderr, p.command.WaitDelay = &p.stdout, &p.stderr, time.Second
	if err := p.command.Start(); err != nil {
		tb.Fatal(err)
	}
	go func() {
		_ = p.command.Wait() // Wait reports the status
		close(p.done)
	}()
	tb.Cleanup(func() {
		p.Kill()
		if text := p.Stderr(); tb.Failed() && text != "" && !p.command.ProcessState.Success() {
			tb.Logf("%s %s wrote:\n%s", filepath.Base(program), strings.Join(args, " "), text[max(0, len(text)-4000):])
		}
	})
	return p
}

// Pid returns the process's id.
func (p *Process) Pid() int { return p.command.Process.Pid }

// Stdout returns what the process has printed so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns what the process has logged so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Signal signals the process, if it is still there.
func (p *Process) Signal(signal syscall.Signal) { _ = p.command.Process.Signal(signal) }

// Kill sends SIGKILL, and waits until the process is gone.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait returns the exit status.
func (p *Process) Wait() int {
	p.tb.Helper()
	select {
	case <-p.done:
	case <-time.After(2 * Patience):
		p.tb.Fatalf("%v is still running", p.command.Args)
	}
	return p.command.ProcessState.ExitCode()
}

// Succeed waits for an exit status of 0, and returns what was printed.
func (p *Process) Succeed() string {
	p.tb.Helper()
	if status := p.Wait(); status != 0 {
		p.tb.Fatalf("%v exited with %d: %s", p.command.Args, status, p.Stderr())
	}
	return p.Stdout()
}

// Eventually waits until check returns nil, and fails the test with its last error after Patience.
func Eventually(tb testing.TB, check func() error) {
	tb.Helper()
	deadline := time.Now().Add(Patience)
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			tb.Fatalf("still, after %v: %v", Patience, err)
		}
		time.Sleep(25 * time.Millisecond)
	}
}

var nextPort = struct {
	sync.Mutex
	number int
}{number: os.Getpid() * 97}

// FreeAddress returns a loopback address that nothing listens on. Its port is
// below those that the kernel hands out, so it stays free across a restart.
func FreeAddress(tb testing.TB) string {
	tb.Helper()
	nextPort.Lock()
	defer nextPort.Unlock()
	const first, count = 12000, 20000
	for range count {
		nextPort.number++
		address := fmt.Sprintf("127.0.0.1:%d", first+nextPort.number%count)
		if listener, err := new(
			net.ListenConfig,
		).Listen(context.Background(), "tcp", address); err == nil &&
			listener.Close() == nil {
			return address
		}
	}
	tb.Fatal("no free port")
	return ""
}

// File writes a file in a temporary directory, and returns its path.
func File(tb testing.TB, name, text string) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil { //nolint:gosec // the test names it
		tb.Fatal(err)
	}
	return path
}
