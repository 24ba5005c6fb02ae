// Package backend joins the bus and the store into what every service needs:
// the terms in force, a way to submit usage, and a settled view of it.
package backend

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Options say where a deployment is.
type Options struct {
	Bus   bus.Options
	Store store.Options
	Log   *slog.Logger
	// Now is the services' clock. The default is time.Now.
	Now func() time.Time
}

// Backend is one process's connection to a deployment. It is safe for concurrent use.
type Backend struct {
	Bus   *bus.Bus
	Store *store.Store
	Log   *slog.Logger
	Now   func() time.Time
	// Metrics is where the process's services register theirs.
	Metrics *prometheus.Registry

	terms      atomic.Pointer[Terms]
	refreshing sync.Mutex
	versions   versionCache
	commits    chan *commit
	stop       func()
}

// RestoringSubject holds true while a backup is being restored.
var RestoringSubject = bus.State.Subject("restoring")

// Open connects to NATS and ClickHouse, and prepares both on first use.
func Open(ctx context.Context, options Options) (*Backend, error) {
	b := &Backend{
		Log:     options.Log,
		Now:     options.Now,
		Metrics: prometheus.NewRegistry(),
		commits: make(chan *commit, maxWaitingCommits),
	}
	if b.Now == nil {
		b.Now = time.Now
	}
	var err error
	options.Bus.Log = options.Log
	b.Bus, err = bus.Connect(ctx, options.Bus)
	if err != nil {
		return nil, err
	}
	options.Store.Deployment = b.Bus.Deployment
	restoring, err := bus.Last[bool](ctx, b.Bus, RestoringSubject)
	if restoring.Data {
		err = errors.New(
			"a restore into this deployment has not finished: wait for it, or empty the deployment and restore again",
		)
	}
	if err == nil {
		b.Store, err = store.Open(ctx, options.Store)
	}
	if err != nil {
		b.Bus.Close()
		return nil, err
	}
	running, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var tasks sync.WaitGroup
	b.stop = func() { cancel(); tasks.Wait() }
	b.terms.Store(noTerms())
	if _, err := b.Refresh(ctx); err != nil {
		b.Close()
		return nil, err
	}
	tasks.Go(func() { b.commitAll(running) })
	tasks.Go(func() { bus.Keep(running, b.Log, "terms", b.watchTerms) })
	return b, nil
}

// NowMs returns the services' clock in Unix milliseconds.
func (b *Backend) NowMs() int64 { return b.Now().UnixMilli() }

// Close drops the connections.
func (b *Backend) Close() {
	b.stop()
	b.Store.Close()
	b.Bus.Close()
}

// Errors that callers can match, and that the API turns into a status.
var (
	ErrNotFound = errors.New("not found")
	// ErrInvalid is a request that would be refused again.
	ErrInvalid = errors.New("invalid request")
	// ErrConflict is a request that the present state does not allow.
	ErrConflict = errors.New("conflict")
)

type classified struct {
	class error
	error
}

func (c classified) Unwrap() []error { return []error{c.class, c.error} }

// Errorf returns an error that matches class, one of the errors above, without quoting it.
func Errorf(class error, format string, arguments ...any) error {
	return classified{class, fmt.Errorf(format, arguments...)}
}

// Wakeup wakes one goroutine. Calls that come while it is busy count as one.
type Wakeup chan struct{}

// NewWakeup returns a Wakeup that has not been called.
func NewWakeup() Wakeup { return make(Wakeup, 1) }

// Call never blocks.
func (w Wakeup) Call() {
	select {
	case w <- struct{}{}:
	default:
	}
}

// Wait returns at the next call, after a duration, or with the error of a context that ends first.
func (w Wakeup) Wait(ctx context.Context, longest time.Duration) error {
	timer := time.NewTimer(longest)
	defer timer.Stop()
	select {
	case <-w:
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err()
}
