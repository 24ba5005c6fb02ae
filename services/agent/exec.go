package agent

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/services/agent/internal/child"
)

const (
	// Memory is sampled often at first, for the sake of short commands.
	firstSampleDelay, maxSampleDelay = 5 * time.Millisecond, 500 * time.Millisecond
	// The shell's statuses for a command that can't be run, can't be found, or died of a signal.
	statusUnrunnable, statusNotFound, statusSignalled = 126, 127, 128
)

// Job is a command to meter as a unit of work.
type Job struct {
	Work string
	// CPU and Memory name level resources, in cores and in any unit of bytes. An empty one is not reported.
	CPU, Memory string
	// MemoryOptional is set if the user didn't ask for Memory, so that a catalog without it is no error.
	MemoryOptional bool
	// KeepOpen leaves the unit for a later step to close.
	KeepOpen bool
	// Every is how often a command that is still running is reported.
	Every time.Duration
	Argv  []string
}

// Exec runs a job on this process's standard streams, and returns its exit status. An
// error means that the command never ran, or that some of its usage is lost.
func Exec(ctx context.Context, config *Config, options Options, job Job) (status int, err error) {
	switch {
	case config.Account == "" || strings.Contains(config.Account, "{"):
		return 1, errors.New("account is missing: set it in the agent's file, or with --account")
	case job.Work == "" || len(job.Work) > usage.MaxNameBytes:
		return 1, fmt.Errorf("--work must have from 1 to %d bytes", usage.MaxNameBytes)
	case job.CPU == job.Memory:
		return 1, errors.New("--cpu and --memory must name different resources, and at least one")
	case job.Every < shortestPause:
		return 1, fmt.Errorf("--every must be at least %v", shortestPause)
	}
	l, err := dial(config, options, func() {})
	if err != nil {
		return 1, err
	}
	defer l.conn.Close()
	job, err = l.fitToCatalog(ctx, config.Cloud, job)
	if err != nil {
		return 1, err
	}
	// Signals are forwarded to the command, and its usage is reported however it reacts. So ignore cancellation.
	ctx = context.WithoutCancel(ctx)
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGUSR1,
		syscall.SIGUSR2)
	defer signal.Stop(signals)
	program := exec.CommandContext(ctx, job.Argv[0], job.Argv[1:]...) //nolint:gosec // running it is the job
	program.Env = child.Environment()
	program.Stdin = os.Stdin
	program.Stdout = os.Stdout
	program.Stderr = os.Stderr
	started := time.Now()
	if err := program.Start(); errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return statusNotFound, fmt.Errorf("start the command: %w", err)
	} else if err != nil {
		return statusUnrunnable, fmt.Errorf("start the command: %w", err)
	}
	// Each run gets its own instance, because a series has only one level at a time.
	r := &run{
		link:    l,
		job:     job,
		cloud:   config.Cloud,
		started: started,
		tree:    newTree(program.Process.Pid),
		record: usage.Record{
			Account:  config.Account,
			User:     config.User,
			Instance: config.Name + "/" + strings.ToLower(rand.Text()[:12]),
			Work:     job.Work,
		},
	}
	r.follow(ctx, program, signals)
	if err := r.flush(ctx); err != nil {
		l.log.Warn("the usage is spooled, for the next agent or exec with this state directory to send",
			"state", config.State, "error", err)
	}
	if ended, known := program.ProcessState.Sys().(syscall.WaitStatus); known && ended.Signaled() {
		return statusSignalled + int(ended.Signal()), r.lost
	}
	return program.ProcessState.ExitCode(), r.lost
}

// run is a running job. Its times are monotonic milliseconds since it started.
type run struct {
	*link
	job     Job
	cloud   string
	record  usage.Record
	started time.Time
	tree    *tree
	lost    error

	sampledMs, reportedMs int64
	cpu, reportedCPU      time.Duration
	residentBytes         int64
	// byteMs is the integral of memory since the last report.
	byteMs exact.Int
}

func (r *run) follow(ctx context.Context, program *exec.Cmd, signals <-chan os.Signal) {
	ended := make(chan struct{})
	go func() {
		_ = program.Wait() // ProcessState has the outcome
		close(ended)
	}()
	r.sample()
	for pause := firstSampleDelay; ; pause = min(2*pause, maxSampleDelay, r.job.Every) {
		select {
		case received := <-signals:
			if !fromTerminal(received) {
				_ = program.Process.Signal(received) // it may just have ended
			}
		case <-time.After(pause):
			r.sample()
			if !r.tree.noProcFS && r.sampledMs-r.reportedMs >= r.job.Every.Milliseconds() {
				r.report(false)
				go r.flush(ctx) // an error here is reported by the final flush
			}
		case <-ended:
			r.finish(program.ProcessState)
			return
		}
	}
}

// fromTerminal reports whether a signal probably came from the terminal, which has then sent it to the command too.
func fromTerminal(received os.Signal) bool {
	foreground, err := unix.IoctlGetInt(0, unix.TIOCGPGRP)
	return (received == syscall.SIGINT || received == syscall.SIGQUIT) && err == nil && foreground == unix.Getpgrp()
}

func (r *run) advance() {
	nowMs := max(time.Since(r.started).Milliseconds(), r.sampledMs)
	r.byteMs = r.byteMs.Add(exact.NewInt(r.residentBytes).Mul(nowMs - r.sampledMs))
	r.sampledMs = nowMs
}

func (r *run) sample() {
	r.advance()
	cpu, resident := r.tree.read()
	r.cpu = max(r.cpu, cpu)
	r.residentBytes = resident
}

func (r *run) finish(state *os.ProcessState) {
	r.advance()
	r.sampledMs = max(r.sampledMs, r.reportedMs+1)
	// The kernel's count covers the command and the children that it waited for. The tree has the orphans.
	orphans, _ := r.tree.read()
	r.cpu = max(r.cpu, state.UserTime()+state.SystemTime()+orphans)
	if used, known := state.SysUsage().(*syscall.Rusage); known && runtime.GOOS == "darwin" {
		r.byteMs = exact.NewInt(used.Maxrss).Mul(r.sampledMs) // with no /proc, the peak is all there is
	}
	r.report(!r.job.KeepOpen)
}

// report spools the mean levels since the last report, so that their integrals equal what was used.
func (r *run) report(closing bool) {
	const scale = 1_000_000 // nanoseconds per millisecond are millionths of a core
	out := &push{cloud: r.cloud}
	lengthMs := r.sampledMs - r.reportedMs
	record := r.record
	record.TimeMs = r.started.UnixMilli() + r.reportedMs
	record.EndMs = r.started.UnixMilli() + r.sampledMs
	if r.job.CPU != "" {
		cores := exact.NewInt((r.cpu - r.reportedCPU).Nanoseconds()).Mul(scale).DivRound(lengthMs)
		record.Resource = r.job.CPU
		record.Quantity = cores.Decimal(exact.QuantityPlaces)
		record.WorkClosed = closing
		out.add(&record)
	}
	if r.job.Memory != "" {
		record.Resource = r.job.Memory
		record.Quantity = r.byteMs.DivRound(lengthMs).String()
		record.Unit = "B"
		record.WorkClosed = closing
		out.add(&record)
	}
	// If spooling fails, reportedMs stays where it is, so the next report covers this time too.
	r.lost = r.spool.Add(out.messages, time.Now())
	if r.lost != nil {
		r.lost = fmt.Errorf("usage of the work %q is lost: %w", r.job.Work, r.lost)
		return
	}
	r.reportedMs = r.sampledMs
	r.reportedCPU = r.cpu
	r.byteMs = exact.Int{}
}

func (r *run) flush(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return r.drain(ctx)
}
