package chserver

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
)

const keptOutputBytes = 4096

// process is one run of the child.
type process struct {
	command *exec.Cmd
	output  tail
	exited  chan struct{}
}

// spawn runs this binary again as ClickHouse. The child inherits lock, so the
// directory stays held for as long as either process lives.
func spawn(library, dir string, lock *os.File) (*process, error) {
	self, err := executable()
	if err != nil {
		return nil, fmt.Errorf("find this program, to run it again as ClickHouse: %w", err)
	}
	childEnd, lifeline, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer childEnd.Close()
	p := &process{exited: make(chan struct{})}
	p.command = &exec.Cmd{
		Path:       self,
		Args:       []string{os.Args[0], childArgument, library, dir},
		Env:        childEnvironment(),
		Dir:        dir,
		Stdout:     &p.output,
		Stderr:     &p.output,
		ExtraFiles: []*os.File{childEnd, lock},
		// A new session keeps Ctrl-C from reaching ClickHouse, which must stay up while the parent shuts down.
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := p.command.Start(); err != nil {
		_ = lifeline.Close()
		return nil, fmt.Errorf("start ClickHouse: %w", err)
	}
	go func() {
		_ = p.command.Wait() // failure reports the exit status.
		_ = lifeline.Close()
		close(p.exited)
	}()
	return p, nil
}

// executable prefers the running image, which an upgrade on disk does not replace.
func executable() (string, error) {
	if running := "/proc/self/exe"; exists(running) {
		return running, nil
	}
	return os.Executable()
}

// childEnvironment leaves out Headroom's secrets, and settings meant for
// another ClickHouse that this one would obey.
func childEnvironment() []string {
	kept := []string{"GOMAXPROCS=1"}
	for _, pair := range os.Environ() {
		if !strings.HasPrefix(pair, "HEADROOM_") && !strings.HasPrefix(pair, "CLICKHOUSE_") {
			kept = append(kept, pair)
		}
	}
	return kept
}

func (p *process) kill() {
	_ = p.command.Process.Kill() // It fails only if the child is gone already.
	<-p.exited
}

// gaveUp reports whether the child failed to open its port. It then waits at its prompt instead of exiting.
func (p *process) gaveUp() bool { return strings.Contains(p.output.String(), "DB::Exception") }

// failure says why a process that has exited did so.
func (p *process) failure() error {
	if output := p.output.String(); output != "" {
		return fmt.Errorf("ClickHouse ended (%s): %s", p.command.ProcessState, output)
	}
	return fmt.Errorf("ClickHouse ended (%s)", p.command.ProcessState)
}

// tail keeps the end of what is written to it.
type tail struct {
	mutex sync.Mutex
	kept  []byte
}

func (t *tail) Write(p []byte) (int, error) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.kept = append(t.kept, p...)
	t.kept = t.kept[max(0, len(t.kept)-keptOutputBytes):]
	return len(p), nil
}

func (t *tail) String() string {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return strings.TrimSpace(string(t.kept))
}
