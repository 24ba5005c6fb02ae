// Package chserver fetches and runs the embedded ClickHouse.
//
// The engine is chDB's shared library. A child process, which is this same binary, loads
// it without cgo and serves ClickHouse's native protocol. That costs a socket, but the
// store then treats it like any other server, and a crash in C++ takes nothing else down.
package chserver

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/cenkalti/backoff/v4"
)

const (
	// predecessorWait is how long to wait for the directory's lock, which the child of a killed process may still hold.
	predecessorWait = 3 * time.Second
	// startTimeout covers loading a large directory from a slow disk.
	startTimeout = 5 * time.Minute
	portAttempts = 3
)

// ErrInUse reports a directory that another engine holds.
var ErrInUse = errors.New("in use by another process")

// Options configures Start.
type Options struct {
	// Library is the path that Fetch returned.
	Library string
	// Dir holds the data and the generated configuration. It is made if need be.
	Dir string
	// Listen is HOST:PORT. Default: a free port on 127.0.0.1.
	Listen string
	// Log receives messages about restarts. Default: nothing is logged.
	Log *slog.Logger
}

// Engine is a running ClickHouse. If it dies it is started again at the same DSN.
type Engine struct {
	options  Options
	lock     *os.File
	address  string
	password string
	current  atomic.Pointer[process]
	stop     context.CancelFunc
	stopped  chan struct{}
}

// Start returns once ClickHouse answers queries. ctx bounds only that wait:
// the engine runs until Close, or until this process ends.
func Start(ctx context.Context, options Options) (_ *Engine, err error) {
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	options.Dir, err = filepath.Abs(options.Dir)
	if err != nil {
		return nil, fmt.Errorf("find the engine's files: %w", err)
	}
	options.Library, err = filepath.Abs(options.Library)
	if err != nil {
		return nil, fmt.Errorf("find the engine's files: %w", err)
	}
	e := &Engine{options: options, password: rand.Text(), stopped: make(chan struct{})}
	e.lock, err = lockDir(ctx, options.Dir)
	if err != nil {
		return nil, fmt.Errorf("ClickHouse directory %s: %w", options.Dir, err)
	}
	if err := e.firstLaunch(ctx); err != nil {
		return nil, errors.Join(err, e.lock.Close())
	}
	ctx, e.stop = context.WithCancel(context.WithoutCancel(ctx))
	go e.supervise(ctx)
	return e, nil
}

// DSN returns clickhouse://USER:PASSWORD@HOST:PORT. The password is new at each Start.
func (e *Engine) DSN() string {
	return (&url.URL{Scheme: "clickhouse", User: url.UserPassword(userName, e.password), Host: e.address}).String()
}

// Pid returns the process id of the latest child.
func (e *Engine) Pid() int { return e.current.Load().command.Process.Pid }

// Close kills the child and waits until it is gone. ClickHouse recovers from
// that as from any crash, so finish the inserts that matter first.
func (e *Engine) Close() error {
	e.stop()
	<-e.stopped
	if err := e.lock.Close(); !errors.Is(err, os.ErrClosed) {
		return err
	}
	return nil
}

func lockDir(ctx context.Context, dir string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Join(dir, dataDir), 0o700); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, predecessorWait, ErrInUse)
	defer cancel()
	return lockFile(ctx, filepath.Join(dir, "lock"), func() {})
}

// firstLaunch tries again if another process takes the port before the child does.
func (e *Engine) firstLaunch(ctx context.Context) error {
	for attempt := 1; ; attempt++ {
		bound, err := freeAddress(ctx, cmp.Or(e.options.Listen, "127.0.0.1:0"))
		if err != nil {
			return fmt.Errorf("ClickHouse cannot listen: %w", err)
		}
		host, port, _ := net.SplitHostPort(bound)
		if err := writeConfig(e.options.Dir, host, port, e.password); err != nil {
			return err
		}
		e.address = bound
		if net.ParseIP(host).IsUnspecified() {
			e.address = net.JoinHostPort("127.0.0.1", port)
		}
		err = e.launch(ctx)
		if err == nil || attempt == portAttempts {
			return err
		}
		if _, taken := freeAddress(ctx, bound); taken == nil {
			return err
		}
	}
}

func freeAddress(ctx context.Context, address string) (string, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return "", fmt.Errorf("find a free port: %w", err)
	}
	return listener.Addr().String(), listener.Close()
}

func (e *Engine) launch(ctx context.Context) error {
	child, err := spawn(e.options.Library, e.options.Dir, e.lock)
	if err != nil {
		return err
	}
	if err := e.awaitReady(ctx, child); err != nil {
		child.kill()
		return err
	}
	e.current.Store(child)
	return nil
}

func (e *Engine) awaitReady(ctx context.Context, child *process) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	connection, err := clickhouse.Open(&clickhouse.Options{
		Addr:        []string{e.address},
		Auth:        clickhouse.Auth{Username: userName, Password: e.password},
		DialTimeout: 5 * time.Second,
	})
	if err != nil {
		return fmt.Errorf("connect to the engine: %w", err)
	}
	defer connection.Close()
	for err = connection.Ping(ctx); err != nil; err = connection.Ping(ctx) {
		if child.gaveUp() {
			child.kill()
		}
		select {
		case <-child.exited:
			return child.failure()
		case <-ctx.Done():
			return fmt.Errorf("wait for ClickHouse: %w (last try: %w)", ctx.Err(), err)
		case <-time.After(pollInterval):
		}
	}
	return nil
}

func (e *Engine) supervise(ctx context.Context) {
	defer close(e.stopped)
	policy := backoff.NewExponentialBackOff(backoff.WithMaxInterval(10*time.Second), backoff.WithMaxElapsedTime(0))
	for {
		child := e.current.Load()
		select {
		case <-ctx.Done():
			child.kill()
			return
		case <-child.exited:
		}
		e.options.Log.Error("restarting ClickHouse", "cause", child.failure())
		err := backoff.RetryNotify(func() error { return e.launch(ctx) }, backoff.WithContext(policy, ctx),
			func(err error, wait time.Duration) {
				e.options.Log.Error("ClickHouse did not restart", "cause", err, "retry_in", wait)
			})
		if err != nil {
			return // Only Close ends the retries.
		}
	}
}
