// Package child runs the programs that an agent's file names.
package child

import (
	"context"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"
)

// Command prepares a program and its arguments, with no shell. When ctx ends, its whole process group is killed.
func Command(ctx context.Context, argv []string) *exec.Cmd {
	command := exec.CommandContext(ctx, argv[0], argv[1:]...) //nolint:gosec // the operator's own file names it
	command.Env = Environment()
	command.WaitDelay = time.Second
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	return command
}

// Environment returns this process's variables without its token.
func Environment() []string {
	return slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "HEADROOM_TOKEN=")
	})
}

const tailBytes = 1024

// Tail keeps the end of what is written to it.
type Tail struct{ text []byte }

func (t *Tail) Write(data []byte) (int, error) {
	t.text = append(t.text, data[max(0, len(data)-tailBytes):]...)
	t.text = t.text[max(0, len(t.text)-tailBytes):]
	return len(data), nil
}

func (t *Tail) String() string { return strings.ToValidUTF8(strings.TrimSpace(string(t.text)), "") }
